"""The stored studies behind the papers' results, with helpers that turn them into the papers' tables and charts."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path

import pandas as pd

from simstudy.paper.datasets import Settings, prepare_bundled
from simstudy.preparation.prepared import Study
from simstudy.report.figures import performance as figures
from simstudy.report.measures.fit_summaries import Parameters
from simstudy.report.measures.metrics import Measure
from simstudy.report.measures.mse_quality import MseQuality
from simstudy.report.measures.performance import Performance
from simstudy.report.parts import Chart, Table
from simstudy.report.wording.names import MEASURE_LABELS
from simstudy.store.reader import StoredStudy


def study_folder(root: Path, name: str) -> Path:
    """Return the folder under `root` that holds the results of the bundled study `name`."""
    return root / "studies" / name.rpartition("/")[2]


class PaperStudy:
    """The stored results of one bundled study, with the summaries of its totals that the papers' tables need."""

    def __init__(self, root: Path, name: str, settings: Settings) -> None:
        self._name = name
        self._settings = settings
        self.stored = StoredStudy(study_folder(root, name))
        self.performance = Performance(self.stored, "total")
        self.quality = MseQuality(self.performance)
        self.names = self.stored.estimator_names

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.stored)

    @cached_property
    def prepared(self) -> Study:
        """The study with its population loaded, for the few figures that show the population itself."""
        return prepare_bundled(self._name, self._settings)

    def mean_rrmse(self, name: str) -> Measure:
        """Return the estimator's mean RRMSE over the domains."""
        return self.performance.mean(name)

    def diagnosis(self, table: str, name: str) -> pd.DataFrame:
        """Return the rows for the estimator `name` in a stored table of diagnostics: units, effects or profile."""
        rows = self.stored.table(f"diagnostics/{table}")
        return rows[rows["estimator"] == name]

    def strip_plot(
        self, name: str, caption: str, measure: str, panels: Mapping[str, Mapping[str, str]] | None = None
    ) -> Chart:
        """Make a strip plot of one measure, with a row for each estimator and a dot for each domain.

        `panels` maps each panel's title to its estimators' names and their labels. By default one panel shows them all.
        """
        wide = self.performance.wide(measure)
        tables = {"": wide}
        if panels:
            tables = {title: wide.loc[list(rows)].rename(index=rows) for title, rows in panels.items()}
        return Chart(name, caption, partial(figures.strip_plot, tables, MEASURE_LABELS[measure]))

    def bias_and_rrmse(self, names: Iterable[str] | None = None) -> pd.DataFrame:
        """Tabulate each estimator's median and mean, over the domains, of the relative bias and of the RRMSE."""
        bias = self.performance.summary("relative_bias").set_index("estimator")
        rrmse = self.performance.summary("rrmse").set_index("estimator")
        columns = {"median_bias": bias["median"], "mean_bias": bias["mean"], "median_rrmse": rrmse["median"]}
        columns |= {"mean_rrmse": rrmse["mean"], "mcse": rrmse["mean_mcse"], "replicates": rrmse["replicates"]}
        return pd.DataFrame(columns).loc[list(names or self.names)].reset_index()

    def by_domain(
        self, name: str, caption: str, measure: str, headings: Mapping[str, str], footer: Sequence[str]
    ) -> Table:
        """Make a table of one measure, with a row for each domain and a column for each estimator.

        `headings` maps the estimators' names to their column headings. `footer` chooses the summary rows at the foot,
        from "Median", "Mean" and "Mean abs.".
        """
        wide = self.performance.wide(measure).loc[list(headings)].T
        summaries = {"Median": wide.median(), "Mean": wide.mean(), "Mean abs.": wide.abs().mean()}
        data = pd.concat([wide, pd.DataFrame({label: summaries[label] for label in footer}).T])
        data.columns = pd.Index(list(headings.values()))
        return Table(name, caption, data.rename_axis("domain").reset_index())


Studies = Mapping[str, PaperStudy]
"""The papers' studies, by the names of their bundled configs."""
