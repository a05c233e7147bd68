"""Reliability flags: reasons in the data to distrust an estimate, whatever its coefficient of variation (CV).

`estimate` reports each flag as a warning, and does not mark the flagged estimates `ok` in the column `reliability`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.errors import listing
from simstudy.estimation.comparison import Comparison
from simstudy.estimation.estimability import partly_covered
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.breakdowns import is_direct
from simstudy.plugins.interface import estimate_of
from simstudy.plugins.options import options_of
from simstudy.preparation.prepared import Survey
from simstudy.report.output.formats import number
from simstudy.sample.context import Event
from simstudy.sample.sample import Sample
from simstudy.simulation.outcome import Outcome

_MIN_UNITS = 5
"""An area is checked for a dominant unit only if the predictor is non-zero for at least this many of its units.

In a smaller area it is no surprise that one unit makes up most of the total.
"""
_DOMINANCE_FACTOR = 3.0
"""A dominant unit's predictor value must exceed this multiple of the largest sampled value in its area."""

_UNDERSTATED_MSE_EVENTS = ("tiny_variance", "hidden_clusters")
"""The kinds of warning which mean that an estimator's MSEs may be far too small."""


class ReliabilityFlag(NamedTuple):
    """A reason to distrust one estimator's estimates in some areas, with the warning that explains it."""

    event: Event
    areas: Array
    """A boolean mask of the areas whose estimates are flagged."""
    applies_to_all_breakdowns: bool = False
    """Whether the flag also applies to the cells of every other breakdown."""


def reliability_flags(
    survey: Survey, view: Sample, estimator: BoundEstimator, outcome: Outcome, comparisons: Sequence[Comparison]
) -> list[ReliabilityFlag]:
    """Return the reasons to distrust an estimator's estimates in one breakdown.

    `view` is the survey's sample with that breakdown's cells as its areas. `outcome` has the estimates for those cells,
    and `comparisons` has their checks against unbiased estimates.
    """
    if np.isnan(outcome.estimates).all():
        return []
    flags = list(_dominant_unit_flags(survey, view, estimator))
    flags += _misfit_flags(survey, view, estimator)
    if survey.sample.has_units and estimator.method.basis != "design":
        flags += _contradiction_flags(view.frame.areas.labels, comparisons, view.frame.breakdown is None)
    is_partial = partly_covered(view) & is_direct(estimator) & ~np.isnan(outcome.estimates).all(axis=0)
    if is_partial.any():
        names = listing(np.array(view.areas.labels)[is_partial])
        message = (
            f"{names}: some domains there are left out of the design, and a design-based variance does not include "
            "the error from leaving them out"
        )
        flags.append(ReliabilityFlag(Event("uncovered", message), is_partial))
    if mse_warnings := [event for event in outcome.events if event.kind in _UNDERSTATED_MSE_EVENTS]:
        flags.append(
            ReliabilityFlag(
                mse_warnings[0], np.ones(outcome.estimates.shape[1], dtype=bool), applies_to_all_breakdowns=True
            )
        )
    return flags


def _misfit_flags(survey: Survey, view: Sample, estimator: BoundEstimator) -> Iterator[ReliabilityFlag]:
    """Yield a flag for each reason that the estimator itself gives to distrust some domains.

    An area of `view` is flagged if more than half of its units lie in those domains.
    """
    if (adjustments := estimate_of(survey.sample, estimator.name).adjustments) is None:
        return
    areas = view.frame.areas
    for event, domains in adjustments.misfits():
        yield ReliabilityFlag(event, 2 * areas.sum(view.frame.domains.spread(domains)) > areas.sizes)


def _contradiction_flags(
    labels: Sequence[str], comparisons: Sequence[Comparison], is_main_breakdown: bool
) -> Iterator[ReliabilityFlag]:
    """Yield flags for the areas whose estimates differ significantly from the unbiased estimates.

    `labels` names the areas. For the main breakdown (the domains), a significant difference in the sum over all areas
    also yields a flag, which applies to every estimate.
    """
    has_total = any(comparison.indicator == "total" for comparison in comparisons)
    for comparison in comparisons:
        # A mean is contradicted together with its total, so one warning is enough.
        is_repeated = has_total and comparison.indicator == "mean"
        if comparison.contradicted.any() and not is_repeated:
            where = listing(
                f"{labels[area]} ({number(comparison.estimates[area], significant=True)} against "
                f"{number(comparison.references[area], significant=True)})"
                for area in np.flatnonzero(comparison.contradicted).tolist()
            )
            message = f"the sample's weighted residuals contradict the {comparison.indicator} of {where}"
            yield ReliabilityFlag(Event("contradicted", message), comparison.contradicted)
        if is_main_breakdown and comparison.is_sum_contradicted and not is_repeated:
            side = "high" if comparison.differences @ comparison.area_weights > 0 else "low"
            amount = (
                ""
                if np.isnan(comparison.relative_total_difference)
                else f"about {abs(comparison.relative_total_difference):.0%} "
            )
            message = (
                f"the sample's weighted residuals say that the {comparison.indicator} is {amount}too {side} over "
                "all domains. Try other predictors or another estimator"
            )
            yield ReliabilityFlag(
                Event("contradicted_whole", message), np.ones(len(labels), dtype=bool), applies_to_all_breakdowns=True
            )


def _dominant_unit_flags(survey: Survey, sample: Sample, estimator: BoundEstimator) -> Iterator[ReliabilityFlag]:
    """Yield a flag for each predictor whose total in some area is dominated by one unsampled unit.

    Such a unit has more than half of the area's total, and its value is far larger than any sampled there.
    """
    aliases = survey.loaded.config.aliases[next(iter(survey.samples))]
    frame, areas = sample.frame, sample.frame.areas
    if not (frame.has_units and sample.has_units):
        return
    for name in sorted(predictors_of(survey, estimator) & frame.numbers.keys() & sample.source.numbers.keys()):
        x = np.abs(frame.column(name))
        largest, largest_sampled = np.zeros((2, len(areas)))
        np.maximum.at(largest, areas.codes, x)
        np.maximum.at(largest_sampled, sample.areas.codes, np.abs(sample.column(name)))
        shares = ratio(largest, areas.sum(x))
        has_enough_units = areas.sum(x > 0) >= _MIN_UNITS
        is_dominated = has_enough_units & (shares > 0.5) & (largest > _DOMINANCE_FACTOR * largest_sampled)
        if not is_dominated.any():
            continue
        table = survey.population.table
        units = table.where(areas.spread(is_dominated) & (x == areas.spread(largest)), aliases.get(name, name))
        where = listing(f"{areas.labels[area]} ({shares[area]:.0%})" for area in np.flatnonzero(is_dominated))
        message = (
            f"one unsampled unit has most of '{aliases.get(name, name)}' in {where}, "
            f"far beyond the sampled units there, so the estimate depends heavily on it. Check {units} of the "
            "population"
        )
        yield ReliabilityFlag(Event("dominant_unit", message), is_dominated)


def predictors_of(survey: Survey, estimator: BoundEstimator) -> set[str]:
    """Return the numeric columns named by an estimator's options and formulas, or by those of estimators it wraps."""
    needs = survey.binding.needs
    names = set()
    for option in options_of(estimator.method):
        value = estimator.options[option.name]
        if isinstance(value, str) and option.role in ("formula", None) and value in needs.models:
            names |= needs.models[value].quantities
        elif isinstance(value, str) and option.role in ("column", None):
            names.add(value)
    for candidate in survey.binding.estimators:
        if candidate.name in survey.binding.depends_on[estimator.name]:
            names |= predictors_of(survey, candidate)
    return names - survey.population.table.code_columns
