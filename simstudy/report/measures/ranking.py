"""Ranking the estimators by mean RRMSE, on the domains and replicates for which they all have estimates."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.report.measures import metrics
from simstudy.report.measures.bounds import Bounds, critical_value, domain_bounds
from simstudy.report.measures.contest import NEGLIGIBLE_DIFFERENCE, Contest, Score
from simstudy.report.measures.metrics import Measure

TOO_FEW = "too few estimates"
"""The verdict on an estimator that has too few estimates to be ranked."""
_NO_VALUE = "no figure"
"""The verdict on an estimator that has no mean RRMSE at all."""
TIED = "cannot be told from the best"
"""The verdict on an estimator that is not significantly worse than the best."""
_MIN_SHARE_TO_RANK = 0.9
"""To be ranked, an estimator needs this share of the number of estimates of the most complete estimator.

Otherwise it would remove too many of the estimates on which all ranked estimators are compared.
"""
_DOMINANT_SHARE = 0.25
"""A domain dominates an estimator's mean RRMSE if the mean falls by more than this share without it."""
_DUPLICATE_TOLERANCE = 1e-4
"""Two estimators are duplicates if their errors differ by no more than this share of the RMSE."""
_RELATIVE_TOLERANCE = 1e-7
"""Relative differences below this are rounding error."""
_ABSOLUTE_TOLERANCE = 1e-12
"""A margin added to the relative tolerances, which would be 0 for an estimator without error."""
_MIN_DOMAINS = 3
"""With fewer domains than this, one of them is bound to weigh heavily in the mean."""
_MIN_DOMINANT_RRMSE = 1e-6
"""A domain whose RRMSE is no more than this has only rounding error, however it compares with the others."""


@dataclass(frozen=True)
class Ranking:
    """Ranks the estimators of one indicator by mean RRMSE over the domains, and tests each against the best."""

    errors: Mapping[str, Array]
    """Each estimator's errors, with a row for each replicate and a column for each domain."""
    truth: Array
    baseline: str
    oracles: frozenset[str]
    """The estimators that see unsampled responses. They are ranked, but are never named the best."""
    replicates: int
    populations: int | None = None
    """The number of pseudo-populations, which the replicates use in turn, or None if the study has none."""
    has_one_sample: bool = False
    """Whether every replicate had the same data, so that there are no Monte Carlo errors and no tests."""

    @cached_property
    def shares(self) -> dict[str, float]:
        """Each estimator's number of estimates, as a share of that of the most complete estimator."""
        counts = {name: int(self._has_estimate(name).sum()) for name in self.errors}
        most = max(*counts.values(), 1)
        return {name: count / most for name, count in counts.items()}

    @cached_property
    def ranked(self) -> list[str]:
        """The names of the estimators that have enough estimates to be ranked."""
        return [name for name, share in self.shares.items() if share >= _MIN_SHARE_TO_RANK]

    @cached_property
    def shared(self) -> Array:
        """A mask of replicates by domains, true where every ranked estimator has an estimate."""
        shared = np.full(self.errors[self.baseline].shape, bool(self.ranked))
        for name in self.ranked:
            shared &= self._has_estimate(name)
        return shared

    @property
    def shared_share(self) -> float:
        """The number of estimates that all ranked estimators share, as a share of the most complete estimator's."""
        counts = [self._has_estimate(name).sum() for name in self.errors]
        return float(self.shared.sum() / max(*counts, 1))

    @cached_property
    def omitted_domains(self) -> dict[str, Array]:
        """A mask of the domains that a ranked estimator never estimates although another does, if it has any."""
        covered = {name: self._has_estimate(name).any(axis=0) for name in self.ranked}
        by_any = np.any(list(covered.values()), axis=0)
        return {name: by_any & ~own for name, own in covered.items() if (by_any & ~own).any()}

    def own_rrmse(self, name: str) -> Measure:
        """Return an estimator's RRMSE in each domain from all its estimates, whatever the other estimators lack."""
        return self.rrmse(name, self._has_estimate(name))

    def rrmse(self, name: str, cells: Array | None = None) -> Measure:
        """Return an estimator's RRMSE in each domain, using only the replicates and domains marked in `cells`.

        By default it uses those on which the estimator is ranked.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            return metrics.rrmse(self.errors_on(name, cells), self.truth).by_population(self.populations)

    def domain_rrmse(self, name: str) -> Array:
        """Return an estimator's RRMSE in each domain as the ranking uses it, without computing it again."""
        return self._rrmse_summaries[name][1]

    def errors_on(self, name: str, cells: Array | None = None) -> Array:
        """Return an estimator's errors as replicates by domains, with NaN outside the mask `cells`.

        By default the mask is `shared` for a ranked estimator. An estimator that is not ranked keeps all its errors.
        """
        if cells is None and name not in self.ranked:
            return self.errors[name]
        return np.where(self.shared if cells is None else cells, self.errors[name], np.nan)

    @cached_property
    def contest(self) -> Contest:
        """The comparison of the estimators that can be recommended: those that are ranked and are no oracles.

        The best is picked from the data, so any pair of estimators could have been the one that is compared.
        """
        scores = {name: self._rrmse_summaries[name][2] for name in self.ranked if name not in self.oracles}
        pairs = math.comb(len(self.errors), 2)
        return Contest(scores, self.replicates, pairs, self.populations, self.has_one_sample)

    @property
    def best(self) -> str | None:
        """The name of the ranked estimator with the lowest mean RRMSE, excluding oracles, or None if there is none.

        Among equals, it is the first in the config.
        """
        return self.contest.leader

    def ratio(self, name: str, other: str) -> Bounds:
        """Return the mean RRMSE of `name` over that of `other` with its bounds, where both have estimates."""
        if name in self.ranked and other in self.ranked:
            return self.contest.ratio_of(*(self._rrmse_summaries[item][2] for item in (name, other)))
        both = self._has_estimate(name) & self._has_estimate(other)
        return self.contest.ratio_of(*(Score.of(self.rrmse(item, both)) for item in (name, other)))

    @cached_property
    def table(self) -> pd.DataFrame:
        """The ranking, with a row and a verdict for each estimator, sorted by mean RRMSE.

        Unranked estimators come last.
        """
        table = pd.DataFrame([self._row(name) for name in self.errors])
        is_ranked = table["verdict"].isin([TOO_FEW, _NO_VALUE]).eq(False)
        # Estimators that equal the best are sorted by its value, so that rounding error does not decide their order.
        best_mean = self._mean_rrmse[self.best or self.baseline].value
        sort_values = table["mean_rrmse"].where(table["gap_to_best"] != 0, best_mean)
        order = np.lexsort((sort_values.fillna(np.inf), ~is_ranked))
        table = table.iloc[order].reset_index(drop=True)
        ranks = pd.Series(np.arange(1, len(table) + 1))
        if not is_ranked.all():
            ranks = ranks.astype("Int64").where(ranks <= is_ranked.sum())
        table.insert(0, "rank", ranks)
        return table

    @cached_property
    def twins(self) -> dict[str, str]:
        """Maps each estimator whose estimates duplicate those of an earlier estimator to that earlier one's name."""
        twins: dict[str, str] = {}
        for earlier, name in itertools.combinations(self.errors, 2):
            mean = self._mean_rrmse[name].value
            if name not in twins and abs(mean - self._mean_rrmse[earlier].value) <= _DUPLICATE_TOLERANCE * mean:
                errors, earlier_errors = self.errors[name], self.errors[earlier]
                slack = _DUPLICATE_TOLERANCE * np.sqrt(metrics.average(errors**2).value) + _ABSOLUTE_TOLERANCE * np.abs(
                    self.truth
                )
                is_close = np.abs(errors - earlier_errors) <= slack
                both_missing = np.isnan(errors) & np.isnan(earlier_errors)
                if (is_close | both_missing).all():
                    twins[name] = earlier
        return twins

    @cached_property
    def slight_gaps(self) -> list[str]:
        """The estimators that are significantly worse than the best, but by too little to matter."""
        worse = self.table.loc[self.table["verdict"] == "worse", "estimator"]
        return [name for name in worse if self.ratio(name, str(self.best)).upper < 1 + NEGLIGIBLE_DIFFERENCE]

    def dominant_domain(self, name: str) -> tuple[int, float, float] | None:
        """Find the one domain that dominates an estimator's mean RRMSE, or return None if no domain does.

        The result is the domain's position, its RRMSE, and the mean RRMSE of the other domains.
        """
        values = self.domain_rrmse(name)
        count = np.count_nonzero(np.isfinite(values))
        if count < _MIN_DOMAINS or np.isinf(values).any():
            return None
        worst = int(np.nanargmax(values))
        mean_without = (np.nansum(values) - values[worst]) / (count - 1)
        if not (mean_without < (1 - _DOMINANT_SHARE) * np.nanmean(values) and values[worst] > _MIN_DOMINANT_RRMSE):
            return None
        critical = critical_value(int(count) * len(self.errors), self.replicates)
        by_domain = self.rrmse(name)
        others = by_domain._replace(value=np.where(np.arange(len(values)) == worst, np.nan, values)).mean()
        # It still dominates if its own RRMSE is at its lower bound and the mean of the others is at its upper bound.
        at_least = domain_bounds(by_domain, critical)[0][worst]
        at_most = others.value + critical_value(1, self.replicates) * others.mcse
        is_certain = at_most < (1 - _DOMINANT_SHARE) * (at_least + (count - 1) * at_most) / count
        return (worst, float(values[worst]), float(mean_without)) if is_certain and not self.has_one_sample else None

    def remark(self, name: str) -> str:
        """Return an estimator's remark in the ranking: a duplicate, a negligible difference or a dominant domain."""
        remarks = []
        if name in self.twins:
            remarks.append(f"repeats {self.twins[name]}")
        if name in self.slight_gaps:
            remarks.append("gap too small to matter")
        if self.dominant_domain(name):
            remarks.append("one domain dominates")
        return "; ".join(remarks)

    @cached_property
    def _rrmse_summaries(self) -> dict[str, tuple[Measure, Array, Score]]:
        """Each estimator's mean RRMSE, its RRMSE in each domain, and its score in comparisons."""
        summaries = {}
        for name in self.errors:
            by_domain = self.rrmse(name)
            summaries[name] = (by_domain.mean(), by_domain.value, Score.of(by_domain))
        return summaries

    @cached_property
    def _mean_rrmse(self) -> dict[str, Measure]:
        return {name: mean for name, (mean, _, _) in self._rrmse_summaries.items()}

    def _has_estimate(self, name: str) -> Array:
        """Return a mask of replicates by domains, true where the estimator has an estimate and the truth is not 0."""
        return np.asarray(~np.isnan(self.errors[name]) & (self.truth != 0))

    def _row(self, name: str) -> dict[str, object]:
        """Return an estimator's row of `table`, with its verdict from a test against the best estimator.

        All estimators saw the same samples, so each difference from the best has a paired Monte Carlo error.
        """
        mean = self._mean_rrmse[name]
        reference = self.best or self.baseline
        errors = self.errors_on(name)
        compared, best = mean, self._mean_rrmse[reference]
        if name not in self.ranked:
            both = self._has_estimate(name) & self._has_estimate(reference)
            compared, best = self.rrmse(name, both).mean(), self.rrmse(reference, both).mean()
        difference = compared.minus(best)
        is_same = bool(np.abs(difference.value) <= _RELATIVE_TOLERANCE * best.value + _ABSOLUTE_TOLERANCE)
        spread_column = {}
        if self.populations:
            population_count = max(min(self.populations, self.replicates), 2)
            spread_column = {"gap_spread": 0.0 if is_same else float(difference.mcse * np.sqrt(population_count))}
        if np.isnan(mean.value):
            verdict = _NO_VALUE
        elif name not in self.ranked:
            verdict = TOO_FEW
        elif name == self.best:
            verdict = "best"
        elif name in self.oracles:
            verdict = "oracle"
        else:
            verdict = "worse" if self.contest.is_worse(name, reference) and not is_same else TIED
        with np.errstate(over="ignore", invalid="ignore"):
            bias = metrics.relative_bias(errors, self.truth).value
            efficiency = metrics.efficiency(errors, self.errors[self.baseline], self.truth).value
        counts = (~np.isnan(errors) & (self.truth != 0)).sum(axis=0)
        return {
            "estimator": name,
            "mean_rrmse": float(mean.value),
            "mcse": np.nan if self.has_one_sample else float(mean.mcse),
            "gap_to_best": 0.0 if is_same else float(difference.value),
            "gap_mcse": np.nan if self.has_one_sample else 0.0 if is_same else float(difference.mcse),
            **spread_column,
            "verdict": verdict,
            "mean_abs_bias": pd.Series(bias).abs().mean(),
            "median_efficiency": pd.Series(efficiency).dropna().median(),
            "replicates": int(counts[counts > 0].min()) if counts.any() else 0,
            "domains": int(np.count_nonzero(counts)),
        }
