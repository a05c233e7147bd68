"""Estimators in order, compared on the domains and replicates that they share."""

import itertools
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
"""Of the estimates that the most complete estimator gives. One with fewer would shrink what all are judged on."""
SLIGHT = 0.02
"""A gap under this share of the best mean RRMSE would not change anyone's choice."""
_DOMINANT = 0.25
"""By how much the mean RRMSE must fall without its worst domain."""
_SAME = 1e-4
"""Errors that differ by less than this share of their size are one estimator's."""
_LEVEL = 0.05
_ROUNDING = 1e-7
"""Relative differences below this are two routes to one number."""


@dataclass(frozen=True)
class Ranking:
    errors: Mapping[str, Array]
    """Replicates by domains."""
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
        return {name: count / max(*counts.values(), 1) for name, count in counts.items()}

    @cached_property
    def ranked(self) -> list[str]:
        return [name for name, share in self.shares.items() if share >= LEAST_SHARE]

    @cached_property
    def shared(self) -> Array:
        """Replicates by domains: where every ranked estimator has an estimate."""
        shared = np.full(self.errors[self.baseline].shape, bool(self.ranked))
        for name in self.ranked:
            shared &= self._given(name)
        return shared

    @property
    def shared_share(self) -> float:
        """Of the estimates that the most complete estimator gives."""
        return float(self.shared.sum() / max(*(self._given(name).sum() for name in self.errors), 1))

    def rrmse(self, name: str, cells: Array | None = None) -> Measure:
        """By domain, on these cells; by default on those that it is ranked on."""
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
        """Among equals, the first in the config."""
        values = {name: float(self._means[name].value) for name in self.ranked if name not in self.oracles}
        lowest = min((value for value in values.values() if not np.isnan(value)), default=np.nan)
        return next((name for name, value in values.items() if value <= lowest * (1 + _ROUNDING) + 1e-12), None)

    @cached_property
    def table(self) -> pd.DataFrame:
        """By mean RRMSE, with the estimators that cannot be told from the best; then those that are not ranked."""
        table = pd.DataFrame([self._row(name) for name in self.errors])
        is_ranked = table["verdict"].isin([TOO_FEW, "no figure"]).eq(False)
        level = table["mean_rrmse"].where(table["gap_to_best"] != 0, self._means[self.best or self.baseline].value)
        order = np.lexsort((level.fillna(np.inf), ~is_ranked))
        table, ranks = table.iloc[order].reset_index(drop=True), pd.Series(np.arange(1, len(table) + 1))
        table.insert(0, "rank", ranks if is_ranked.all() else ranks.astype("Int64").where(ranks <= is_ranked.sum()))
        return table

    @cached_property
    def twins(self) -> dict[str, str]:
        """The estimators that only repeat an earlier one's numbers, and which one's."""
        twins: dict[str, str] = {}
        for earlier, name in itertools.combinations(self.errors, 2):
            mean, errors = self._means[name].value, self.errors[name]
            if name not in twins and abs(mean - self._means[earlier].value) <= _SAME * mean:
                slack = _SAME * np.sqrt(metrics.average(errors**2).value) + 1e-12 * np.abs(self.truth)
                is_same = (np.abs(errors - self.errors[earlier]) <= slack) | np.isnan(errors) & np.isnan(
                    self.errors[earlier]
                )
                if is_same.all():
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
        if (count := np.count_nonzero(np.isfinite(values))) < 3 or np.isinf(values).any():
            return None
        worst = int(np.nanargmax(values))
        without = (np.nansum(values) - values[worst]) / (count - 1)
        is_dominant = without < (1 - _DOMINANT) * np.nanmean(values) and values[worst] > 1e-6
        return (worst, float(values[worst]), float(without)) if is_dominant else None

    def remark(self, name: str) -> str:
        remarks = [f"repeats {self.twins[name]}"] if name in self.twins else []
        remarks += ["gap too small to matter"] * (name in self.slight_gaps)
        return "; ".join(remarks + ["one domain dominates"] * bool(self.dominant_domain(name)))

    @cached_property
    def _summaries(self) -> dict[str, tuple[Measure, Array]]:
        """The mean RRMSE, and its value in each domain."""
        return {name: ((by_domain := self.rrmse(name)).mean(), by_domain.value) for name in self.errors}

    @cached_property
    def _means(self) -> dict[str, Measure]:
        return {name: mean for name, (mean, _) in self._summaries.items()}

    def _given(self, name: str) -> Array:
        return np.asarray(~np.isnan(self.errors[name]) & (self.truth != 0))

    def _row(self, name: str) -> dict[str, object]:
        """All saw the same samples, so each gap to the best has a paired Monte Carlo error.

        The best is picked from the data, so any pair could have been the one compared: the 5% level is shared among all
        pairs (Bonferroni). The test is on the log of the ratio to the best.
        """
        mean, reference, errors = self._means[name], self.best or self.baseline, self.errors_on(name)
        own, best = mean, self._means[reference]
        if name not in self.ranked:
            both = self._given(name) & self._given(reference)
            own, best = self.rrmse(name, both).mean(), self.rrmse(reference, both).mean()
        gap, log_gap, count = own.minus(best), own.log().minus(best.log()), len(self.errors)
        is_same = bool(np.abs(gap.value) <= _ROUNDING * best.value + 1e-12)
        is_worse = log_gap.value > critical_value(count * (count - 1) // 2, self.replicates) * log_gap.mcse
        spread = {}
        if self.populations:  # the real population is like one of them, so what counts is their spread, not their mean
            drawn = max(min(self.populations, self.replicates), 2)
            is_worse = log_gap.value > stdtrit(drawn - 1, 1 - _LEVEL) * log_gap.mcse * np.sqrt(drawn)
            spread = {"gap_spread": 0.0 if is_same else float(gap.mcse * np.sqrt(drawn))}
        if np.isnan(mean.value):
            verdict = "no figure"
        elif name not in self.ranked:
            verdict = TOO_FEW
        elif name in self.oracles or name == self.best:
            verdict = "best" if name == self.best else "oracle"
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
    """Two-sided, in standard errors, for a 5% chance of any false finding."""
    return float(stdtrit(max(replicates - 1, 1), 1 - _LEVEL / 2 / max(comparisons, 1)))
