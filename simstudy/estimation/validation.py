"""Validation of an estimator's results on a real sample, before they are published.

Values that the sample cannot support are withheld, and estimates that the data give reason to distrust are flagged.
"""

from dataclasses import dataclass, field

import numpy as np

from simstudy.base.arrays import Array
from simstudy.estimation.comparison import Comparison
from simstudy.estimation.difference_estimator import comparisons
from simstudy.estimation.estimability import warn_if_outside_unit_interval, withhold_inestimable
from simstudy.estimation.reliability_flags import ReliabilityFlag, predictors_of, reliability_flags
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.breakdowns import is_direct
from simstudy.plugins.interface import estimate_of
from simstudy.preparation.prepared import Survey
from simstudy.sample.context import Event
from simstudy.sample.sample import Sample
from simstudy.simulation.experiment import one_thread
from simstudy.simulation.outcome import Outcome


@dataclass
class ValidatedOutcome:
    """One estimator's results for one variable or ratio, after validation against the sample."""

    outcome: Outcome
    """The estimator's results for all breakdowns, with its parameters and events. Nothing is withheld from it."""
    by_breakdown: list[Outcome]
    """The results to publish for each breakdown, starting with the domains. Withheld values are NaN."""
    is_flagged: list[Array]
    """For each breakdown, a boolean mask of the cells that have a reliability flag."""
    comparisons: list[Comparison] = field(default_factory=list)
    """The tests of the domain estimates against unbiased estimates, one for each indicator that was tested."""


def validate(survey: Survey, estimator: BoundEstimator, outcome: Outcome) -> ValidatedOutcome:
    """Withhold the values that the sample cannot support, and flag the estimates that it gives reason to distrust.

    `survey` must be restricted to the variable that `outcome` estimates. The warnings are added to `outcome.events`.
    """
    validated = ValidatedOutcome(outcome, [], [])
    is_all_flagged = False
    for view, columns in survey.sample.views():
        part = outcome.within(columns)
        is_main = not validated.by_breakdown  # the domains come first
        withhold_inestimable(view, estimator, part)
        part_comparisons, flags = [], []
        if view.frame.knows_areas:  # the checks need the register's units in each cell
            part_comparisons = _compare_with_sample(survey, view, estimator, part) if is_main or view.has_units else []
            flags = reliability_flags(survey, view, estimator, part, part_comparisons)
        elif view.selection.uncovered is not None:
            message = "the cells that only the sample shows may include units of domains that the design left out"
            flags = [ReliabilityFlag(Event("uncovered", message), np.ones(len(view.areas), dtype=bool))]
        outcome.events += [flag.event for flag in flags if flag.event not in outcome.events]
        if is_main:
            validated.comparisons = part_comparisons
            is_all_flagged = any(flag.applies_to_all_breakdowns for flag in flags)
            warn_if_outside_unit_interval(view, part)
        validated.by_breakdown.append(part)
        masks = [np.full(len(view.areas), is_all_flagged), *(flag.areas for flag in flags)]
        validated.is_flagged.append(np.any(masks, axis=0))
    return validated


def _compare_with_sample(survey: Survey, view: Sample, estimator: BoundEstimator, outcome: Outcome) -> list[Comparison]:
    """Return the tests of an estimator's estimates against unbiased estimates, for the areas of `view`.

    A direct estimator is not tested, because it would be compared with itself. Nor is an indicator whose estimates
    equal the direct estimates. If the tests raise an error, a warning is added to `outcome.events` and the list is
    empty.
    """
    if is_direct(estimator) or np.isnan(outcome.estimates).all():
        return []
    try:
        with one_thread(), np.errstate(all="ignore"):
            estimate = estimate_of(survey.sample, estimator.name)
            direct = dict(zip(view.targets.names, direct_values(view)[0], strict=True))
            informative = []
            for comparison in comparisons(view, estimate, outcome, predictors_of(survey, estimator)):
                areas = comparison.is_compared
                if not np.allclose(direct[comparison.indicator][areas], comparison.estimates[areas], rtol=1e-9, atol=0):
                    informative.append(comparison)
            return informative
    except Exception as error:  # a plugin's code may raise anything, and a failed check must not lose the estimates
        outcome.events.append(Event("not_checked", f"its estimates were not checked against the sample: {error}"))
        return []


def direct_values(sample: Sample) -> tuple[Array, Array]:
    """Return the direct estimates and their variances, both as indicators by areas. They are cached on the sample."""
    return sample.cached(("direct by area", sample.frame.breakdown), sample.direct_by_area)
