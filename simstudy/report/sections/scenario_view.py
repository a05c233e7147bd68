"""A study with scenarios as the sections of its report see it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from simstudy.report.measures.part_summary import PartSummary
from simstudy.report.parts import Finding
from simstudy.report.wording.names import indicator_in_words, key_column
from simstudy.store.records import ScenariosManifest, StoredScenario, StudyManifest


class ScenarioSummary(NamedTuple):
    values: dict[str, Any]
    """The values of the swept keys, as the stacked tables show them."""
    parts: list[PartSummary]
    events: list[Finding]
    """The failures and other events that the terminal shows."""
    label: str
    about: StudyManifest
    """The scenario's own manifest. Its estimators and its report's options may differ from those of the others."""
    mse_summary: pd.DataFrame
    """The quality of its MSE estimators and intervals, averaged over the domains. It is empty if there are none."""
    group_summaries: dict[str, pd.DataFrame]
    """Its summary for each grouping of the domains in `report.by`."""

    @property
    def estimators(self) -> list[str]:
        return [estimator.name for estimator in self.about.estimators]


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
        """The config keys that the scenarios sweep, as the tables name their columns. Listed scenarios have none."""
        return list(map(key_column, self.about.scenarios[0].values))

    def stacked(self, read: Callable[[ScenarioSummary], pd.DataFrame]) -> pd.DataFrame:
        """Stack a table of each scenario, after columns with the scenario's label and the values of its swept keys."""
        tables = [
            pd.concat([pd.DataFrame({"scenario": scenario.label, **scenario.values}, rows.index), rows], axis=1)
            for scenario in self.scenarios
            if len(rows := read(scenario))
        ]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    @property
    def targets(self) -> tuple[float, ...]:
        """The values of `report.target_rrmse`, if all scenarios have the same ones."""
        targets = {scenario.about.report.target_rrmse for scenario in self.scenarios}
        return targets.pop() if len(targets) == 1 else ()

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
    def unshared_estimators(self) -> list[str]:
        """The estimators that some scenario does not have."""
        return [name for name in self.estimators if any(name not in item.estimators for item in self.scenarios)]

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
