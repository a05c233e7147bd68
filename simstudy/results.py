"""The results of a simulation study, for use from Python."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.config.sweeps import format_value
from simstudy.errors import StoreError
from simstudy.parallel.workers import Workers
from simstudy.report.findings.notices import study_notices
from simstudy.report.measures.part_summary import summarise_part
from simstudy.report.measures.performance import Performance
from simstudy.report.output.files import publish, table_html
from simstudy.report.output.reported import Reported
from simstudy.report.pages.scenarios import scenario_report
from simstudy.report.pages.study import study_page
from simstudy.report.parts import Answer, Page, Table
from simstudy.report.sections.answer import brief_answer
from simstudy.report.sections.by_group import group_summaries
from simstudy.report.sections.failures import run_warnings
from simstudy.report.sections.mse_across_scenarios import mse_summary
from simstudy.report.sections.scenario_view import ScenarioSummary, ScenarioView
from simstudy.report.sections.study_view import StudyView
from simstudy.report.wording.names import SAMPLE_SIZE_KEY, key_column
from simstudy.store import manifest as manifests
from simstudy.store.reader import StoredStudy
from simstudy.store.records import ScenariosManifest, StoredScenario


class _RankedResults(Reported):
    """The base class of a study's results, which can write their report and show their ranking in a notebook."""

    folder: Path

    @property
    @abstractmethod
    def ranking(self) -> pd.DataFrame:
        """The estimators in the order of their accuracy."""

    def write_report(self, workers: Workers | None = None) -> Path:
        """Write `report.html`, `tables/` and `figures/` into the study's folder.

        Args:
            workers: The worker processes that draw the figures. By default they are drawn in this process.

        Returns:
            The path of `report.html`.
        """
        return publish(self.page, self.folder, workers or Workers(1))

    def _repr_html_(self) -> str:
        return table_html(Table("ranking", f"{self.page.subtitle} {self.page.remark}", self.ranking))


class Results(StoredStudy, _RankedResults):
    """The results of a simulation study, as `run` and `load` return them.

    The tables are pandas DataFrames, which are read from the study's folder when they are used. In a notebook, the
    object displays its ranking. `figure` returns one of the report's figures, and `write_report` writes the whole
    report.

    Attributes:
        ranking: The estimators, ordered by their mean RRMSE over the domains.
        performance: The bias, standard error, RRMSE and efficiency of each estimator in each domain.
        estimates: Every estimate and estimated MSE, by replicate, estimator, indicator and domain.
        parameters: The parameters that each estimator reported in each replicate.
        events: The warnings and failures of each estimator in each replicate.
        truth: The true value of each indicator in each domain.
        domains: Each domain's population size and expected sample size.
        domain_groups: The group of each domain, for each name in `report.by`.
        allocation: Each stratum's population size and sample size.
        tables: The report's tables, by name.
        figure_names: The names of the report's figures.
        replicates: The number of replicates that every estimator has completed.
        is_partial: Whether some of the requested replicates are still missing.
        folder: The study's output folder.
        manifest: The content of `manifest.json`, which includes the resolved config.

    Example:
        Read the true totals, the estimates, and the RRMSE of HT in per cent.

            >>> import pandas as pd
            >>> import simstudy
            >>> register = pd.DataFrame({"region": list("AAABBB"), "x": range(1, 7), "y": [2, 5, 6, 9, 10, 13]})
            >>> config = {
            ...     "population": {"file": register, "domain": "region", "response": "y"},
            ...     "design": {"strata": ["region"], "allocation": "equal", "size": 4},
            ...     "estimators": [{"name": "HT", "method": "ht"}, {"name": "GREG", "method": "greg", "model": "x"}],
            ... }
            >>> results = simstudy.run(config, "compared", jobs=1, replicates=3, report=False)
            >>> results.truth.set_index("domain")["truth"].to_dict()
            {'A': 13.0, 'B': 32.0}
            >>> len(results.estimates)  # 3 replicates, 2 estimators and 2 domains
            12
            >>> results.performance.query("estimator == 'HT'").set_index("domain")["rrmse"].round().to_dict()
            {'A': 27.0, 'B': 9.0}
    """

    @cached_property
    def by_indicator(self) -> dict[str, Performance]:
        """The performance of the estimators for each indicator, by the indicator's name.

        With several variables or breakdowns, a key also names those, as in "total of sales by domain".
        """
        performances = [Performance(part, indicator) for part in self.parts for indicator in part.indicators]
        return {performance.subject: performance for performance in performances}

    @cached_property
    def performance(self) -> pd.DataFrame:
        """A table of each estimator's bias, standard error, RRMSE and efficiency, for each indicator and domain.

        Each measure has its Monte Carlo standard error in a column whose name ends in `_mcse`.
        """
        return pd.concat([performance.by_domain for performance in self.by_indicator.values()], ignore_index=True)

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """A table of the estimators for each indicator, ordered by their mean RRMSE over the domains.

        The column `verdict` says whether an estimator is worse than the best by more than Monte Carlo error.
        """
        rankings = [
            performance.ranking.assign(indicator=performance.indicator, **performance.study.labels)
            for performance in self.by_indicator.values()
        ]
        return pd.concat(rankings, ignore_index=True)

    @cached_property
    def page(self) -> Page:
        """The content of the study's report: its sections, with their text, tables and figures."""
        return study_page(StudyView(self, list(self.by_indicator.values())))

    def _answer(self) -> tuple[Answer, str]:
        """Return the answer for the terminal, and the remark that goes on its table."""
        remark = " ".join(notice.remark() for notice in study_notices(self))
        return brief_answer(StudyView(self, list(self.by_indicator.values()))), remark

    def _free_errors(self) -> None:
        """Drop the cached errors of the replicates, which would fill the memory in a study with many scenarios."""
        for name in ("by_indicator", "page"):
            self.__dict__.pop(name, None)


class ScenarioResults(_RankedResults):
    """The results of a simulation study with several scenarios, as `run` and `load` return them.

    Its DataFrames stack those of the scenarios. They start with a column `scenario`, and a column for each config key
    that the scenarios vary. The column for the key `replicates` is called `scenarios.replicates`.

    Attributes:
        scenarios: The `Results` of each scenario that has started, by its label.
        ranking: The ranking of the estimators in each scenario.
        performance: The performance measures of each estimator, by scenario and domain.
        estimates: Every estimate of every scenario.
        tables: The tables of the report that compares the scenarios, by name.
        figure_names: The names of that report's figures.
        is_partial: Whether some scenarios or replicates are still missing.
        folder: The study's output folder.
        manifest: The content of `manifest.json`, which includes the resolved config.

    Example:
        Compare two sample sizes.

            >>> import pandas as pd
            >>> import simstudy
            >>> register = pd.DataFrame({"region": list("AAABBB"), "x": range(1, 7), "y": [2, 5, 6, 9, 10, 13]})
            >>> config = {
            ...     "population": {"file": register, "domain": "region", "response": "y"},
            ...     "design": {"strata": ["region"], "allocation": "equal", "size": 4},
            ...     "estimators": [{"method": "ht"}],
            ...     "scenarios": {"design.size": [4, 6]},
            ... }
            >>> results = simstudy.run(config, "sizes", jobs=1, replicates=3, report=False)
            >>> list(results.scenarios)
            ['size = 4', 'size = 6']
            >>> results.ranking.set_index("design.size")["mean_rrmse"].round().to_dict()  # 6 units are a census
            {4: 18.0, 6: 0.0}
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        about = manifests.read_manifest(self.folder)
        """The study's manifest, which has its config and lists its scenarios."""
        if not isinstance(about, ScenariosManifest):
            raise StoreError(f"{folder} holds a study without scenarios. Open it with simstudy.load.")
        self.about = about
        self.manifest = about.as_dict()
        """The content of `manifest.json`, as a dict."""
        self._started = [scenario for scenario in about.scenarios if manifests.has_manifest(self._folder_of(scenario))]
        self._summaries: dict[str, ScenarioSummary] = {}
        if not self._started:
            raise StoreError(f"{folder} has no results yet.")

    @cached_property
    def scenarios(self) -> dict[str, Results]:
        """The results of each scenario that has started, by the scenario's label."""
        return {scenario.label: Results(self._folder_of(scenario)) for scenario in self._started}

    @property
    def is_partial(self) -> bool:
        """Whether some scenario has not started, or still lacks some of its replicates."""
        has_unstarted = len(self._started) < len(self.about.scenarios)
        return has_unstarted or any(results.is_partial for results in self.scenarios.values())

    @property
    def estimates(self) -> pd.DataFrame:
        """A table of every estimate and estimated MSE, by scenario, replicate, estimator, indicator and domain."""
        return self._stack_scenarios(lambda results: results.estimates)

    @property
    def performance(self) -> pd.DataFrame:
        """A table of each estimator's performance measures, by scenario, indicator and domain."""
        return self._stack_scenarios(lambda results: results.performance)

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """A table of the estimators in each scenario, ordered by their mean RRMSE over the domains."""
        return self._stack_scenarios(lambda results: results.ranking)

    @cached_property
    def page(self) -> Page:
        """The content of the report that compares the scenarios: its sections, with their text, tables and figures."""
        return self._report[0]

    @cached_property
    def _report(self) -> tuple[Page, Answer]:
        summaries = [self._summary(scenario) for scenario in self._started]
        titles = dict.fromkeys(results.about.population.synthetic for results in self.scenarios.values())
        synthetic = "; ".join(filter(None, titles))
        view = ScenarioView(
            self.about, self._started, summaries, self.ranking, self.performance, self.is_partial, synthetic
        )
        return scenario_report(view)

    def _answer(self) -> tuple[Answer, str]:
        return self._report[1], self.page.remark

    def _summary(self, scenario: StoredScenario) -> ScenarioSummary:
        """Compute all that the report needs of one scenario while its errors are in memory, and then free them."""
        if scenario.label not in self._summaries:
            results = self.scenarios[scenario.label]
            parts = [summarise_part(item, SAMPLE_SIZE_KEY in scenario.values) for item in results.by_indicator.values()]
            parts = [replace(part, scenario=scenario.label) for part in parts]
            view = StudyView(results, list(results.by_indicator.values()))
            self._summaries[scenario.label] = ScenarioSummary(
                _shown_values(scenario),
                parts,
                run_warnings(results, scenario.label),
                scenario.label,
                results.about,
                mse_summary(view),
                group_summaries(view),
            )
            _ = results.ranking, results.performance
            results._free_errors()
        return self._summaries[scenario.label]

    def write_report(self, workers: Workers | None = None) -> Path:
        """Write each scenario's report into its folder, and a report that compares them into the study's folder.

        Args:
            workers: The worker processes that draw the figures. By default they are drawn in this process.

        Returns:
            The path of the `report.html` that compares the scenarios.
        """
        for scenario in self._started:
            self.scenarios[scenario.label].write_report(workers)
            self._summary(scenario)
            self.scenarios[scenario.label]._free_errors()
        return super().write_report(workers)

    def _folder_of(self, scenario: StoredScenario) -> Path:
        return manifests.scenario_folder(self.folder, scenario.folder)

    def _stack_scenarios(self, read: Callable[[Results], pd.DataFrame]) -> pd.DataFrame:
        """Stack the tables that `read` takes from each scenario's results, with columns that identify the scenario."""
        parts = []
        for scenario in self._started:
            results = self.scenarios[scenario.label]
            table = read(results)
            results._free_errors()
            labels = pd.DataFrame({"scenario": scenario.label, **_shown_values(scenario)}, table.index)
            parts.append(pd.concat([labels, table], axis=1))
        return pd.concat(parts, ignore_index=True)


def _shown_values(scenario: StoredScenario) -> dict[str, Any]:
    """Return the values of a scenario's swept keys by the names of their columns, with all but numbers as text."""
    values = scenario.values
    return {
        key_column(key): value if isinstance(value, int | float) else format_value(value)
        for key, value in values.items()
    }


def load(folder: str | Path) -> Results | ScenarioResults:
    """Open the stored results of a simulation study, whether it is finished or not. The folder is not changed.

    Args:
        folder: The output folder of `run`, or of the command `simstudy run`.

    Returns:
        A `Results`, or a `ScenarioResults` if the study has scenarios.

    Raises:
        StoreError: If the folder holds no study, its manifest is damaged or has a newer format, or none of its
            scenarios has started.

    Example:
        Run a study, and open its folder again.

            >>> import pandas as pd
            >>> import simstudy
            >>> register = pd.DataFrame({"region": list("AAABBB"), "x": range(1, 7), "y": [2, 5, 6, 9, 10, 13]})
            >>> config = {
            ...     "population": {"file": register, "domain": "region", "response": "y"},
            ...     "design": {"strata": ["region"], "allocation": "equal", "size": 4},
            ...     "estimators": [{"name": "HT", "method": "ht"}, {"name": "GREG", "method": "greg", "model": "x"}],
            ... }
            >>> _ = simstudy.run(config, "stored", jobs=1, replicates=3, report=False)
            >>> results = simstudy.load("stored")
            >>> results.estimator_names, results.replicates, results.is_partial
            (['HT', 'GREG'], 3, False)
    """
    has_scenarios = isinstance(manifests.read_manifest(Path(folder)), ScenariosManifest)
    return ScenarioResults(folder) if has_scenarios else Results(folder)
