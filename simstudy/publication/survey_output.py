"""The data that `estimate` produces, from which its page and its files are made."""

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
    """What `estimate` found."""

    estimates: pd.DataFrame
    """`estimator`, `domain`, `indicator`, `estimate`, `mse`, `cv`, `lower`, `upper` and the sizes."""
    parameters: pd.DataFrame
    events: pd.DataFrame
    direct: pd.DataFrame
    """`domain`, `indicator` and the design-weighted `direct` estimate with its `direct_variance`."""
    diagnosis: list[pd.DataFrame]
    boundaries: Mapping[str, Rings] | None
    about: Mapping[str, Any]
    checks: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Each estimator's figures against what the sample itself says, with an `alarm` where they differ."""
    layout: Layout = field(default_factory=Layout)
    """What the page needs to lay the estimates out."""

    @cached_property
    def options(self) -> ReportConfig:
        """The config's `report` block."""
        return stored_report_options(self.about["config"])
