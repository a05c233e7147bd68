"""Turning simstudy's indicator names and config keys into words. Names that the user chose stay as they are."""

import math
import re
from collections.abc import Sequence

from simstudy.config.scenarios import key_steps
from simstudy.config.schema import Config
from simstudy.config.sweeps import format_value
from simstudy.errors import listing
from simstudy.indicators.definitions import find_built_in

SAMPLE_SIZE_KEY = "design.size"
"""The config key of the sample size."""
_KEY_PATTERN = re.compile(rf"threshold$|({'|'.join(Config.model_fields)})[.\[]")
"""Matches a key inside any block of the config, and `threshold`, the only top-level key that takes a decimal number."""
_KEYS_IN_WORDS = {
    SAMPLE_SIZE_KEY: "sample size",
    "report.level": "confidence level",
    "scenarios.replicates": "requested replicates",
    "scenarios.population": "population",
}
_KEYS_LIKE_COLUMNS = ("replicates", "population")
"""The config keys whose names the tables of results already use for columns."""
_USER_NAMED_KEYS = ("derive", "redraw", "draw")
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
    return bool(_KEY_PATTERN.match(str(name))) and (" " not in str(name) or str(name).startswith("estimators."))


def key_column(key: str) -> str:
    """Return the name of the column that holds a swept key's values. It is the key, unless that name is taken."""
    return f"scenarios.{key}" if key in _KEYS_LIKE_COLUMNS else key


def key_in_words(key: str) -> str:
    """Return a dotted config key as a short phrase, such as "sample size" for "design.size"."""
    if key in _KEYS_IN_WORDS:
        return _KEYS_IN_WORDS[key]
    steps = key_steps(key)
    if steps[0] == "estimators" and len(steps) > 1:
        estimator = f"estimator {steps[1]}" if steps[1].isdigit() else steps[1]
        return f"{'.'.join(steps[2:])} of {estimator}" if steps[2:] else estimator
    if len(steps) > 2 and (steps[1] in _USER_NAMED_KEYS or steps[-2] in _USER_NAMED_KEYS):
        return steps[-1]
    return " ".join(steps[-2:]).replace("_", " ")


def key_as_heading(key: str) -> str:
    """Return a dotted config key as a column heading. A name that the user chose keeps its case."""
    words = key_in_words(key)
    if key.startswith("estimators"):
        return words[0].upper() + words[1:] if " " in words else words
    return words.capitalize() if " " in words or "." not in key else words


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
