"""Estimates of the ratio of two totals, and their MSE, computed from the outcomes for the two totals."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.base.compiled import working_seconds
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.mse import BlockRunner, RatioSamples, as_ratio
from simstudy.sample.context import Event
from simstudy.sample.sample import Sample
from simstudy.simulation.outcome import Escaping, Outcome, recording_events, run_blocks_serially, use_student_intervals


@dataclass(frozen=True, eq=False)
class Ratio:
    """A ratio of two totals that is estimated in every area.

    The numerator and the denominator are each either the name of a variable, whose totals are estimated, or an array
    with the known totals of a register column in the areas of all breakdowns.
    """

    name: str
    numerator: str | Array
    denominator: str | Array

    @property
    def variables(self) -> list[str]:
        """The names of the one or two variables whose totals must be estimated for this ratio."""
        return [side for side in (self.numerator, self.denominator) if isinstance(side, str)]

    def totals(self, variable_totals: Mapping[str, Array]) -> Array:
        """Return the totals of the numerator and the denominator, of shape (2, areas), given each variable's totals."""
        return np.array(
            [variable_totals[side] if isinstance(side, str) else side for side in (self.numerator, self.denominator)]
        )

    def values(self, variable_totals: Mapping[str, Array]) -> Array:
        """Return the ratio in each area, of shape (1, areas). It is NaN where the denominator is 0."""
        totals = self.totals(variable_totals)
        return ratio(totals[:1], totals[1:], np.nan)


def evaluate_ratio(
    definition: Ratio,
    samples: Mapping[str, Sample],
    outcomes: Mapping[str, Outcome],
    estimator: BoundEstimator,
    escaping: Escaping = (),
    spread: BlockRunner = run_blocks_serially,
) -> Outcome:
    """Estimate a ratio in every area from one estimator's `outcomes` for the variables, which are given by name.

    The ratio gets an MSE only if its variables have one. If both totals are estimated, the MSE estimator must also
    allow for the covariance of their errors; otherwise a warning is recorded.
    """
    started = working_seconds()
    total_row = samples[definition.variables[0]].targets.names.index("total")
    variable_outcomes = [outcomes[name] for name in definition.variables]
    variable_totals = {name: outcomes[name].estimates[total_row] for name in definition.variables}
    outcome = Outcome(definition.values(variable_totals))
    if any(variable_outcome.mse is None for variable_outcome in variable_outcomes):
        return outcome
    totals = definition.totals(variable_totals)
    if len(variable_outcomes) == 1:
        is_numerator_known = not isinstance(definition.numerator, str)
        _add_uncertainty_from_one_total(outcome, variable_outcomes[0], total_row, totals, is_numerator_known)
        return outcome
    pair = RatioSamples(*(samples[name].in_context(events=outcome.events) for name in definition.variables))
    with recording_events(estimator.name, outcome.events, "mse", escaping):
        if uncertainty := estimator.mse and estimator.mse.assess_ratio(pair, estimator, totals, spread):
            outcome.mse = np.where(np.isnan(outcome.estimates), np.nan, uncertainty.mse)
            outcome.interval, outcome.stages = uncertainty.interval, uncertainty.stages
            use_student_intervals(as_ratio(pair.top), estimator, outcome)
        else:
            message = (
                "a ratio's MSE must allow for how the errors of its totals go together. `neighbour_bootstrap` and "
                "`population_bootstrap` do, and so does `analytic` for `ht` and `greg`"
            )
            outcome.events.append(Event("no_mse", message))
    outcome.mse_seconds = working_seconds() - started
    return outcome


def _add_uncertainty_from_one_total(
    outcome: Outcome, variable_outcome: Outcome, total_row: int, totals: Array, is_numerator_known: bool
) -> None:
    """Set the MSE and the confidence limits in `outcome` for a ratio of one estimated total and one known total.

    `variable_outcome` holds the estimated total in its row `total_row`. `totals` holds the numerator and the
    denominator, with the shape (2, areas). The MSE is found by linearisation, and the limits by transforming those of
    the estimated total. They are NaN if the interval of an estimated denominator includes 0.
    """
    assert variable_outcome.mse is not None
    slopes = ratio(outcome.estimates if is_numerator_known else np.ones_like(outcome.estimates), totals[1:], np.nan)
    outcome.mse = slopes**2 * variable_outcome.mse[total_row]
    if variable_outcome.interval is not None:
        limits = variable_outcome.interval[:, [total_row]]
        if is_numerator_known:
            limits = np.where(limits[0] * limits[1] > 0, ratio(totals[0], limits, np.nan), np.nan)
        else:
            limits = limits * slopes
        outcome.interval = np.sort(limits, axis=0)
