"""An estimator's figures on a real sample, held against what that sample can support and what it says itself."""

from dataclasses import dataclass, field

import numpy as np

from simstudy.base.arrays import Array
from simstudy.estimation.comparison import Comparison
from simstudy.estimation.difference_estimator import comparisons
from simstudy.estimation.estimability import note_negative_ends, withhold_unsupported
from simstudy.estimation.reliability_flags import predictors_of, reliability_flags
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.interface import estimate_of
from simstudy.preparation.prepared import Survey
from simstudy.sample.context import Event
from simstudy.sample.sample import Sample
from simstudy.simulation.experiment import one_thread
from simstudy.simulation.outcome import Outcome


@dataclass
class ValidatedOutcome:
    """One estimator's figures for one variable or ratio, with a part for each breakdown."""

    whole: Outcome
    parts: list[Outcome]
    is_doubted: list[Array]
    compared: list[Comparison] = field(default_factory=list)
    """Of the domains."""


def validated(survey: Survey, estimator: BoundEstimator, outcome: Outcome) -> ValidatedOutcome:
    """With what the sample cannot support withheld, and what it speaks against marked."""
    found = ValidatedOutcome(outcome, [], [])
    is_all_doubted = False
    for view, own in survey.sample.views():
        part, is_main = outcome.within(own), not found.parts
        withhold_unsupported(view, estimator, part)
        compared = _comparisons(survey, view, estimator, part) if is_main or view.has_units else []
        doubts = reliability_flags(survey, view, estimator, part, compared)
        outcome.events += [doubt.event for doubt in doubts if doubt.event not in outcome.events]
        if is_main:
            found.compared = compared
            is_all_doubted = any(doubt.is_of_all for doubt in doubts)
            note_negative_ends(view, part)
        found.parts.append(part)
        found.is_doubted.append(
            np.any([np.full(len(view.areas), is_all_doubted), *(item.areas for item in doubts)], axis=0)
        )
    return found


def validated_ratio(sample: Sample, outcome: Outcome, sides: list[ValidatedOutcome]) -> ValidatedOutcome:
    """It is no better supported than its totals."""
    found = ValidatedOutcome(outcome, [], [])
    row = sample.targets.names.index("total")
    for number, (_, own) in enumerate(sample.views()):
        part, totals = outcome.within(own), [side.parts[number] for side in sides]
        part.estimates = np.where(np.isnan(sum(item.estimates[row] for item in totals)), np.nan, part.estimates)
        if part.mse is not None:
            is_unknown = np.isnan(sum(item.uncertainty.mse[row] for item in totals))
            part.mse = np.where(is_unknown, np.nan, part.mse)
            part.interval = None if part.interval is None else np.where(is_unknown, np.nan, part.interval)
        found.parts.append(part)
        found.is_doubted.append(np.any([side.is_doubted[number] for side in sides], axis=0))
    return found


def _comparisons(survey: Survey, view: Sample, estimator: BoundEstimator, outcome: Outcome) -> list[Comparison]:
    """An estimator that is the direct one has nothing to check."""
    if np.isnan(outcome.estimates).all():
        return []
    try:
        with one_thread(), np.errstate(all="ignore"):
            estimate = estimate_of(survey.sample, estimator.name)
            direct = dict(zip(view.targets.names, direct_values(view)[0], strict=True))
            return [
                item
                for item in comparisons(view, estimate, outcome, predictors_of(survey, estimator))
                if not np.allclose(direct[item.indicator][item.is_compared], item.estimates[item.is_compared], 1e-9, 0)
            ]
    except Exception as error:  # a plugin's predictions are its own code, and a check must not cost the estimates
        outcome.events.append(Event("not_checked", f"its estimates were not checked against the sample: {error}"))
        return []


def direct_values(sample: Sample) -> tuple[Array, Array]:
    return sample.cached(("direct by area", sample.frame.breakdown), sample.direct_by_area)
