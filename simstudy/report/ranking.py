"""Estimators in order, compared on the domains and replicates that they share."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from simstudy.base.arrays import Array
from simstudy.report import metrics
from simstudy.report.metrics import Measure

TOO_FEW = "too few estimates"
TIED = "cannot be told from the best"
LEAST_SHARE = 0.9
"""Of the estimates that the most complete estimator gives. One with fewer would shrink what all are judged on."""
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
            return metrics.rrmse(self.errors_on(name, cells), self.truth)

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
    def _means(self) -> dict[str, Measure]:
        return {name: self.rrmse(name).mean() for name in self.errors}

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
            "verdict": verdict,
            "mean_abs_bias": pd.Series(bias).abs().mean(),
            "median_efficiency": pd.Series(efficiency).dropna().median(),
            "replicates": int(counts[counts > 0].min()) if counts.any() else 0,
            "domains": int(np.count_nonzero(counts)),
        }


def critical_value(comparisons: int, replicates: int) -> float:
    """Two-sided, in standard errors, for a 5% chance of any false finding."""
    return float(stdtrit(max(replicates - 1, 1), 1 - _LEVEL / 2 / max(comparisons, 1)))
