"""Ratios of two totals, from the outcomes of their variables."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.base.compiled import working_seconds
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.mse import Pair, Spread
from simstudy.sample.context import Event
from simstudy.sample.sample import Sample
from simstudy.simulation.outcome import Escaping, Outcome, one_by_one, recording


@dataclass(frozen=True, eq=False)
class Ratio:
    """Each side is a variable's name, or the known totals of a register's column in all the cells."""

    name: str
    top: str | Array
    bottom: str | Array

    @property
    def variables(self) -> list[str]:
        return [side for side in (self.top, self.bottom) if isinstance(side, str)]

    def totals(self, of_variables: Mapping[str, Array]) -> Array:
        return np.array([of_variables[side] if isinstance(side, str) else side for side in (self.top, self.bottom)])

    def of(self, of_variables: Mapping[str, Array]) -> Array:
        totals = self.totals(of_variables)
        return ratio(totals[:1], totals[1:], np.nan)


def evaluate_ratio(
    item: Ratio,
    samples: Mapping[str, Sample],
    outcomes: Mapping[str, Outcome],
    estimator: BoundEstimator,
    escaping: Escaping = (),
    spread: Spread = one_by_one,
) -> Outcome:
    """It has an MSE if its variables have."""
    started = working_seconds()
    row = samples[item.variables[0]].targets.names.index("total")
    parts = [outcomes[name] for name in item.variables]
    of_variables = {name: outcomes[name].estimates[row] for name in item.variables}
    outcome = Outcome(item.of(of_variables))
    if any(part.mse is None for part in parts):
        return outcome
    totals = item.totals(of_variables)
    if len(parts) == 1:
        _with_known_side(outcome, parts[0], row, totals, is_top_known=not isinstance(item.top, str))
        return outcome
    pair = Pair(*(samples[name].in_context(events=outcome.events) for name in item.variables))
    with recording(estimator.name, outcome.events, "mse", escaping):
        if found := estimator.mse and estimator.mse.assess_ratio(pair, estimator, totals, spread):
            outcome.mse = np.where(np.isnan(outcome.estimates), np.nan, found.mse)
            outcome.interval, outcome.stages = found.interval, found.stages
        else:
            message = (
                "a ratio's MSE must allow for how the errors of its totals go together. `neighbour_bootstrap` and "
                "`population_bootstrap` do, and so does `analytic` for `ht` and `greg`"
            )
            outcome.events.append(Event("no_mse", message))
    outcome.mse_seconds = working_seconds() - started
    return outcome


def _with_known_side(outcome: Outcome, part: Outcome, row: int, totals: Array, is_top_known: bool) -> None:
    assert part.mse is not None
    slopes = ratio(outcome.estimates if is_top_known else np.ones_like(outcome.estimates), totals[1:], np.nan)
    outcome.mse = slopes**2 * part.mse[row]
    if part.interval is not None:
        ends = part.interval[:, [row]]
        if is_top_known:
            ends = np.where(ends[0] * ends[1] > 0, ratio(totals[0], ends, np.nan), np.nan)
        else:
            ends = ends * slopes
        outcome.interval = np.sort(ends, axis=0)
