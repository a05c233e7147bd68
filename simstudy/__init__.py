"""Design-based simulation studies of small area estimators.

The names in `__all__` are the whole public interface. Each is imported on first use, so that the command line starts
quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from simstudy.api import estimate, run
    from simstudy.base.arrays import Array, Groups
    from simstudy.errors import (
        ConfigError,
        DataError,
        DesignError,
        FitError,
        InputError,
        RunError,
        SimstudyError,
        StoreError,
    )
    from simstudy.fits.nested_error import nested_error_fit
    from simstudy.fits.prediction import predicted_totals
    from simstudy.fits.regressors import regressor_totals
    from simstudy.indicators.plugins import indicator
    from simstudy.method_checks import check_method
    from simstudy.models.least_squares import orthonormal_basis
    from simstudy.models.mixed.glmm import fit_glmm
    from simstudy.models.mixed.nested_error import fit_nested_error
    from simstudy.models.transformations.families import positive_shift
    from simstudy.plugins.catalogue import get_method
    from simstudy.plugins.interface import (
        Column,
        Columns,
        Estimate,
        EstimatorName,
        File,
        Formula,
        Positive,
        estimate_of,
        estimator,
    )
    from simstudy.plugins.measures import measure
    from simstudy.population.frame import Frame
    from simstudy.publication.results import SurveyResults
    from simstudy.results import Results, ScenarioResults, load
    from simstudy.sample.sample import Sample, direct_means

_NAMES_BY_MODULE = {
    # Running studies and surveys
    "api": ("run", "estimate"),
    "results": ("load", "Results", "ScenarioResults"),
    "publication.results": ("SurveyResults",),
    # Declaring plugins
    "plugins.interface": (
        "estimator",
        "Estimate",
        "Formula",
        "Column",
        "Columns",
        "File",
        "EstimatorName",
        "Positive",
        "estimate_of",
    ),
    "indicators.plugins": ("indicator",),
    "plugins.measures": ("measure",),
    "method_checks": ("check_method",),
    # The data that a plugin receives
    "sample.sample": ("Sample", "direct_means"),
    "population.frame": ("Frame",),
    "base.arrays": ("Array", "Groups"),
    # Building blocks for estimators
    "plugins.catalogue": ("get_method",),
    "fits.nested_error": ("nested_error_fit",),
    "fits.prediction": ("predicted_totals",),
    "fits.regressors": ("regressor_totals",),
    "models.mixed.nested_error": ("fit_nested_error",),
    "models.mixed.glmm": ("fit_glmm",),
    "models.least_squares": ("orthonormal_basis",),
    "models.transformations.families": ("positive_shift",),
    # Errors
    "errors": (
        "SimstudyError",
        "InputError",
        "ConfigError",
        "DataError",
        "DesignError",
        "StoreError",
        "RunError",
        "FitError",
    ),
}
__all__ = [name for names in _NAMES_BY_MODULE.values() for name in names]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("simstudy")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(f"simstudy.{module}"), name)
    raise AttributeError(f"module 'simstudy' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
