"""Our own names as a reader would say them. A name that the user gave stays as it is."""

from simstudy.config.sweeps import format_value
from simstudy.indicators.definitions import find_built_in

SIZE = "design.size"
_BLOCKS = ("population.", "areas.", "design.")
_OF_THE_USER = ("derive", "redraw")
LABELS = {
    "relative_bias": "Relative bias (%)",
    "relative_se": "Relative standard error (%)",
    "rrmse": "RRMSE (%)",
    "efficiency": "Efficiency (%)",
}
"""The heading of each measure of performance."""
TRANSFORMS = {"box_cox": "Box-Cox", "dual_power": "Dual power", "log_shift": "Log-shift"}


def indicator_in_words(name: str) -> str:
    """It may be followed by more, as in "head_count of income"."""
    first, space, rest = name.partition(" ")
    return first.replace("_", " ") + space + rest if find_built_in(first) else name


def is_key(name: object) -> bool:
    """Whether it is a config key that scenarios can vary."""
    return str(name).startswith(_BLOCKS) and " " not in str(name)


def key_in_words(key: str) -> str:
    if key == SIZE:
        return "sample size"
    parts = key.split(".")
    if len(parts) > 2 and parts[1] in _OF_THE_USER:
        return parts[-1]
    return " ".join(parts[-2:]).replace("_", " ")


def key_as_heading(key: str) -> str:
    """A single word is the user's own name, and keeps its case."""
    words = key_in_words(key)
    return words.capitalize() if " " in words else words


def setting_in_words(key: str, value: object) -> str:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return f"{key_in_words(key)} = {value:,.10g}" if is_number else f"{key_in_words(key)} = {format_value(value)}"
