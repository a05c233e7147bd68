"""The package's exceptions, and the wording that their messages share."""

import difflib
from collections.abc import Iterable


class SimstudyError(Exception):
    """Base of every error that simstudy raises on purpose."""


class InputError(SimstudyError):
    """Something that the user can put right. The command line prints the message alone and exits with 2."""


class ConfigError(InputError):
    """A mistake in a config, a recipe or a plugin's declaration."""


class UnsupportedError(ConfigError):
    """An estimator turns out not to give what the study asks of it. No other sample would do better, so a run stops."""


class DataError(InputError):
    """A data file that cannot be read, or does not hold what the config says."""


class DesignError(InputError):
    """A sample design that the population does not allow."""


class StoreError(InputError):
    """An output folder that cannot be used for this run."""


class RunError(SimstudyError):
    """A run was cut short, by a dead worker or a full disk. What is stored is sound, and the same command resumes."""


class FitError(SimstudyError):
    """An estimator has no answer for this sample. The runner records the cause and goes on."""


def listing(items: Iterable[object], most: int = 5, separator: str = ", ") -> str:
    """The first few items, and how many more there are."""
    texts = [str(item) for item in items]
    shown = separator.join(texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"


def suggestion(word: object, known: Iterable[str]) -> str:
    """A sentence that gives the nearest valid spelling, or else the choices."""
    by_folded = {choice.casefold(): choice for choice in known}
    nearest = difflib.get_close_matches(str(word).casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    return f"Choose from: {listing(by_folded.values(), 30)}." if by_folded else "There is none to choose from."
