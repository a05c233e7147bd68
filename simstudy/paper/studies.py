"""The studies behind the papers' tables, and the ways in which those tables read them."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path

import pandas as pd

from simstudy.base import bundled
from simstudy.config.loader import load_config
from simstudy.paper.datasets import Settings
from simstudy.preparation.prepare import prepare_study
from simstudy.preparation.prepared import Study
from simstudy.report.figures import performance as figures
from simstudy.report.measures.fitted import Parameters
from simstudy.report.measures.metrics import Measure
from simstudy.report.measures.mse_quality import MseQuality
from simstudy.report.measures.performance import Performance
from simstudy.report.parts import Chart, Table
from simstudy.report.wording.names import LABELS
from simstudy.store.reader import StoredStudy


def folder_of(root: Path, name: str) -> Path:
    return root / "studies" / name.rpartition("/")[2]


class PaperStudy:
    def __init__(self, root: Path, name: str, settings: Settings) -> None:
        self._name = name
        self._settings = settings
        self.stored = StoredStudy(folder_of(root, name))
        self.performance = Performance(self.stored, "total")
        self.quality = MseQuality(self.performance)
        self.names = self.stored.estimator_names

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.stored)

    @cached_property
    def prepared(self) -> Study:
        """The study with its population loaded, for the few figures that show the population itself."""
        return prepare_study(load_config(bundled.studies()[self._name], self._settings), quietly=True)

    def rrmse(self, name: str) -> Measure:
        """Return the estimator's mean RRMSE over the domains."""
        return self.performance.mean(name)

    def diagnosis(self, table: str, name: str) -> pd.DataFrame:
        rows = self.stored.table(f"diagnostics/{table}")
        return rows[rows["estimator"] == name]

    def strips(
        self, name: str, caption: str, measure: str, panels: Mapping[str, Mapping[str, str]] | None = None
    ) -> Chart:
        """Make a chart with a dot for each domain. Each panel maps estimators to their labels."""
        wide = self.performance.wide(measure)
        tables = {"": wide}
        if panels:
            tables = {title: wide.loc[list(rows)].rename(index=rows) for title, rows in panels.items()}
        return Chart(name, caption, partial(figures.strips, tables, LABELS[measure]))

    def means(self, names: Iterable[str] | None = None) -> pd.DataFrame:
        """Tabulate the median and the mean over the domains of the relative bias and the RRMSE."""
        bias = self.performance.summary("relative_bias").set_index("estimator")
        rrmse = self.performance.summary("rrmse").set_index("estimator")
        columns = {"median_bias": bias["median"], "mean_bias": bias["mean"], "median_rrmse": rrmse["median"]}
        columns |= {"mean_rrmse": rrmse["mean"], "mcse": rrmse["mean_mcse"], "replicates": rrmse["replicates"]}
        return pd.DataFrame(columns).loc[list(names or self.names)].reset_index()

    def by_domain(
        self, name: str, caption: str, measure: str, headings: Mapping[str, str], footer: Sequence[str]
    ) -> Table:
        """Make a table with the domains down the page, and rows of summaries at the foot."""
        wide = self.performance.wide(measure).loc[list(headings)].T
        summaries = {"Median": wide.median(), "Mean": wide.mean(), "Mean abs.": wide.abs().mean()}
        data = pd.concat([wide, pd.DataFrame({label: summaries[label] for label in footer}).T])
        data.columns = pd.Index(list(headings.values()))
        return Table(name, caption, data.rename_axis("domain").reset_index())


Studies = Mapping[str, PaperStudy]
