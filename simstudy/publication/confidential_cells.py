"""Applying the rules of `report.confidential` to every row of a survey's estimates."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.config.schema import DOMAIN, ConfidentialConfig
from simstudy.estimation.disclosure_rules import TOO_FEW, Contributions, contributions_of, marks_of, strictest
from simstudy.indicators.definitions import SumIndicator
from simstudy.preparation.prepared import Survey
from simstudy.preparation.ratios import parse_ratio
from simstudy.publication.results import SurveyResults
from simstudy.publication.suppression_input import CellTotals, suppression_table
from simstudy.sample.sample import Sample
from simstudy.simulation.ratios import Ratio

_SAME_VALUE = 1e-9
"""A quantile counts as a unit's own value if the two differ by less than this fraction."""


def check_rules_apply(survey: Survey) -> None:
    """Raise a ConfigError if the config has `report.confidential`, but the data have no units to apply it to."""
    if survey.loaded.config.report.confidential and not survey.sample.has_units:
        raise survey.loaded.error(
            "report.confidential",
            "the rules need the value of each sampled unit, but `areas` gives one row for each area. Apply them where "
            "the direct estimates are computed, and remove this key.",
        )


def with_confidential_marks(survey: Survey, results: SurveyResults) -> SurveyResults:
    """Add the column `confidential` to the estimates, and the table that programs for secondary suppression need.

    Without `report.confidential`, the results are returned as they are.
    """
    rules = survey.loaded.config.report.confidential
    if rules is None:
        return results
    rows = results.estimates.assign(**results.layout.rows)
    marks = np.full(len(rows), "", dtype=object)
    of_totals: dict[tuple[str, str], CellTotals] = {}
    for variable, sample in survey.samples.items():
        for view, _ in sample.views():
            breakdown = view.frame.breakdown or DOMAIN
            part = rows[(rows["variable"] == variable) & (rows["breakdown"] == breakdown)]
            totals = of_totals[variable, breakdown] = _cell_totals(view, part, rules)
            marks[part.index] = _row_marks(view, part, totals.marks, rules)
    for ratio in survey.ratios:
        for position, (view, _) in enumerate(survey.sample.views()):
            breakdown = view.frame.breakdown or DOMAIN
            part = rows[(rows["variable"] == ratio.name) & (rows["breakdown"] == breakdown)]
            sides = [of_totals[variable, breakdown].marks for variable in ratio.variables]
            sides += [marks_of(cells, [], rules) for cells in _further_sides(survey, ratio, position)]
            marks[part.index] = strictest(sides)[_cell_numbers(view, part)]
    return replace(
        results,
        estimates=results.estimates.assign(confidential=marks),
        suppression_input=suppression_table(of_totals, results.layout.cells, rules),
    )


def _cell_numbers(view: Sample, rows: pd.DataFrame) -> Array:
    """Return the position of each row's `domain` among the cells of `view`."""
    return np.asarray(pd.Index(view.areas.labels).get_indexer(pd.Index(rows["domain"])))


def _contributions(view: Sample, terms: Array) -> Contributions:
    """Summarise the sampled units' `terms` in each cell, each multiplied by its population weight if there are any."""
    values = terms if view.source.weights is None else terms * view.population_weights
    return contributions_of(values, view.selection.weights, view.areas)


def _estimated_totals(view: Sample, rows: pd.DataFrame, indicator: str) -> dict[str, Array]:
    """Return each estimator's totals in the cells of `view`, as they follow from its estimates of a sum indicator."""
    totals: dict[str, Array] = {}
    if view.frame.weights is not None and view.source.weights is None:
        return totals  # the estimates use population weights that the contributions lack, so they cannot be compared
    for name, part in rows[rows["indicator"] == indicator].groupby("estimator", sort=False):
        values = np.full(len(view.areas), np.nan)
        values[_cell_numbers(view, part)] = part["estimate"]
        totals[str(name)] = values if indicator == "total" else values * view.frame.area_masses
    return totals


def _cell_totals(view: Sample, rows: pd.DataFrame, rules: ConfidentialConfig) -> CellTotals:
    """Apply the rules to the totals of the response in one breakdown, whose estimates are in `rows`."""
    cells = _contributions(view, view.y)
    totals = _estimated_totals(view, rows, "total") or _estimated_totals(view, rows, "mean")
    return CellTotals(view.areas.labels, cells, totals, marks_of(cells, list(totals.values()), rules))


def _row_marks(view: Sample, rows: pd.DataFrame, total_marks: Array, rules: ConfidentialConfig) -> Array:
    """Return the mark of each row of one variable's estimates in one breakdown.

    Every indicator is confidential where the total of the response is. A poverty measure is also tested as a total of
    its own terms, and a quantile is also confidential if it repeats the value of too few units.
    """
    numbers = _cell_numbers(view, rows)
    marks = total_marks[numbers].astype(object)
    for indicator in view.targets.indicators:
        is_own = (rows["indicator"] == indicator.name).to_numpy()
        if not isinstance(indicator, SumIndicator):
            marks[is_own] = np.where(_repeats_a_unit(view, rows[is_own], rules.contributors), TOO_FEW, marks[is_own])
        elif indicator.term != "value":
            cells = _contributions(view, view.targets.terms(indicator, view.y, view))
            own_marks = marks_of(cells, list(_estimated_totals(view, rows, indicator.name).values()), rules)
            marks[is_own] = strictest([total_marks, own_marks])[numbers[is_own]]
    return marks


def _repeats_a_unit(view: Sample, rows: pd.DataFrame, contributors: int) -> Array:
    """Whether each row's estimate, or an end of its interval, is a value that too few units in its cell share."""
    members = view.areas.members()
    repeats = []
    for cell, values in zip(_cell_numbers(view, rows), rows[["estimate", "lower", "upper"]].to_numpy(), strict=True):
        counts = np.isclose(view.y[members[cell], None], values, rtol=_SAME_VALUE, atol=0).sum(axis=0)
        repeats.append(((counts > 0) & (counts < contributors)).any())
    return np.array(repeats, dtype=bool)


def _further_sides(survey: Survey, ratio: Ratio, position: int) -> Iterator[Contributions]:
    """Yield the contributions to a ratio's totals that are not the totals of its variables, for one breakdown.

    Those are the total of a column of the register, and the totals over the units that have both variables.
    """
    for sample in survey.ratio_samples.get(ratio.name, {}).values():
        view = sample.views()[position][0]
        yield _contributions(view, view.y)
    frame = survey.samples[ratio.variables[0]].frame.views[position]
    for name in parse_ratio(survey.loaded, ratio.name):
        if name not in ratio.variables and frame.has_units and frame.knows_areas:
            values = frame.numbers[name] * (1.0 if frame.weights is None else frame.weights)
            yield contributions_of(values, np.ones(len(values)), frame.areas)
