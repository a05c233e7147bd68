"""The warnings of `estimate` about tables that could reveal the value of a single unit, as typed records."""

from dataclasses import dataclass

import pandas as pd

from simstudy.config.schema import DOMAIN, MIN_CONTRIBUTORS
from simstudy.errors import listing
from simstudy.publication.rounded_tables import HIDDEN_MARK
from simstudy.publication.survey_output import SurveyOutput
from simstudy.report.parts import Finding

_MIN_CONTINUOUS_VALUES = 10
_CONTINUOUS_SHARE = 0.5
"""A column of numbers counts as continuous if at least this share of its distinct values belong to one unit each."""


@dataclass(frozen=True)
class FewContributors(Finding):
    """Some published cells have only one or two sampled units, and the config has no `report.confidential`."""

    cells: int
    examples: list[str]

    def sentence(self) -> str:
        subject = "1 cell has" if self.cells == 1 else f"{self.cells:,} cells have"
        where = f" ({listing(self.examples)})" if self.examples else ""
        return (
            f"Warning: {subject} fewer than three contributors{where}. An estimate from so few sampled units can "
            "reveal a respondent's value, and nothing is hidden. To hide confidential cells, set "
            "`report.confidential: {contributors: 3, p: 15}`."
        )


@dataclass(frozen=True)
class ContinuousBreakdown(Finding):
    """A breakdown is by a column of amounts, so that its cells are mostly single units."""

    breakdown: str
    column: str
    is_left_out: bool
    """Whether the breakdown is left out of the output that may be released."""

    def sentence(self) -> str:
        effect = " The report and the laid-out tables leave this breakdown out." if self.is_left_out else ""
        return (
            f"Warning: the breakdown '{self.breakdown}' is by '{self.column}', which looks continuous: most of its "
            f"values belong to a single unit, so the cells reveal those units.{effect} Group the values into classes "
            f"with `cut()` under `population.derive`, as in `classes: cut({self.column}, [0, 10, 100, 1e9])`."
        )


@dataclass(frozen=True)
class HiddenCells(Finding):
    """Counts the estimates that `report.confidential` hides, and says that hiding them does not protect them."""

    hidden: int
    estimates: int

    def sentence(self) -> str:
        if not self.hidden:
            return "The rules for confidential cells were applied, and no estimate in these tables is confidential."
        return (
            f"Confidential estimates are shown as {HIDDEN_MARK} ({self.hidden:,} of {self.estimates:,}). The margins "
            "can still reveal them: a hidden cell may be a total minus the cells that are shown. Before you publish, "
            "choose further cells to hide with a program for secondary suppression, such as tau-ARGUS or "
            "GaussSuppression."
        )


def continuous_breakdowns(results: SurveyOutput) -> list[ContinuousBreakdown]:
    """List the breakdowns that are by a column of numbers, most of whose values belong to a single unit."""
    findings = []
    for breakdown, codes in results.layout.cells.items():
        if breakdown == DOMAIN:
            continue
        rows = results.estimates[results.layout.rows["breakdown"] == breakdown].drop_duplicates("domain")
        sizes = rows["population_size"].fillna(rows["sample_size"]).set_axis(rows["domain"])
        for column in codes:
            units = sizes.groupby(codes[column].astype(str)).sum()
            is_numeric = pd.to_numeric(units.index.to_series(), errors="coerce").isna().sum() <= 1  # one for "missing"
            if is_numeric and len(units) >= _MIN_CONTINUOUS_VALUES and (units == 1).mean() >= _CONTINUOUS_SHARE:
                findings.append(ContinuousBreakdown(breakdown, str(column), results.options.confidential is not None))
    return findings


def disclosure_findings(results: SurveyOutput) -> list[Finding]:
    """List what a reader must know about confidentiality before publishing. `results` has nothing hidden yet."""
    if "areas" in results.about["config"] or not len(results.layout.rows):
        return []
    continuous = continuous_breakdowns(results)
    rows = results.estimates.assign(**results.layout.rows)
    is_continuous = rows["breakdown"].isin([finding.breakdown for finding in continuous])
    if results.options.confidential:
        marks = rows.loc[~is_continuous, "confidential"]
        return [*continuous, HiddenCells(int((marks != "").sum()), len(marks))]
    is_small = rows["sample_size"].between(1, MIN_CONTRIBUTORS - 1) & rows["estimate"].notna()
    cells = rows[is_small].drop_duplicates(["breakdown", "domain"])
    examples = cells.loc[~is_continuous[cells.index], "domain"].tolist()
    return [*continuous, *([FewContributors(len(cells), examples)] if len(cells) else [])]
