"""A study with scenarios as the sections of its report see it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from simstudy.report.measures.part_summary import PartSummary
from simstudy.report.parts import Finding
from simstudy.report.wording.names import indicator_in_words
from simstudy.store.records import ScenariosManifest, StoredScenario


class ScenarioSummary(NamedTuple):
    values: dict[str, Any]
    """The values of the swept keys, as the stacked tables show them."""
    parts: list[PartSummary]
    events: list[Finding]
    """The failures and other events that the terminal shows."""


@dataclass(frozen=True)
class ScenarioView:
    about: ScenariosManifest
    started: Sequence[StoredScenario]
    scenarios: Sequence[ScenarioSummary]
    ranking: pd.DataFrame
    """The rankings of all scenarios, stacked."""
    performance: pd.DataFrame
    """The measures by domain of all scenarios, stacked."""
    is_partial: bool
    synthetic: str
    """The titles of the recipes, if any population is synthetic."""

    @property
    def keys(self) -> list[str]:
        """The config keys that the scenarios sweep. Listed scenarios have none."""
        return list(self.about.scenarios[0].values)

    @cached_property
    def parts(self) -> list[PartSummary]:
        return [part for scenario in self.scenarios for part in scenario.parts]

    @property
    def run_warnings(self) -> list[Finding]:
        """The failures and other events of the first scenario that has any."""
        return next((scenario.events for scenario in self.scenarios if scenario.events), [])

    @property
    def estimators(self) -> list[str]:
        return list(self.ranking["estimator"].unique())

    @property
    def oracles(self) -> set[str]:
        return set(self.ranking.loc[self.ranking["verdict"] == "oracle", "estimator"])

    @property
    def replicates(self) -> int:
        """The smallest number of replicates of any scenario."""
        return min(part.contest.replicates for part in self.parts)

    @property
    def scope(self) -> str:
        """What the study estimates, in words."""
        subjects = {part.subject for part in self.parts}
        return f"the {indicator_in_words(min(subjects))}" if len(subjects) == 1 else "all the indicators together"
