"""Estimates that the data give reason to doubt, whatever their CV. `estimate` names them, and does not mark them ok."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.errors import listing
from simstudy.estimation.comparison import Comparison
from simstudy.estimation.estimability import partly_covered
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.breakdowns import is_direct
from simstudy.plugins.options import options_of
from simstudy.preparation.prepared import Survey
from simstudy.report.output.formats import number
from simstudy.sample.context import Event
from simstudy.sample.sample import Sample
from simstudy.simulation.outcome import Outcome

_FEWEST_UNITS = 5
"""In a smaller domain it is no surprise that one unit makes most of it."""
_BEYOND_SAMPLE = 3.0
"""How many times the domain's largest sampled value a dominant unit must have."""


class ReliabilityFlag(NamedTuple):
    event: Event
    areas: Array
    """Marks the areas that it concerns."""
    is_of_all: bool = False
    """Whether it also concerns the cells of every other breakdown."""


def reliability_flags(
    survey: Survey, view: Sample, estimator: BoundEstimator, outcome: Outcome, compared: Sequence[Comparison]
) -> list[ReliabilityFlag]:
    """`view` is its sample by one breakdown."""
    if np.isnan(outcome.estimates).all():
        return []
    found = list(_dominant_units(survey, view, estimator))
    if survey.sample.has_units and estimator.method.basis != "design":
        found += _contradictions(view.frame.areas.labels, compared, view.frame.breakdown is None)
    is_partial = partly_covered(view) & is_direct(estimator) & ~np.isnan(outcome.estimates).all(axis=0)
    if is_partial.any():
        names = listing(np.array(view.areas.labels)[is_partial])
        message = f"{names}: some domains there are left out of the design, and no design variance sees their error"
        found.append(ReliabilityFlag(Event("uncovered", message), is_partial))
    if pinned := [event for event in outcome.events if event.kind in ("tiny_variance", "hidden_clusters")]:
        found.append(ReliabilityFlag(pinned[0], np.ones(outcome.estimates.shape[1], dtype=bool), is_of_all=True))
    return found


def _contradictions(
    labels: Sequence[str], compared: Sequence[Comparison], are_domains: bool
) -> Iterator[ReliabilityFlag]:
    has_total = any(item.indicator == "total" for item in compared)
    for item in compared:
        is_repeated = has_total and item.indicator == "mean"
        if item.contradicted.any() and not is_repeated:
            where = listing(
                f"{labels[area]} ({number(item.estimates[area], significant=True)} against "
                f"{number(item.references[area], significant=True)})"
                for area in np.flatnonzero(item.contradicted).tolist()
            )
            message = f"the sample's weighted residuals contradict the {item.indicator} of {where}"
            yield ReliabilityFlag(Event("contradicted", message), item.contradicted)
        if are_domains and item.is_whole_contradicted and not is_repeated:
            side = "high" if item.gaps @ item.sizes > 0 else "low"
            amount = "" if np.isnan(item.total_gap) else f"about {abs(item.total_gap):.0%} "
            message = (
                f"the sample's weighted residuals say that the {item.indicator} is {amount}too {side} over "
                "all domains. Try other predictors or another estimator"
            )
            yield ReliabilityFlag(
                Event("contradicted_whole", message), np.ones(len(labels), dtype=bool), is_of_all=True
            )


def _dominant_units(survey: Survey, sample: Sample, estimator: BoundEstimator) -> Iterator[ReliabilityFlag]:
    """One unsampled unit that has most of a predictor's total in its area, and is far beyond the area's sample."""
    aliases = survey.loaded.config.aliases[next(iter(survey.samples))]
    frame, areas = sample.frame, sample.frame.areas
    if not (frame.has_units and sample.has_units):
        return
    for name in sorted(predictors_of(survey, estimator) & frame.numbers.keys() & sample.source.numbers.keys()):
        x = np.abs(frame.column(name))
        largest, sampled = np.zeros((2, len(areas)))
        np.maximum.at(largest, areas.codes, x)
        np.maximum.at(sampled, sample.areas.codes, np.abs(sample.column(name)))
        shares = ratio(largest, areas.sum(x))
        is_amount = areas.sum(x > 0) >= _FEWEST_UNITS
        if not (is_dominated := is_amount & (shares > 0.5) & (largest > _BEYOND_SAMPLE * sampled)).any():
            continue
        table = survey.population.table
        units = table.where(areas.spread(is_dominated) & (x == areas.spread(largest)), aliases.get(name, name))
        where = listing(f"{areas.labels[area]} ({shares[area]:.0%})" for area in np.flatnonzero(is_dominated))
        message = (
            f"one unsampled unit has most of '{aliases.get(name, name)}' in {where}, "
            f"far beyond the sampled units there, so the estimate rests on it. Check {units} of the population"
        )
        yield ReliabilityFlag(Event("dominant_unit", message), is_dominated)


def predictors_of(survey: Survey, estimator: BoundEstimator) -> set[str]:
    """The columns that its options name, and those of the estimators that it wraps."""
    needs = survey.binding.needs
    names = set()
    for option in options_of(estimator.method):
        value = estimator.options[option.name]
        if isinstance(value, str) and option.role in ("formula", None) and value in needs.models:
            names |= needs.models[value].quantities
        elif isinstance(value, str) and option.role in ("column", None):
            names.add(value)
    for other in survey.binding.estimators:
        if other.name in survey.binding.depends_on[estimator.name]:
            names |= predictors_of(survey, other)
    return names - survey.population.table.code_columns
