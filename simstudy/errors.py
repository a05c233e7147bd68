"""The exceptions that simstudy raises, and two helpers for writing their messages."""

import difflib
from collections.abc import Iterable


class SimstudyError(Exception):
    """The base class of simstudy's own exceptions. Catch it to handle all of them.

    Its subclasses are `InputError`, `RunError` and `FitError`.

    Attributes:
        args: A tuple that holds the message, which `str(error)` also gives.

    Example:
        Ask for a method whose name is misspelt.

            >>> import simstudy
            >>> try:
            ...     simstudy.get_method("gregg")
            ... except simstudy.SimstudyError as error:
            ...     print(error)
            there is no method 'gregg'. Did you mean 'greg'?
    """


class InputError(SimstudyError):
    """A problem with the input, which the user can correct.

    It is the base class of `ConfigError`, `DataError`, `DesignError` and `StoreError`. The command line prints the
    message without a traceback, and exits with status 2.

    Attributes:
        args: A tuple that holds the message, which `str(error)` also gives.

    Example:
        Ask for no workers.

            >>> import simstudy
            >>> try:
            ...     simstudy.run("starter", jobs=0)
            ... except simstudy.InputError as error:
            ...     print(error)
            jobs must be at least 1, or -1 for every core.
    """


class ConfigError(InputError):
    """A mistake in a config, in the recipe of a synthetic population, or in a plugin's declaration.

    Attributes:
        args: A tuple that holds the message, which `str(error)` also gives.

    Example:
        Ask for a bundled study whose name is misspelt.

            >>> import simstudy
            >>> try:
            ...     simstudy.run("startr")
            ... except simstudy.ConfigError as error:
            ...     print(error)
            startr: no such file, and no bundled study has that name. Did you mean 'starter'?
    """


class UnsupportedError(ConfigError):
    """The run has shown that an estimator or a design cannot give what the config asks of it.

    Another sample would not help, so the run stops instead of recording a failure.
    """


class DataError(InputError):
    """A data file cannot be read, or does not hold what the config says.

    Attributes:
        args: A tuple that holds the message, which `str(error)` also gives.

    Example:
        Run a study on a register in which one response is missing.

            >>> import pandas as pd
            >>> import simstudy
            >>> register = pd.DataFrame({"region": list("AAABBB"), "x": range(1, 7), "y": [2, None, 6, 9, 8, 7]})
            >>> config = {
            ...     "population": {"file": register, "domain": "region", "response": "y"},
            ...     "design": {"strata": ["region"], "allocation": "equal", "size": 4},
            ...     "estimators": [{"method": "ht"}],
            ... }
            >>> try:
            ...     simstudy.run(config, jobs=1)
            ... except simstudy.DataError as error:
            ...     print(error)
            the population DataFrame: ...'y' is missing...
    """


class DesignError(InputError):
    """The sample design is impossible for the population, such as a sample that is larger than the population.

    Attributes:
        args: A tuple that holds the message, which `str(error)` also gives.

    Example:
        Ask for a sample of ten units from a population of six.

            >>> import pandas as pd
            >>> import simstudy
            >>> register = pd.DataFrame({"region": list("AAABBB"), "x": range(1, 7), "y": [2, 5, 6, 9, 10, 13]})
            >>> config = {
            ...     "population": {"file": register, "domain": "region", "response": "y"},
            ...     "design": {"strata": ["region"], "allocation": "equal", "size": 10},
            ...     "estimators": [{"method": "ht"}],
            ... }
            >>> try:
            ...     simstudy.run(config, jobs=1)
            ... except simstudy.DesignError as error:
            ...     print(error)
            config: design: a sample of 10 is larger than the population of 6 units. Lower `size`.
    """


class StoreError(InputError):
    """An output folder cannot be read or used, for example because it holds another study or none.

    Attributes:
        args: A tuple that holds the message, which `str(error)` also gives.

    Example:
        Open a folder that holds no study.

            >>> import simstudy
            >>> try:
            ...     simstudy.load("nowhere")
            ... except simstudy.StoreError as error:
            ...     print(error)
            nowhere holds no study: it has no manifest.json.
    """


class RunError(SimstudyError):
    """A run was interrupted by the machine, for example by a worker that died or by a full disk.

    The results that are already stored are intact, and the same command resumes the run.

    Attributes:
        args: A tuple that holds the message, which `str(error)` also gives.

    Example:
        Resume a run if it is interrupted.

            >>> import pandas as pd
            >>> import simstudy
            >>> register = pd.DataFrame({"region": list("AAABBB"), "x": range(1, 7), "y": [2, 5, 6, 9, 10, 13]})
            >>> config = {
            ...     "population": {"file": register, "domain": "region", "response": "y"},
            ...     "design": {"strata": ["region"], "allocation": "equal", "size": 4},
            ...     "estimators": [{"method": "ht"}],
            ... }
            >>> try:
            ...     results = simstudy.run(config, "resumed", jobs=1, replicates=3, report=False)
            ... except simstudy.RunError:  # try once more, from the replicates that are stored
            ...     results = simstudy.run(config, "resumed", jobs=1, replicates=3, report=False)
            >>> results.replicates
            3
    """


class FitError(SimstudyError):
    """An estimator cannot give an estimate for this sample, for example because its model cannot be fitted.

    Raise it in a plugin, with a message that gives the cause. The run records the message as a failure of that
    estimator on that sample, without a traceback, and goes on.

    Attributes:
        args: A tuple that holds the message, which `str(error)` also gives.

    Example:
        One estimator fails, and the other still gives its estimates.

            >>> import pandas as pd
            >>> import simstudy
            >>> @simstudy.estimator("demanding")
            ... def demanding(sample):
            ...     if sample.size < 30:
            ...         raise simstudy.FitError("fewer than 30 units are sampled")
            ...     return sample.domain_sum(sample.weights * sample.y)
            >>> register = pd.DataFrame({"id": range(6), "region": list("AAABBB"), "x": range(1, 7)})
            >>> survey = pd.DataFrame({"id": [0, 1, 3, 4], "region": list("AABB"), "y": [2, 4, 8, 10], "weight": 1.5})
            >>> config = {
            ...     "population": {"file": register, "id": "id", "domain": "region", "response": "y"},
            ...     "sample": {"file": survey, "weights": "weight"},
            ...     "estimators": [{"method": "ht"}, {"method": "demanding"}],
            ... }
            >>> events = simstudy.estimate(config, jobs=1).events
            >>> events[["estimator", "level", "message"]].to_numpy().tolist()
            [['demanding', 'failure', 'fewer than 30 units are sampled']]
    """


def listing(items: Iterable[object], most: int = 5, separator: str = ", ") -> str:
    """Join the first `most` items for a message, and count the rest, as in "a, b, c and 4 more"."""
    texts = [str(item) for item in items]
    shown = separator.join(texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"


def suggestion(word: object, known: Iterable[str]) -> str:
    """Return a sentence for an error message that suggests the entry of `known` that is closest to a misspelt word.

    If none is close, the sentence lists the choices.
    """
    by_lower_case = {choice.casefold(): choice for choice in known}
    nearest = difflib.get_close_matches(str(word).casefold(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    if not by_lower_case:
        return "There is none to choose from."
    return f"Choose from: {listing(by_lower_case.values(), 30)}."
