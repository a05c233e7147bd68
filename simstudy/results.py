"""A study's results, for use from Python."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from simstudy.errors import InputError, suggestion
from simstudy.report.figures.canvas import drawn
from simstudy.report.parts import Chart, Page, Table
from simstudy.report.performance import Performance
from simstudy.report.publishing import publish, table_html
from simstudy.report.study_page import study_page
from simstudy.runner.workers import Workers
from simstudy.store.reader import StoredStudy

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results(StoredStudy):
    """`estimates`, `parameters`, `events`, `truth`, `allocation`, `performance` and `ranking` are DataFrames."""

    @cached_property
    def by_indicator(self) -> dict[str, Performance]:
        return {indicator: Performance(self, indicator) for indicator in self.indicators}

    @property
    def performance(self) -> pd.DataFrame:
        """Bias, standard error, RRMSE and efficiency of each estimator in each domain."""
        return pd.concat([item.by_domain for item in self.by_indicator.values()], ignore_index=True)

    @property
    def ranking(self) -> pd.DataFrame:
        rankings = [item.ranking.assign(indicator=name) for name, item in self.by_indicator.items()]
        return pd.concat(rankings, ignore_index=True)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The report's tables, by the names of their files."""
        return {part.name: part.data for part in self._page.parts() if isinstance(part, Table)}

    @property
    def figure_names(self) -> list[str]:
        return list(self._charts)

    def figure(self, name: str | None = None) -> "Figure":
        """One of the report's figures; by default the first, of RRMSEs."""
        if name is not None and name not in self._charts:
            raise InputError(f"There is no figure '{name}'. {suggestion(name, self._charts)}")
        return drawn(self._charts[name or self.figure_names[0]].draw, self._page.remark)

    def write_report(self, workers: Workers | None = None) -> Path:
        return publish(self._page, self.folder, workers or Workers(1))

    @cached_property
    def _page(self) -> Page:
        return study_page(self, self.by_indicator)

    @property
    def _charts(self) -> dict[str, Chart]:
        return {part.name: part for part in self._page.parts() if isinstance(part, Chart)}

    def __repr__(self) -> str:
        kind = "synthetic population, " if self.manifest["population"]["synthetic"] else ""
        partial = f" of {self.manifest['replicates']:,}" if self.is_partial else ""
        return f"<Results: {kind}{len(self.estimator_names)} estimators, {self.replicates:,}{partial} replicates>"

    def _repr_html_(self) -> str:
        return f"<p>{repr(self).strip('<>')}</p>{table_html(Table('ranking', '', self.ranking))}"
