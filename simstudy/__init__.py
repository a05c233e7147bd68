"""Design-based simulation studies of small area estimators.

These names are the whole public interface. Each is imported on first use, so that the command line starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from simstudy.api import estimate, load, run
    from simstudy.design.sample import Sample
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
    from simstudy.estimators.fits import nested_error_fit
    from simstudy.estimators.interface import (
        Column,
        Columns,
        Estimate,
        EstimatorName,
        Formula,
        Positive,
        estimate_of,
        estimator,
    )
    from simstudy.estimators.prediction import predicted_totals
    from simstudy.indicators.plugins import indicator
    from simstudy.population.frame import Frame
    from simstudy.report.survey_page import SurveyResults
    from simstudy.results import Results

_HOMES = {
    # Running studies and surveys
    "api": ("run", "load", "estimate"),
    "results": ("Results",),
    "report.survey_page": ("SurveyResults",),
    # Writing plugins
    "estimators.interface": (
        "estimator",
        "Estimate",
        "estimate_of",
        "Formula",
        "Column",
        "Columns",
        "EstimatorName",
        "Positive",
    ),
    "indicators.plugins": ("indicator",),
    "design.sample": ("Sample",),
    "population.frame": ("Frame",),
    "estimators.fits": ("nested_error_fit",),
    "estimators.prediction": ("predicted_totals",),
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
__all__ = [
    "Column",
    "Columns",
    "ConfigError",
    "DataError",
    "DesignError",
    "Estimate",
    "EstimatorName",
    "FitError",
    "Formula",
    "Frame",
    "InputError",
    "Positive",
    "Results",
    "RunError",
    "Sample",
    "SimstudyError",
    "StoreError",
    "SurveyResults",
    "estimate",
    "estimate_of",
    "estimator",
    "indicator",
    "load",
    "nested_error_fit",
    "predicted_totals",
    "run",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("simstudy")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"simstudy.{home}"), name)
    raise AttributeError(f"module 'simstudy' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
