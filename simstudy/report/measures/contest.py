"""Paired comparisons of estimators by their mean RRMSE, within one part of a study or over several parts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from simstudy.report.measures.bounds import Bounds, critical_value, root_bias
from simstudy.report.measures.metrics import Measure

NEGLIGIBLE_DIFFERENCE = 0.02
"""A difference of less than this share of the best mean RRMSE is too small to affect the choice of estimator."""
_EXACT_RRMSE = 1e-7
"""An RRMSE (%) below this is rounding error."""
_SAME_LOG = 1e-7
_POWER = 0.8
"""The number of replicates that would decide a comparison does so with this probability."""
_POPULATION_LEVEL = 0.05
_BIAS_ALLOWANCE = 3
"""The estimated bias of a mean RRMSE is multiplied by this, because skewed errors make the estimate itself too low."""


class Score(NamedTuple):
    """The logarithm of an estimator's mean RRMSE. One wild replicate does not hide a difference on this scale."""

    log_rrmse: Measure
    bias: float
    """The estimated amount by which `log_rrmse` is too low on average."""

    @staticmethod
    def of(rrmse: Measure) -> "Score":
        """Return the score of an estimator with these RRMSEs by domain."""
        mean = rrmse.mean()
        if mean.value < _EXACT_RRMSE:
            return Score(Measure(np.log(np.array(_EXACT_RRMSE)), np.zeros_like(mean.influence)), 0.0)
        biases = root_bias(rrmse)[~np.isnan(rrmse.value)]
        return Score(mean.log(), float(biases.mean() / mean.value) if len(biases) else 0.0)


@dataclass(frozen=True)
class Contest:
    """Some estimators that saw the same samples, and what the replicates show about the ratios of their errors."""

    scores: Mapping[str, Score]
    replicates: int
    comparisons: int
    """The number of comparisons among which the probability of a false claim is shared (Bonferroni)."""
    populations: int | None = None
    """The number of pseudo-populations, if the study has any."""
    has_one_sample: bool = False
    """Whether every replicate had the same data, so that no difference can be told from chance."""

    @staticmethod
    def combined(contests: Sequence["Contest"]) -> "Contest":
        """Compare the estimators that are in all of these contests by the geometric mean of their mean RRMSEs.

        Replicates with the same number stay paired, because they share their random numbers unless the seeds differ.
        """
        scores = {}
        for name in contests[0].scores:
            if all(name in contest.scores for contest in contests):
                parts = [contest.scores[name] for contest in contests]
                log_rrmse = reduce(Measure.plus, (part.log_rrmse for part in parts)).times(1 / len(parts))
                scores[name] = Score(log_rrmse, sum(part.bias for part in parts) / len(parts))
        return Contest(
            scores,
            min(contest.replicates for contest in contests),
            math.comb(len(scores), 2),
            max(contest.populations or 0 for contest in contests) or None,
            any(contest.has_one_sample for contest in contests),
        )

    @cached_property
    def order(self) -> list[str]:
        """The estimators from the lowest error up. Among equals, the first in the config comes first."""
        values = {name: float(score.log_rrmse.value) for name, score in self.scores.items()}
        known = {name: value for name, value in values.items() if not math.isnan(value)}
        lowest = min(known.values(), default=0.0)
        return sorted(known, key=lambda name: lowest if known[name] <= lowest + _SAME_LOG else known[name])

    @property
    def leader(self) -> str | None:
        return self.order[0] if self.order else None

    def ratio(self, name: str, other: str) -> Bounds:
        """Return the mean RRMSE of `name` over that of `other`, with bounds that hold for all comparisons together."""
        return self.ratio_of(self.scores[name], self.scores[other])

    def ratio_of(self, score: Score, other: Score) -> Bounds:
        """Return the ratio of the mean RRMSEs behind two scores, with its bounds."""
        difference = score.log_rrmse.minus(other.log_rrmse)
        value, mcse = float(difference.value), float(difference.mcse)
        if math.isinf(value):  # the squared errors of one of them overflow
            return Bounds(*[math.exp(value)] * 3)
        if abs(value) <= _SAME_LOG and not mcse > _SAME_LOG:
            return Bounds(1.0, 1.0, 1.0)
        half_width = math.inf if self.has_one_sample or math.isnan(mcse) else self._critical * mcse
        bias = _BIAS_ALLOWANCE * float(np.nan_to_num(score.bias - other.bias))
        with np.errstate(over="ignore"):
            return Bounds(
                *np.exp([value, value - half_width + min(bias, 0), value + half_width + max(bias, 0)]).tolist()
            )

    @cached_property
    def _critical(self) -> float:
        if not self.populations:
            return critical_value(self.comparisons, self.replicates)
        # The real population is like one more pseudo-population. So the bounds use the standard deviation between the
        # pseudo-populations, and not the standard error of their mean.
        count = max(min(self.populations, self.replicates), 2)
        return float(stdtrit(count - 1, 1 - _POPULATION_LEVEL)) * math.sqrt(count)

    def is_worse(self, name: str, other: str) -> bool:
        """Whether the replicates show that `name` has a larger mean RRMSE than `other`."""
        return self.ratio(name, other).lower > 1

    def is_as_good(self, name: str, other: str) -> bool:
        """Whether the replicates show that `name` is better than `other`, or worse by a negligible amount at most."""
        return self.ratio(name, other).upper <= 1 + NEGLIGIBLE_DIFFERENCE

    @cached_property
    def contenders(self) -> list[str]:
        """The estimators that might be materially better than the leader. If there are none, it can be recommended."""
        return [name for name in self.order[1:] if not self.is_as_good(self.order[0], name)]

    def replicates_to_decide(self) -> int | None:
        """Estimate the total number of replicates that would leave no contender, if the differences stay as observed.

        The result is None if more replicates would not help, as with one sample or with pseudo-populations.
        """
        if self.populations or self.has_one_sample or not self.contenders:
            return None
        factors = []
        for name in self.contenders:
            difference = self.scores[name].log_rrmse.minus(self.scores[self.order[0]].log_rrmse)
            room = difference.value + math.log1p(NEGLIGIBLE_DIFFERENCE)
            factors.append(((self._critical + ndtri(_POWER)) * difference.mcse / room) ** 2)
        needed = self.replicates * float(np.max([*factors, 2]))
        return math.ceil(needed) if math.isfinite(needed) else None
