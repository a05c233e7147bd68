"""Estimators in order, compared on the domains and replicates that they share."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from simstudy.base.arrays import Array
from simstudy.report.measures import metrics
from simstudy.report.measures.metrics import Measure

TOO_FEW = "too few estimates"
TIED = "cannot be told from the best"
LEAST_SHARE = 0.9
"""A ranked estimator gives this share of the most estimates that any gives, or it would shrink the shared ones."""
SLIGHT = 0.02
"""A gap under this share of the best mean RRMSE would not change anyone's choice."""
_DOMINANT = 0.25
"""By how much the mean RRMSE must fall without its worst domain."""
_SAME = 1e-4
"""Errors that differ by less than this share of their size are one estimator's."""
_LEVEL = 0.05
"""The chance of any false finding among all the comparisons is held to this."""
_ROUNDING = 1e-7
"""Relative differences below this are two routes to one number."""
_NEGLIGIBLE = 1e-12
"""This much is allowed on top of a relative tolerance, which is 0 for an estimator without error."""
_FEWEST_DOMAINS = 3
"""With fewer domains than this, one of them is bound to weigh heavily in the mean."""
_LEAST_DOMINANT_RRMSE = 1e-6
"""A domain whose RRMSE is no more than this has only rounding error, however it compares with the others."""


@dataclass(frozen=True)
class Ranking:
    errors: Mapping[str, Array]
    """Each estimator's errors, with a row for each replicate and a column for each domain."""
    truth: Array
    baseline: str
    oracles: frozenset[str]
    replicates: int
    populations: int | None = None
    """How many were built from a sample. The replicates take them in turn."""

    @cached_property
    def shares(self) -> dict[str, float]:
        """How many estimates each gives, as a share of the most that any gives."""
        counts = {name: int(self._given(name).sum()) for name in self.errors}
        most = max(*counts.values(), 1)
        return {name: count / most for name, count in counts.items()}

    @cached_property
    def ranked(self) -> list[str]:
        return [name for name, share in self.shares.items() if share >= LEAST_SHARE]

    @cached_property
    def shared(self) -> Array:
        """A mask of replicates by domains, true where every ranked estimator has an estimate."""
        shared = np.full(self.errors[self.baseline].shape, bool(self.ranked))
        for name in self.ranked:
            shared &= self._given(name)
        return shared

    @property
    def shared_share(self) -> float:
        """The shared estimates, as a share of those that the most complete estimator gives."""
        counts = [self._given(name).sum() for name in self.errors]
        return float(self.shared.sum() / max(*counts, 1))

    def rrmse(self, name: str, cells: Array | None = None) -> Measure:
        """Return the RRMSE of each domain on these cells; by default on those that the estimator is ranked on."""
        with np.errstate(over="ignore", invalid="ignore"):
            return metrics.rrmse(self.errors_on(name, cells), self.truth).by_population(self.populations)

    def domain_rrmse(self, name: str) -> Array:
        """The values of `rrmse`, which the ranking has already worked out."""
        return self._summaries[name][1]

    def errors_on(self, name: str, cells: Array | None = None) -> Array:
        if cells is None and name not in self.ranked:
            return self.errors[name]
        return np.where(self.shared if cells is None else cells, self.errors[name], np.nan)

    @cached_property
    def best(self) -> str | None:
        """The ranked estimator with the lowest mean RRMSE, oracles aside; among equals, the first in the config."""
        values = {name: float(self._means[name].value) for name in self.ranked if name not in self.oracles}
        lowest = min((value for value in values.values() if not np.isnan(value)), default=np.nan)
        limit = lowest * (1 + _ROUNDING) + _NEGLIGIBLE
        return next((name for name, value in values.items() if value <= limit), None)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row and a verdict for each estimator, in order of mean RRMSE, with those that are not ranked last."""
        table = pd.DataFrame([self._row(name) for name in self.errors])
        is_ranked = table["verdict"].isin([TOO_FEW, "no figure"]).eq(False)
        # Those that equal the best take its value, so that rounding error does not order them.
        best_mean = self._means[self.best or self.baseline].value
        level = table["mean_rrmse"].where(table["gap_to_best"] != 0, best_mean)
        order = np.lexsort((level.fillna(np.inf), ~is_ranked))
        table = table.iloc[order].reset_index(drop=True)
        ranks = pd.Series(np.arange(1, len(table) + 1))
        if not is_ranked.all():
            ranks = ranks.astype("Int64").where(ranks <= is_ranked.sum())
        table.insert(0, "rank", ranks)
        return table

    @cached_property
    def twins(self) -> dict[str, str]:
        """The estimators that only repeat an earlier one's numbers, and which one's."""
        twins: dict[str, str] = {}
        for earlier, name in itertools.combinations(self.errors, 2):
            mean = self._means[name].value
            if name not in twins and abs(mean - self._means[earlier].value) <= _SAME * mean:
                errors, earlier_errors = self.errors[name], self.errors[earlier]
                slack = _SAME * np.sqrt(metrics.average(errors**2).value) + _NEGLIGIBLE * np.abs(self.truth)
                is_close = np.abs(errors - earlier_errors) <= slack
                both_missing = np.isnan(errors) & np.isnan(earlier_errors)
                if (is_close | both_missing).all():
                    twins[name] = earlier
        return twins

    @cached_property
    def slight_gaps(self) -> list[str]:
        """The estimators that are worse than the best beyond doubt, and by too little to matter."""
        worse = self.table[self.table["verdict"] == "worse"]
        is_slight = worse["gap_to_best"] < SLIGHT * (worse["mean_rrmse"] - worse["gap_to_best"])
        return list(worse.loc[is_slight, "estimator"])

    def dominant_domain(self, name: str) -> tuple[int, float, float] | None:
        """The domain without which the mean RRMSE would be much lower: its position, its RRMSE, and that mean."""
        values = self.domain_rrmse(name)
        count = np.count_nonzero(np.isfinite(values))
        if count < _FEWEST_DOMAINS or np.isinf(values).any():
            return None
        worst = int(np.nanargmax(values))
        without = (np.nansum(values) - values[worst]) / (count - 1)
        is_dominant = without < (1 - _DOMINANT) * np.nanmean(values) and values[worst] > _LEAST_DOMINANT_RRMSE
        return (worst, float(values[worst]), float(without)) if is_dominant else None

    def remark(self, name: str) -> str:
        remarks = []
        if name in self.twins:
            remarks.append(f"repeats {self.twins[name]}")
        if name in self.slight_gaps:
            remarks.append("gap too small to matter")
        if self.dominant_domain(name):
            remarks.append("one domain dominates")
        return "; ".join(remarks)

    @cached_property
    def _summaries(self) -> dict[str, tuple[Measure, Array]]:
        """Each estimator's mean RRMSE, and its RRMSE in each domain."""
        summaries = {}
        for name in self.errors:
            by_domain = self.rrmse(name)
            summaries[name] = (by_domain.mean(), by_domain.value)
        return summaries

    @cached_property
    def _means(self) -> dict[str, Measure]:
        return {name: mean for name, (mean, _) in self._summaries.items()}

    def _given(self, name: str) -> Array:
        return np.asarray(~np.isnan(self.errors[name]) & (self.truth != 0))

    def _row(self, name: str) -> dict[str, object]:
        """Return the estimator's row of `table`.

        All saw the same samples, so each gap to the best has a paired Monte Carlo error. The best is picked from the
        data, so any pair could have been the one compared: the 5% level is shared among all pairs (Bonferroni). The
        test is on the log of the ratio to the best.
        """
        mean = self._means[name]
        reference = self.best or self.baseline
        errors = self.errors_on(name)
        own, best = mean, self._means[reference]
        if name not in self.ranked:
            both = self._given(name) & self._given(reference)
            own, best = self.rrmse(name, both).mean(), self.rrmse(reference, both).mean()
        gap = own.minus(best)
        log_gap = own.log().minus(best.log())
        pairs = math.comb(len(self.errors), 2)
        is_same = bool(np.abs(gap.value) <= _ROUNDING * best.value + _NEGLIGIBLE)
        is_worse = log_gap.value > critical_value(pairs, self.replicates) * log_gap.mcse
        spread = {}
        if self.populations:  # the real population is like one of them, so what counts is their spread, not their mean
            drawn = max(min(self.populations, self.replicates), 2)
            is_worse = log_gap.value > stdtrit(drawn - 1, 1 - _LEVEL) * log_gap.mcse * np.sqrt(drawn)
            spread = {"gap_spread": 0.0 if is_same else float(gap.mcse * np.sqrt(drawn))}
        if np.isnan(mean.value):
            verdict = "no figure"
        elif name not in self.ranked:
            verdict = TOO_FEW
        elif name == self.best:
            verdict = "best"
        elif name in self.oracles:
            verdict = "oracle"
        else:
            verdict = "worse" if is_worse and not is_same else TIED
        with np.errstate(over="ignore", invalid="ignore"):
            bias = metrics.relative_bias(errors, self.truth).value
            efficiency = metrics.efficiency(errors, self.errors[self.baseline], self.truth).value
        counts = (~np.isnan(errors) & (self.truth != 0)).sum(axis=0)
        return {
            "estimator": name,
            "mean_rrmse": float(mean.value),
            "mcse": float(mean.mcse),
            "gap_to_best": 0.0 if is_same else float(gap.value),
            "gap_mcse": 0.0 if is_same else float(gap.mcse),
            **spread,
            "verdict": verdict,
            "mean_abs_bias": pd.Series(bias).abs().mean(),
            "median_efficiency": pd.Series(efficiency).dropna().median(),
            "replicates": int(counts[counts > 0].min()) if counts.any() else 0,
            "domains": int(np.count_nonzero(counts)),
        }


def critical_value(comparisons: int, replicates: int) -> float:
    """Return the two-sided critical value, in standard errors, for a 5% chance of any false finding."""
    return float(stdtrit(max(replicates - 1, 1), 1 - _LEVEL / 2 / max(comparisons, 1)))
