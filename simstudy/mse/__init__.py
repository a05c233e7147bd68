"""Methods that estimate the mean squared error (MSE) of an estimator. Each is one class in its own module."""

import importlib
from functools import cache

from simstudy.plugins.mse import MseEstimator

_CLASSES = (
    "analytic.Analytic",
    "parametric_bootstrap.ParametricBootstrap",
    "wild_bootstrap.WildBootstrap",
    "residual_bootstrap.ResidualBootstrap",
    "population_bootstrap.PopulationBootstrap",
    "neighbour_bootstrap.NeighbourBootstrap",
)


@cache
def mse_estimators() -> dict[str, type[MseEstimator]]:
    """Return the class of every MSE estimator, under the name that configs use for it."""
    by_name = {}
    for path in _CLASSES:
        module, class_name = path.split(".")
        mse_class = getattr(importlib.import_module(f"{__name__}.{module}"), class_name)
        by_name[mse_class.name] = mse_class
    return by_name
