"""How each estimator did for one indicator, by domain and in summary."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, ratio
from simstudy.report.measures import metrics
from simstudy.report.measures.metrics import Measure
from simstudy.report.measures.ranking import Ranking
from simstudy.store.reader import StoredStudy

_FEW_REPLICATES, _MANY_REPLICATES = 10, 50
_WILD_AMONG_FEW, _WILD_AMONG_MANY = 0.95, 0.5
"""The share of the squared error that two replicates may have. Normal errors give up to 0.9, and about 0.25."""
_EXACT = 1e-6
"""An RRMSE (%) below this is rounding error."""
_MEDIAN_DRAWS = 400


@dataclass(frozen=True)
class Performance:
    study: StoredStudy
    indicator: str

    @property
    def subject(self) -> str:
        """What its figures are of, in words."""
        return subject(self.indicator, **self.study.labels)

    @cached_property
    def truth(self) -> Array:
        return self.study.truth_of(self.indicator)

    @cached_property
    def errors(self) -> dict[str, Array]:
        """Estimate minus truth, replicates by domains."""
        return dict(zip(self.study.estimator_names, self.study.errors(self.indicator), strict=True))

    def measures(self, name: str) -> dict[str, Measure]:
        measures = _measures(self.errors[name], self.errors[self.study.about.baseline], self.truth)
        with np.errstate(over="ignore", invalid="ignore"):
            measures |= metrics.absolute(self.errors[name])
        return {key: measure.by_population(self.study.population_count) for key, measure in measures.items()}

    @cached_property
    def _computed(self) -> tuple[pd.DataFrame, dict[str, dict[str, Measure]]]:
        """The table by domain and the means, in one pass because the influences by domain are too large to keep."""
        rows = []
        means = {}
        for name, errors in self.errors.items():
            measures = self.measures(name)
            rows.append(self._rows(name, self.study.domains["domain"], errors, self.truth, measures))
            measures["abs_relative_bias"] = measures["relative_bias"].absolute()
            measures["abs_bias"] = measures["bias"].absolute()
            means[name] = {key: measure.mean() for key, measure in measures.items()}
        table = pd.concat(rows, ignore_index=True)
        if (own := self.study.own_measures) is not None:
            table = table.merge(own, how="left", on=["estimator", "indicator", "domain"])
        return table.assign(**self.study.labels), means

    @property
    def by_domain(self) -> pd.DataFrame:
        return self._computed[0]

    def mean(self, name: str, measure: str = "rrmse") -> Measure:
        """A measure's mean over the domains."""
        return self._computed[1][name][measure]

    def wide(self, column: str) -> pd.DataFrame:
        """One column of `by_domain`, as estimators by domains."""
        values = self.by_domain[column].to_numpy().reshape(len(self.errors), -1)
        return pd.DataFrame(values, list(self.errors), self.study.domains["domain"].tolist())

    def median_mcse(self, name: str, measure: str) -> float:
        """The MCSE of the median over the domains, from random normal weights on the replicates' influences."""
        by_domain = self.measures(name)[measure]
        known = ~np.isnan(by_domain.value)
        weights = np.random.default_rng(0).standard_normal((_MEDIAN_DRAWS, len(by_domain.influence)))
        return float(np.median(by_domain.value[known] + weights @ by_domain.influence[:, known], axis=1).std())

    def overall(self) -> pd.DataFrame:
        """The measures of the sum over all domains. A domain without an estimate adds nothing, as in HT's total."""
        truth = self.truth.sum(keepdims=True)
        sums = {name: self.summed_errors(name) for name in self.errors}
        baseline = sums[self.study.about.baseline]
        rows = [
            self._rows(name, ["all"], errors, truth, _measures(errors, baseline, truth))
            for name, errors in sums.items()
        ]
        return pd.concat(rows, ignore_index=True).drop(columns=["domain", "indicator"])

    def summed_errors(self, name: str, multiples: Array | float = 1.0) -> Array:
        errors = self.errors[name]
        sums = np.nansum(multiples * (errors + self.truth), axis=1, keepdims=True) - (multiples * self.truth).sum()
        return np.where(np.isnan(errors).all(axis=1, keepdims=True), np.nan, sums)

    def summary(self, measure: str) -> pd.DataFrame:
        """The distribution over domains, as in Bocci and Smith's Tables 4 to 6."""
        table = self.wide(measure)
        columns = {
            "min": table.min(axis=1),
            "q1": table.quantile(0.25, axis=1),
            "median": table.median(axis=1),
            "mean": table.mean(axis=1),
            "q3": table.quantile(0.75, axis=1),
            "max": table.max(axis=1),
            **({"mean_abs": table.abs().mean(axis=1)} if measure == "relative_bias" else {}),
            "mean_mcse": [float(self.mean(name, measure).mcse) for name in self.errors],
            "replicates": self._replicates,
        }
        return pd.DataFrame(columns).rename_axis("estimator").reset_index()

    def absolute_summary(self) -> pd.DataFrame:
        """The means over the domains, in the response's own units."""
        rows = []
        for name in self.ranking["estimator"]:
            row: dict[str, object] = {"estimator": name}
            for key in ("bias", "abs_bias", "mse", "rmse"):
                mean = self.mean(name, key)
                row |= {key: float(mean.value), f"{key}_mcse": float(mean.mcse)}
            rows.append(row)
        return pd.DataFrame(rows)

    def by_sampling(self) -> pd.DataFrame:
        """The domains with a sample, apart from those without. One that is now this and now that counts in both."""
        rows = []
        for title, cells in (("sampled", self.study.is_sampled), ("unsampled", ~self.study.is_sampled)):
            for name in self.ranking["estimator"]:
                errors = np.where(cells, self.errors[name], np.nan)
                with np.errstate(over="ignore", invalid="ignore"):
                    rrmse = metrics.rrmse(errors, self.truth).by_population(self.study.population_count)
                    mse = metrics.absolute(errors)["mse"]
                if count := np.count_nonzero(~np.isnan(mse.value)):
                    figures = {
                        "mean_rrmse": float(rrmse.mean().value),
                        "mcse": float(rrmse.mean().mcse),
                        "median_rrmse": pd.Series(rrmse.value).median(),
                        "mean_abs_bias": float(metrics.relative_bias(errors, self.truth).absolute().mean().value),
                        "mean_mse": float(mse.mean().value),
                    }
                    rows.append({"domains": title, "estimator": name, "count": count, **figures})
        return pd.DataFrame(rows)

    @cached_property
    def comparison(self) -> Ranking:
        study = self.study
        oracles = frozenset(study.about.oracles)
        return Ranking(self.errors, self.truth, study.about.baseline, oracles, study.replicates, study.population_count)

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """The ranking, with the bias of the grand total, by which a robust estimator pays for its precision."""
        table = self.comparison.table.copy()
        biases = [self.grand_total_bias(name) for name in table["estimator"]]
        if all(biases):
            table["grand_total_bias"] = [float(bias.value[0]) for bias in biases if bias]
        return table.assign(remark=table["estimator"].map(self.comparison.remark))

    def grand_total_bias(self, name: str) -> Measure | None:
        """The relative bias of the sum over the domains; None for an indicator that does not add up."""
        is_plain_mean = self.indicator == "mean" and not self.study.about.has_population_weights
        if not (self.indicator == "total" or is_plain_mean):
            return None
        multiples = self.study.domains["population_size"].to_numpy() if is_plain_mean else 1.0
        return metrics.relative_bias(self.summed_errors(name, multiples), (multiples * self.truth).sum(keepdims=True))

    def worst_domains(self) -> pd.DataFrame:
        rows = self.by_domain.dropna(subset="rrmse").sort_values("rrmse", kind="stable").groupby("estimator").tail(1)
        rows = rows.merge(self.study.domains, on="domain").round({"sample_size": 0}).astype({"sample_size": int})
        return rows[["estimator", "domain", "population_size", "sample_size", "relative_bias", "rrmse", "rrmse_mcse"]]

    def wild_replicates(self) -> pd.DataFrame:
        """Estimators with domains where two replicates make up most of the squared error."""
        rows = []
        for name, errors in self.errors.items():
            squares = np.nan_to_num(errors**2)
            counts = (~np.isnan(errors)).sum(axis=0)
            if len(squares) < _FEW_REPLICATES:
                continue
            share = ratio(np.partition(squares, -2, axis=0)[-2:].sum(axis=0), squares.sum(axis=0))
            limit = np.where(counts >= _MANY_REPLICATES, _WILD_AMONG_MANY, _WILD_AMONG_FEW)
            is_wild = (share > limit) & (counts >= _FEW_REPLICATES) & (self.wide("rrmse").loc[name] > _EXACT)
            if is_wild.any():
                worst = int(np.where(is_wild, share, 0).argmax())
                where = (self.study.domains["domain"].iloc[worst], int(squares[:, worst].argmax()) + 1)
                rows.append((name, int(is_wild.sum()), *where, 100 * share[worst]))
        return pd.DataFrame(rows, columns=["estimator", "domains", "worst_domain", "wildest_replicate", "share_of_two"])

    @cached_property
    def _replicates(self) -> "pd.Series[int]":
        """Each estimator's replicates in the domain with fewest, among those that have any."""
        counts = self.wide("replicates")
        return counts.where(counts > 0).min(axis=1).fillna(0).astype(int)

    def _rows(
        self, name: str, domains: object, errors: Array, truth: Array, measures: dict[str, Measure]
    ) -> pd.DataFrame:
        columns = {"estimator": name, "domain": domains, "indicator": self.indicator, "truth": truth}
        columns["replicates"] = (~np.isnan(errors)).sum(axis=0)
        for key, measure in measures.items():
            columns |= {key: measure.value, f"{key}_mcse": measure.mcse}
        return pd.DataFrame(columns)


def subject(indicator: str, variable: str = "", breakdown: str = "") -> str:
    if not variable:
        return indicator
    return (
        f"{indicator} {variable} by {breakdown}"
        if indicator == "ratio"
        else f"{indicator} of {variable} by {breakdown}"
    )


def _measures(errors: Array, baseline: Array, truth: Array) -> dict[str, Measure]:
    with np.errstate(over="ignore", invalid="ignore"):
        return {
            "relative_bias": metrics.relative_bias(errors, truth),
            "relative_se": metrics.relative_se(errors, truth),
            "rrmse": metrics.rrmse(errors, truth),
            "efficiency": metrics.efficiency(errors, baseline, truth),
        }
