"""MSE estimators, wrapped round any estimator. Each is one class in a file of its own."""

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
    """Every MSE estimator, by the name that configs give it."""
    places = (place.split(".") for place in _CLASSES)
    kinds = (getattr(importlib.import_module(f"{__name__}.{module}"), name) for module, name in places)
    return {kind.name: kind for kind in kinds}
