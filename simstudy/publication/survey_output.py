"""The data that `estimate` produces, from which its report and its files are made."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from simstudy.config.schema import ReportConfig
from simstudy.publication.rounded_tables import Layout
from simstudy.readers.boundaries import Rings
from simstudy.store.records import stored_report_options


@dataclass(frozen=True, repr=False)
class SurveyOutput:
    """The estimates, parameters, events and diagnostics that `estimate` computed from a real sample."""

    estimates: pd.DataFrame
    """The estimates, with one row for each `estimator`, `indicator` and `domain`.

    The other columns are `estimate`, `mse`, `cv`, `lower`, `upper`, `sample_size` and `population_size`.
    """
    parameters: pd.DataFrame
    """The parameters that the estimators reported, in the columns `estimator`, `parameter` and `value`."""
    events: pd.DataFrame
    """The estimators' warnings and failures, in the columns `estimator`, `level`, `kind` and `message`."""
    direct: pd.DataFrame
    """The design-weighted direct estimates, in the columns `domain`, `indicator`, `direct` and `direct_variance`."""
    diagnosis: list[pd.DataFrame]
    """Three tables for the diagnostic plots of the mixed models, or an empty list if there is no such model.

    They hold the units' residuals, the domain effects, and the profile likelihood of lambda.
    """
    boundaries: Mapping[str, Rings] | None
    """The outline of each domain for the maps, by its label, or None if the config has no `report.map`."""
    about: Mapping[str, Any]
    """A description of the survey: its name and sizes, the notes on its data, its config and the library versions."""
    checks: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The tests of each estimator's estimates against the sample, with an `alarm` where the two disagree."""
    layout: Layout = field(default_factory=Layout)
    """The labels of the estimates' rows and cells, which the report needs to arrange them in tables."""
    suppression_input: pd.DataFrame | None = None
    """The totals with their margins, contributors and marks, or None if the config has no `report.confidential`."""

    @cached_property
    def options(self) -> ReportConfig:
        """The options in the config's `report` block."""
        return stored_report_options(self.about["config"])
