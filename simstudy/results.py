"""The results of a study or of a real survey, for use from Python."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import pandas as pd

from simstudy.config.sweeps import format_value
from simstudy.errors import StoreError
from simstudy.parallel.workers import Workers
from simstudy.report.measures.performance import Performance
from simstudy.report.output.files import publish, table_html
from simstudy.report.output.reported import Reported
from simstudy.report.pages.scenarios import scenario_page
from simstudy.report.pages.study import study_page
from simstudy.report.parts import Page, Table
from simstudy.report.sections.study_view import StudyView
from simstudy.store import manifest as manifests
from simstudy.store.reader import StoredStudy
from simstudy.store.records import ScenariosManifest, StoredScenario


class _Ranked(Reported):
    folder: Path

    @property
    @abstractmethod
    def ranking(self) -> pd.DataFrame: ...

    def write_report(self, workers: Workers | None = None) -> Path:
        """Write report.html, tables/ and figures/ into the study's folder."""
        return publish(self.page, self.folder, workers or Workers(1))

    def _repr_html_(self) -> str:
        return table_html(Table("ranking", f"{self.page.subtitle} {self.page.remark}", self.ranking))


class Results(StoredStudy, _Ranked):
    """`estimates`, `parameters`, `events`, `truth`, `allocation`, `performance` and `ranking` are DataFrames."""

    @cached_property
    def by_indicator(self) -> dict[str, Performance]:
        """In a table, the keys also name the variable and the breakdown, as in "total of sales by domain"."""
        found = [Performance(part, indicator) for part in self.parts for indicator in part.indicators]
        return {item.subject: item for item in found}

    @cached_property
    def performance(self) -> pd.DataFrame:
        """Bias, standard error, RRMSE and efficiency of each estimator in each domain."""
        return pd.concat([item.by_domain for item in self.by_indicator.values()], ignore_index=True)

    @cached_property
    def ranking(self) -> pd.DataFrame:
        rankings = [
            item.ranking.assign(indicator=item.indicator, **item.study.labels) for item in self.by_indicator.values()
        ]
        return pd.concat(rankings, ignore_index=True)

    @cached_property
    def page(self) -> Page:
        return study_page(StudyView(self, list(self.by_indicator.values())))

    def _release(self) -> None:
        """Forget the replicates' errors, of which many scenarios together would fill the memory."""
        for name in ("by_indicator", "page"):
            self.__dict__.pop(name, None)


class ScenarioResults(_Ranked):
    """A study in several scenarios. Its DataFrames have a column `scenario`, and one for each swept key."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        about = manifests.read_manifest(self.folder)
        if not isinstance(about, ScenariosManifest):
            raise StoreError(f"{folder} holds a study without scenarios. Open it with simstudy.load.")
        self.about = about
        self.manifest = about.as_dict()
        """The same as `about`, as plain data."""
        self._started = [item for item in about.scenarios if manifests.has_manifest(self._home(item))]
        if not self._started:
            raise StoreError(f"{folder} has no results yet.")

    @cached_property
    def scenarios(self) -> dict[str, Results]:
        """Each scenario's own results, by its label."""
        return {item.label: Results(self._home(item)) for item in self._started}

    @property
    def is_partial(self) -> bool:
        is_unstarted = len(self._started) < len(self.about.scenarios)
        return is_unstarted or any(item.is_partial for item in self.scenarios.values())

    @property
    def estimates(self) -> pd.DataFrame:
        return self._stacked(lambda results: results.estimates)

    @property
    def performance(self) -> pd.DataFrame:
        return self._stacked(lambda results: results.performance)

    @cached_property
    def ranking(self) -> pd.DataFrame:
        return self._stacked(lambda results: results.ranking)

    @cached_property
    def page(self) -> Page:
        titles = dict.fromkeys(item.about.population.synthetic for item in self.scenarios.values())
        synthetic = "; ".join(filter(None, titles))
        return scenario_page(self.about, self.ranking, self._started, self.is_partial, synthetic, self.performance)

    def write_report(self, workers: Workers | None = None) -> Path:
        for results in self.scenarios.values():
            results.write_report(workers)
            _ = results.ranking, results.performance  # kept for this report, while the errors are at hand
            results._release()
        return super().write_report(workers)

    def _home(self, item: StoredScenario) -> Path:
        return manifests.scenario_folder(self.folder, item.folder)

    def _stacked(self, read: Callable[[Results], pd.DataFrame]) -> pd.DataFrame:
        parts = []
        for item in self._started:
            values = {
                key: value if isinstance(value, int | float) else format_value(value)
                for key, value in item.values.items()
            }
            table = read(results := self.scenarios[item.label])
            results._release()
            parts.append(pd.concat([pd.DataFrame({"scenario": item.label, **values}, table.index), table], axis=1))
        return pd.concat(parts, ignore_index=True)


def load(folder: str | Path) -> Results | ScenarioResults:
    """The stored results of a study, whole or partial."""
    has_scenarios = isinstance(manifests.read_manifest(Path(folder)), ScenariosManifest)
    return ScenarioResults(folder) if has_scenarios else Results(folder)
