"""Users' own measures of performance."""

from collections.abc import Callable
from typing import TypeVar

from simstudy.errors import ConfigError

Measure = Callable[..., float]
Function = TypeVar("Function", bound=Measure)
DEFINED: dict[str, Measure] = {}
_TAKEN = (
    *("estimator", "domain", "indicator", "truth", "replicates", "population", "variable", "breakdown", "scenario"),
    *("relative_bias", "relative_se", "rrmse", "efficiency", "bias", "mse", "rmse"),
)


def measure(name: str) -> Callable[[Function], Function]:
    """Make a function of (estimates, truths) available under `report.measures`.

    Both are arrays of one estimator in one domain, over the replicates in which it has an estimate there. A function
    with a third parameter `mse` also gets the estimated MSEs.

    Args:
        name: What configs call it, and its column in the tables.

    Example:
        >>> @simstudy.measure("median_error")
        ... def median_error(estimates, truths):
        ...     return np.median(abs(estimates / truths - 1))
    """
    if not (isinstance(name, str) and name.isidentifier()):
        raise ConfigError('give the measure a name of letters, digits and underscores: @measure("name").')
    if name in _TAKEN or name.endswith("_mcse"):
        raise ConfigError(f"'{name}' is a column of the report. Choose another name for the measure.")

    def register(function: Function) -> Function:
        DEFINED[name] = function
        return function

    return register
