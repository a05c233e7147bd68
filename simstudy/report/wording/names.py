"""Turning simstudy's indicator names and config keys into words. Names that the user chose stay as they are."""

import math
from collections.abc import Sequence

from simstudy.config.sweeps import format_value
from simstudy.errors import listing
from simstudy.indicators.definitions import find_built_in

SAMPLE_SIZE_KEY = "design.size"
"""The config key of the sample size."""
_SCENARIO_KEY_PREFIXES = ("population.", "areas.", "design.")
_USER_NAMED_KEYS = ("derive", "redraw")
"""The config keys whose entries are columns named by the user."""
MEASURE_LABELS = {
    "relative_bias": "Relative bias (%)",
    "relative_se": "Relative standard error (%)",
    "rrmse": "RRMSE (%)",
    "efficiency": "Efficiency (%)",
}
"""The heading of each performance measure."""
TRANSFORMS = {"box_cox": "Box-Cox", "dual_power": "Dual power", "log_shift": "Log-shift"}


def indicator_in_words(name: str) -> str:
    """Replace the underscores in a built-in indicator's name with spaces.

    The name may be followed by more text, as in "head_count of income", which is left as it is.
    """
    first, space, rest = name.partition(" ")
    return first.replace("_", " ") + space + rest if find_built_in(first) else name


def is_key(name: object) -> bool:
    """Whether `name` is a config key that scenarios can vary, such as "design.size"."""
    return str(name).startswith(_SCENARIO_KEY_PREFIXES) and " " not in str(name)


def key_in_words(key: str) -> str:
    """Return a dotted config key as a short phrase, such as "sample size" for "design.size"."""
    if key == SAMPLE_SIZE_KEY:
        return "sample size"
    parts = key.split(".")
    if len(parts) > 2 and parts[1] in _USER_NAMED_KEYS:
        return parts[-1]
    return " ".join(parts[-2:]).replace("_", " ")


def key_as_heading(key: str) -> str:
    """Return a dotted config key as a column heading. A single word is a name the user chose, and keeps its case."""
    words = key_in_words(key)
    return words.capitalize() if " " in words else words


def setting_in_words(key: str, value: object) -> str:
    """Return a config key and its value as a phrase, such as "sample size = 2,000"."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return f"{key_in_words(key)} = {value:,.10g}" if is_number else f"{key_in_words(key)} = {format_value(value)}"


def percent(value: float) -> str:
    """Write a percentage with about two significant digits, as in "0.42%", "4.2%" or "42%"."""
    return f"{value:,.0f}%" if value >= 10 else f"{value:.1f}%" if value >= 1 else f"{value:.2f}%"


def rough_count(count: float) -> str:
    """Write a number of replicates rounded up to two significant digits, because it is a rough estimate."""
    unit = 10 ** max(len(str(math.ceil(count))) - 2, 0)
    return f"{math.ceil(count / unit) * unit:,}"


def joined(names: Sequence[str], limit: int = 5) -> str:
    """Join names as in "a, b and c". Past `limit` of them, say how many more there are."""
    if len(names) > limit:
        return listing(names, limit)
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
