"""The performance of each estimator for one indicator, by domain and summarised over the domains."""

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
_MAX_SHARE_AMONG_FEW, _MAX_SHARE_AMONG_MANY = 0.95, 0.5
"""The largest ordinary share of a domain's squared error in its two worst replicates, with few and with many.

Normal errors give up to 0.9 with few replicates, and about 0.25 with many.
"""
_NEGLIGIBLE_RRMSE = 1e-6
"""An RRMSE (%) below this is rounding error."""
_MIN_COMPLETE_SHARE = 0.9
_MEDIAN_DRAWS = 400
"""The number of random draws behind the Monte Carlo error of a median."""


@dataclass(frozen=True)
class Performance:
    """The bias, standard error, RRMSE and efficiency of every estimator in a stored study, for one indicator."""

    study: StoredStudy
    indicator: str

    @property
    def subject(self) -> str:
        """The indicator's name, with the variable and the breakdown if the study has several."""
        return subject(self.indicator, **self.study.labels)

    @cached_property
    def truth(self) -> Array:
        """The true value of the indicator in each domain."""
        return self.study.truth_of(self.indicator)

    @cached_property
    def errors(self) -> dict[str, Array]:
        """Each estimator's errors (estimate minus true value), as replicates by domains."""
        return dict(zip(self.study.estimator_names, self.study.errors(self.indicator), strict=True))

    def measures(self, name: str) -> dict[str, Measure]:
        """Return an estimator's relative and absolute performance measures in each domain, by their column names."""
        measures = _relative_measures(self.errors[name], self.errors[self.study.about.baseline], self.truth)
        with np.errstate(over="ignore", invalid="ignore"):
            measures |= metrics.absolute(self.errors[name])
        return {key: measure.by_population(self.study.population_count) for key, measure in measures.items()}

    @cached_property
    def _table_and_means(self) -> tuple[pd.DataFrame, dict[str, dict[str, Measure]]]:
        """The table `by_domain`, and each estimator's means of its measures over the domains.

        They are computed in one pass, because the influences by domain take too much memory to keep.
        """
        rows = []
        means = {}
        for name, errors in self.errors.items():
            measures = self.measures(name)
            rows.append(self._measure_rows(name, self.study.domains["domain"], errors, self.truth, measures))
            measures["abs_relative_bias"] = measures["relative_bias"].absolute()
            measures["abs_bias"] = measures["bias"].absolute()
            means[name] = {key: measure.mean() for key, measure in measures.items()}
        table = pd.concat(rows, ignore_index=True)
        if (user_measures := self.study.own_measures) is not None:
            table = table.merge(user_measures, how="left", on=["estimator", "indicator", "domain"])
        return table.assign(**self.study.labels), means

    @property
    def by_domain(self) -> pd.DataFrame:
        """A table of every measure and its Monte Carlo error, with a row for each estimator and domain."""
        return self._table_and_means[0]

    def mean(self, name: str, measure: str = "rrmse") -> Measure:
        """Return the mean over the domains of one measure of the estimator `name`."""
        return self._table_and_means[1][name][measure]

    def wide(self, column: str) -> pd.DataFrame:
        """Return one column of `by_domain` as a table of estimators by domains."""
        values = self.by_domain[column].to_numpy().reshape(len(self.errors), -1)
        return pd.DataFrame(values, list(self.errors), self.study.domains["domain"].tolist())

    def median_mcse(self, name: str, measure: str) -> float:
        """Return the Monte Carlo standard error of the median of a measure over the domains.

        It is simulated by putting random normal weights on the replicates' influences.
        """
        by_domain = self.measures(name)[measure]
        known = ~np.isnan(by_domain.value)
        weights = np.random.default_rng(0).standard_normal((_MEDIAN_DRAWS, len(by_domain.influence)))
        return float(np.median(by_domain.value[known] + weights @ by_domain.influence[:, known], axis=1).std())

    def overall(self) -> pd.DataFrame:
        """Tabulate each estimator's relative measures for the sum over all domains.

        Only the replicates in which the estimator has an estimate for every domain are used.
        """
        truth = self.truth.sum(keepdims=True)
        sums = {name: self.summed_errors(name) for name in self.errors}
        baseline = sums[self.study.about.baseline]
        rows = [
            self._measure_rows(name, ["all"], errors, truth, _relative_measures(errors, baseline, truth))
            for name, errors in sums.items()
        ]
        return pd.concat(rows, ignore_index=True).drop(columns=["domain", "indicator"])

    def summed_errors(self, name: str, multiples: Array | float = 1.0) -> Array:
        """Return the error of an estimator's sum over the domains in each replicate, with shape (replicates, 1).

        Each domain is multiplied by its value in `multiples`. The sum is NaN in a replicate that lacks any estimate,
        and in every replicate if more than a tenth of those with any estimate do, because the complete ones may then be
        untypical.
        """
        errors = self.errors[name]
        counts = np.broadcast_to(multiples, self.truth.shape)
        sums = (counts * errors)[:, (counts != 0) & ~np.isnan(self.truth)].sum(axis=1, keepdims=True)
        has_any = ~np.isnan(errors).all(axis=1)
        is_typical = np.count_nonzero(~np.isnan(sums)) >= _MIN_COMPLETE_SHARE * np.count_nonzero(has_any)
        return np.asarray(sums if is_typical else np.full_like(sums, np.nan))

    def summary(self, measure: str) -> pd.DataFrame:
        """Tabulate each estimator's range, quartiles and mean of one measure over the domains.

        The layout is that of Bocci and Smith's Tables 4 to 6.
        """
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
            "replicates": self._min_replicates,
        }
        return pd.DataFrame(columns).rename_axis("estimator").reset_index()

    def absolute_summary(self) -> pd.DataFrame:
        """Tabulate the means over the domains of the bias, absolute bias, MSE and RMSE, in the response's units."""
        rows = []
        for name in self.ranking["estimator"]:
            row: dict[str, object] = {"estimator": name}
            for key in ("bias", "abs_bias", "mse", "rmse"):
                mean = self.mean(name, key)
                row |= {key: float(mean.value), f"{key}_mcse": float(mean.mcse)}
            rows.append(row)
        return pd.DataFrame(rows)

    def by_sampling(self) -> pd.DataFrame:
        """Tabulate each estimator's performance separately for the sampled and the unsampled domains.

        A domain that is sampled in only some replicates counts in both groups, each time with the relevant replicates.
        """
        rows = []
        for title, cells in (("sampled", self.study.is_sampled), ("unsampled", ~self.study.is_sampled)):
            for name in self.ranking["estimator"]:
                errors = np.where(cells, self.errors[name], np.nan)
                with np.errstate(over="ignore", invalid="ignore"):
                    rrmse = metrics.rrmse(errors, self.truth).by_population(self.study.population_count)
                    mse = metrics.absolute(errors)["mse"]
                if count := np.count_nonzero(~np.isnan(mse.value)):
                    summaries = {
                        "mean_rrmse": float(rrmse.mean().value),
                        "mcse": float(rrmse.mean().mcse),
                        "median_rrmse": pd.Series(rrmse.value).median(),
                        "mean_abs_bias": float(metrics.relative_bias(errors, self.truth).absolute().mean().value),
                        "mean_mse": float(mse.mean().value),
                    }
                    rows.append({"domains": title, "estimator": name, "count": count, **summaries})
        return pd.DataFrame(rows)

    @cached_property
    def comparison(self) -> Ranking:
        """The `Ranking` that orders the estimators and tests each against the best."""
        study = self.study
        oracles = frozenset(study.about.oracles)
        return Ranking(
            self.errors,
            self.truth,
            study.about.baseline,
            oracles,
            study.replicates,
            study.population_count,
            self._has_one_sample,
        )

    @property
    def _has_one_sample(self) -> bool:
        """Whether all the replicates had the same data, by the design or because no error differs between them."""
        config = self.study.about.config
        design = config.get("design", {})
        if self.study.replicates < 2 or (
            design.get("fixed") and not (design.get("nonresponse") or self.study.about.redraw)
        ):
            return True
        repeated = [errors for errors in self.errors.values() if (np.isfinite(errors).sum(axis=0) > 1).any()]
        return bool(repeated) and not any(
            (np.fmax.reduce(errors) > np.fmin.reduce(errors)).any() for errors in repeated
        )

    @cached_property
    def has_truth_near_zero(self) -> bool:
        """Whether some domain's true value changes sign between replicates, and varies by more than its mean."""
        if not self.study.about.redraw:
            return False
        truths = pd.DataFrame(self.study.truth_by_replicate(self.indicator))
        return bool(((truths.mean().abs() < truths.std()) & (truths < 0).any()).any())

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """The table that ranks the estimators, with remarks and the relative bias of the grand total.

        That bias is shown because it is the price that a robust estimator pays for its precision.
        """
        table = self.comparison.table.copy()
        biases = [self.grand_total_bias(name) for name in table["estimator"]]
        if all(biases):
            table["grand_total_bias"] = [float(bias.value[0]) for bias in biases if bias]
        return table.assign(remark=table["estimator"].map(self.comparison.remark))

    def grand_total_bias(self, name: str) -> Measure | None:
        """Return the relative bias of an estimator's grand total, or None for an indicator that does not add up."""
        is_plain_mean = self.indicator == "mean" and not self.study.about.has_population_weights
        if not (self.indicator == "total" or is_plain_mean):
            return None
        multiples = self.study.domains["population_size"].to_numpy() if is_plain_mean else 1.0
        bias = metrics.relative_bias(self.summed_errors(name, multiples), (multiples * self.truth).sum(keepdims=True))
        return bias.by_population(self.study.population_count)

    def worst_domains(self) -> pd.DataFrame:
        """Tabulate the domain with the highest RRMSE for each estimator, with its sizes and its relative bias."""
        rows = self.by_domain.dropna(subset="rrmse").sort_values("rrmse", kind="stable").groupby("estimator").tail(1)
        rows = rows.merge(self.study.domains, on="domain").round({"sample_size": 0})
        rows = rows.astype({"sample_size": int if rows["sample_size"].notna().all() else float})
        return rows[["estimator", "domain", "population_size", "sample_size", "relative_bias", "rrmse", "rrmse_mcse"]]

    def wild_replicates(self) -> pd.DataFrame:
        """Tabulate the estimators for which two replicates make up most of the squared error in some domain.

        Each row gives the number of such domains, the worst of them, its most extreme replicate, and the two
        replicates' share in per cent.
        """
        rows = []
        for name, errors in self.errors.items():
            squares = np.nan_to_num(errors**2)
            counts = (~np.isnan(errors)).sum(axis=0)
            if len(squares) < _FEW_REPLICATES:
                continue
            share = ratio(np.partition(squares, -2, axis=0)[-2:].sum(axis=0), squares.sum(axis=0))
            limit = np.where(counts >= _MANY_REPLICATES, _MAX_SHARE_AMONG_MANY, _MAX_SHARE_AMONG_FEW)
            is_dominated = (
                (share > limit) & (counts >= _FEW_REPLICATES) & (self.wide("rrmse").loc[name] > _NEGLIGIBLE_RRMSE)
            )
            if is_dominated.any():
                worst = int(np.where(is_dominated, share, 0).argmax())
                domain_and_replicate = (self.study.domains["domain"].iloc[worst], int(squares[:, worst].argmax()) + 1)
                rows.append((name, int(is_dominated.sum()), *domain_and_replicate, 100 * share[worst]))
        return pd.DataFrame(rows, columns=["estimator", "domains", "worst_domain", "wildest_replicate", "share_of_two"])

    @cached_property
    def _min_replicates(self) -> "pd.Series[int]":
        """Each estimator's smallest number of replicates in any domain, ignoring domains in which it has none."""
        counts = self.wide("replicates")
        return counts.where(counts > 0).min(axis=1).fillna(0).astype(int)

    def _measure_rows(
        self, name: str, domains: object, errors: Array, truth: Array, measures: dict[str, Measure]
    ) -> pd.DataFrame:
        """Tabulate one estimator's `measures` and their Monte Carlo errors, with a row for each of `domains`."""
        columns = {"estimator": name, "domain": domains, "indicator": self.indicator, "truth": truth}
        columns["replicates"] = (~np.isnan(errors)).sum(axis=0)
        for key, measure in measures.items():
            columns |= {key: measure.value, f"{key}_mcse": measure.mcse}
        return pd.DataFrame(columns)


def subject(indicator: str, variable: str = "", breakdown: str = "") -> str:
    """Name an indicator with its variable and breakdown, if it has them, as in "total of sales by region"."""
    if not variable:
        return indicator
    if indicator == "ratio":
        return f"ratio {variable} by {breakdown}"
    return f"{indicator} of {variable} by {breakdown}"


def _relative_measures(errors: Array, baseline: Array, truth: Array) -> dict[str, Measure]:
    """Return the relative bias, relative standard error, RRMSE and efficiency against `baseline`, by domain."""
    with np.errstate(over="ignore", invalid="ignore"):
        return {
            "relative_bias": metrics.relative_bias(errors, truth),
            "relative_se": metrics.relative_se(errors, truth),
            "rrmse": metrics.rrmse(errors, truth),
            "efficiency": metrics.efficiency(errors, baseline, truth),
        }
