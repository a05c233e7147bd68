"""The `@measure` decorator, with which users define performance measures of their own."""

from collections.abc import Callable
from typing import TypeVar

from simstudy.errors import ConfigError, listing
from simstudy.user_functions.base import UserFunction

Measure = Callable[..., float]
"""A function of the estimates and the true values, and optionally the estimated MSEs, which returns one number."""
Function = TypeVar("Function", bound=Measure)
DEFINED: dict[str, Measure] = {}
"""The measures that plugins have registered, by name."""
OFFERED = ("mse", "lower", "upper")
"""The further arrays that a measure gets if it has a parameter of that name."""
_RESERVED_NAMES = (
    *("estimator", "domain", "indicator", "truth", "replicates", "population", "variable", "breakdown", "scenario"),
    *("relative_bias", "relative_se", "rrmse", "efficiency", "bias", "mse", "rmse"),
)
"""The columns that the report's tables already have, which a measure therefore cannot be called."""


def measure(name: str) -> Callable[[Function], Function]:
    """Return a decorator that registers a function as a performance measure, for use under `report.measures`.

    The function is called as `function(estimates, truths)` for each estimator and domain, and returns one number. Both
    arrays have a value for each replicate in which that estimator has an estimate for that domain. If the function has
    the parameters `mse`, `lower` or `upper`, it also receives the estimated MSEs and the ends of the intervals.

    Args:
        name: The measure's name in configs, and the name of its column in the tables.

    Returns:
        A decorator, which registers the function and returns it unchanged.

    Raises:
        ConfigError: If the name is not a valid Python identifier, ends in `_mcse`, or is already a column of the
            report.

    Example:
        Record the largest absolute error in each domain.

            >>> import pandas as pd
            >>> import simstudy
            >>> @simstudy.measure("largest_error")
            ... def largest_error(estimates, truths):
            ...     return abs(estimates - truths).max()
            >>> register = pd.DataFrame({"region": list("AAABBB"), "x": range(1, 7), "y": [2, 5, 6, 9, 10, 13]})
            >>> config = {
            ...     "population": {"file": register, "domain": "region", "response": "y"},
            ...     "design": {"strata": ["region"], "allocation": "equal", "size": 4},
            ...     "estimators": [{"method": "ht"}],
            ...     "report": {"measures": ["largest_error"]},
            ... }
            >>> results = simstudy.run(config, "measured", jobs=1, replicates=3, report=False)
            >>> results.performance.set_index("domain")["largest_error"].round(1).to_dict()
            {'A': 3.5, 'B': 3.5}
    """
    if not (isinstance(name, str) and name.isidentifier()):
        raise ConfigError('give the measure a name of letters, digits and underscores: @measure("name").')
    if problem := name_problem(name):
        raise ConfigError(f"{problem}.")

    def register(function: Function) -> Function:
        DEFINED[name] = function
        return function

    return register


def name_problem(name: str) -> str | None:
    """Return why a measure cannot have this name, or None if it can."""
    if name in _RESERVED_NAMES or name.endswith("_mcse"):
        return f"'{name}' is a column of the report. Choose another name for the measure"
    return None


def signature_problem(function: UserFunction) -> str | None:
    """Return why a function cannot be called as a measure, or None if it can."""
    signature = function.signature
    rule = f"it must take the estimates and the true values first, and may then take {listing(OFFERED)}"
    if unfilled := function.unfilled_parameter(2, OFFERED):
        return f"it has the parameter `{unfilled}`, but {rule}"
    if not signature.takes_leading(2) or set(signature.names[:2]) & set(OFFERED):
        return rule
    return function.unknown_option()
