"""The quality of the MSE estimates and confidence intervals in a simulation study."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, ratio
from simstudy.base.intervals import published_interval
from simstudy.report.measures import metrics
from simstudy.report.measures.metrics import Measure, average
from simstudy.report.measures.performance import Performance


@dataclass(frozen=True)
class MseQuality:
    """Compares each estimator's MSE estimates and intervals with its actual errors, for one indicator.

    The empirical MSE uses all replicates. The other quantities use only the replicates that have an MSE estimate.
    """

    performance: Performance

    @cached_property
    def estimates(self) -> dict[str, Array]:
        """The MSE estimates as replicates by domains, for each estimator that gives MSEs or its own intervals."""
        study = self.performance.study
        cube = study.cube(self.performance.indicator, "mse") * self._scale**2
        by_name = zip(study.estimator_names, cube, strict=True)
        return {name: mse.copy() for name, mse in by_name if not np.isnan(mse).all() or name in self._interval_rows}

    @property
    def level(self) -> float:
        """The confidence level of the intervals, as a proportion."""
        return self.performance.study.about.report.level / 100

    def empirical(self, name: str) -> Measure:
        """Return an estimator's empirical MSE by domain, with NaN where it is exact, as in a fully sampled domain."""
        mse = average(self.performance.errors[name] ** 2)
        return mse._replace(value=np.where(mse.value > 1e-24 * self.performance.truth**2, mse.value, np.nan))

    def measures(self, name: str) -> dict[str, Measure]:
        """Return the measures of quality of an estimator's MSE estimates and intervals, by domain.

        `rmse_ratio` is the root of the mean estimated MSE over the empirical MSE. `coverage` is in per cent, and
        `relative_width` and `interval_score` are in per cent of the true value. A bootstrap also has `se_ratio`, the
        root of its mean variance over the empirical variance. A negative MSE estimate counts in the mean as it is, and
        gives an interval of zero width.
        """
        if name not in self._measures_cache:
            self._measures_cache[name] = self._compute_measures(name)
        return self._measures_cache[name]

    def interval(self, name: str) -> Array:
        """Return an estimator's `limits` minus the true values, on the scale of its errors."""
        estimates = self._point_estimates[self.performance.study.estimator_names.index(name)]
        return np.asarray(self.performance.errors[name] + (self.limits(name) - estimates) * self._scale)

    def limits(self, name: str) -> Array:
        """Return the confidence limits that `estimate` would publish for an estimator, or NaN where it has none.

        The array's shape is (2, replicates, domains), with the lower limits first.
        """
        study, indicator = self.performance.study, self.performance.indicator
        estimates = self._point_estimates[study.estimator_names.index(name)]
        estimator_limits = None
        if name in self._interval_rows:
            estimator_limits = np.array(
                [self._to_replicates_by_domains(self._interval_rows[name], end) for end in ("lower", "upper")]
            )
        mse = self.estimates.get(name, np.full(estimates.shape, np.nan)) / self._scale**2
        return np.asarray(published_interval(estimates, mse, estimator_limits, study.is_rate(indicator), self.level))

    def width(self, name: str) -> Measure:
        """Return the mean length of an estimator's intervals by domain, in the units of the estimates.

        Only the replicates in which the domain has an interval count.
        """
        lower, upper = self.limits(name)
        return average(upper - lower)

    def share_with_interval(self, name: str) -> float:
        """Return the share of an estimator's estimates that have an interval, in the replicates that ask for one."""
        mse = next(item.mse for item in self.performance.study.about.estimators if item.name == name)
        asked = slice((mse or {}).get("replicates"))
        has_estimate = ~np.isnan(self.performance.errors[name][asked])
        return float((has_estimate & ~np.isnan(self.interval(name)[0][asked])).sum() / max(has_estimate.sum(), 1))

    def _compute_measures(self, name: str) -> dict[str, Measure]:
        errors, mse = self.performance.errors[name], self.estimates[name]
        lower, upper = self.interval(name)
        is_exact = np.isnan(self.empirical(name).value)
        covers = np.where(np.isnan(lower + upper) | is_exact, np.nan, 100.0 * ((lower <= 0) & (upper >= 0)))
        percent = metrics.percent_factors(self.performance.truth)
        measures = {
            "rmse_ratio": average(mse).over(self.empirical(name)).root(),
            "coverage": average(covers),
            "relative_width": average((upper - lower) * percent),
            "interval_score": average(metrics.interval_score(lower, upper, self.level) * percent),
        }
        if stages := self.bootstrap(name, "variance"):
            variance = average((errors - average(errors).value) ** 2)
            variance = variance._replace(value=np.where(is_exact, np.nan, variance.value))
            measures["se_ratio"] = average(stages[max(stages)]).over(variance).root()
        return measures

    def bootstrap(self, name: str, column: str) -> dict[int, Array]:
        """Return an estimator's bootstrap `bias` or `variance` as replicates by domains, keyed by the number of draws.

        The result is empty if the estimator has no bootstrap.
        """
        scale = self._scale ** (2 if column == "variance" else 1)
        groups = self._bootstrap_rows[name].groupby("draws") if name in self._bootstrap_rows else ()
        return {int(str(draws)): self._to_replicates_by_domains(rows, column) * scale for draws, rows in groups}

    def relative(self, name: str, column: str) -> dict[int, pd.DataFrame]:
        """Return an estimator's estimated `mse`, `variance` or `bias` on a relative scale, by the number of draws.

        The MSE and the variance are divided by their empirical values, and the bias is in per cent of the true value.
        Each table is replicates by domains. An MSE that is not from a bootstrap has the key 0.
        """
        errors, truth = self.performance.errors[name], self.performance.truth
        if column == "mse":
            variances, biases = self.bootstrap(name, "variance"), self.bootstrap(name, "bias")
            stages = {draws: variances[draws] + biases[draws] ** 2 for draws in variances}
            stages[max(stages, default=0)] = self.estimates[name]
        else:
            stages = self.bootstrap(name, column)
        empirical = self.empirical(name).value
        denominators = {
            "mse": empirical,
            "variance": empirical - average(errors).value ** 2,
            "bias": np.abs(truth) / 100,
        }
        denominator = denominators[column]
        domains = self.performance.study.domains["domain"].tolist()
        return {
            draws: pd.DataFrame(ratio(values, denominator, np.nan), columns=domains) for draws, values in stages.items()
        }

    @cached_property
    def by_domain(self) -> pd.DataFrame:
        """A table of the empirical and the mean estimated MSE, `measures` and `width`, by estimator and domain."""
        rows = []
        for name, mse in self.estimates.items():
            columns = {
                "estimator": name,
                "domain": self.performance.study.domains["domain"],
                "indicator": self.performance.indicator,
                "replicates": (~np.isnan(self.interval(name)[0])).sum(axis=0),
                "negative": (mse < 0).sum(axis=0),
                "empirical_mse": average(self.performance.errors[name] ** 2).value,
                "estimated_mse": average(mse).value,
            }
            for key, measure in self.measures(name).items():
                columns |= {key: measure.value, f"{key}_mcse": measure.mcse}
            rows.append(pd.DataFrame(columns | {"width": self.width(name).value}))
        return pd.concat(rows, ignore_index=True)

    def summary(self) -> pd.DataFrame:
        """Tabulate each estimator's MSE method with its `measures` and its `width`, averaged over the domains."""
        methods = {
            estimator.name: estimator.mse["method"]
            for estimator in self.performance.study.about.estimators
            if estimator.mse
        }
        rows = []
        for name, mse in self.estimates.items():
            row = {"estimator": name, "method": methods.get(name, "its own")}
            for key, measure in self.measures(name).items():
                row |= {key: float(measure.mean().value), f"{key}_mcse": float(measure.mean().mcse)}
            replicates = int((~np.isnan(self.interval(name)[0])).any(axis=1).sum())
            width = float(self.width(name).mean().value)
            rows.append(row | {"negative": int((mse < 0).sum()), "replicates": replicates, "width": width})
        return pd.DataFrame(rows)

    @cached_property
    def _measures_cache(self) -> dict[str, dict[str, Measure]]:
        return {}

    @cached_property
    def _point_estimates(self) -> Array:
        """The estimates of the indicator, as estimators by replicates by domains."""
        return self.performance.study.cube(self.performance.indicator)

    @cached_property
    def _scale(self) -> Array | float:
        """The factors that bring each pseudo-population's errors to a common scale, or 1 in other studies."""
        return self.performance.study.scale(self.performance.indicator)

    @cached_property
    def _bootstrap_rows(self) -> dict[Hashable, pd.DataFrame]:
        return self._rows_by_estimator("bootstrap")

    @cached_property
    def _interval_rows(self) -> dict[Hashable, pd.DataFrame]:
        return self._rows_by_estimator("intervals")

    def _rows_by_estimator(self, dataset: str) -> dict[Hashable, pd.DataFrame]:
        """Read this indicator's rows of a stored dataset, drop those without a value, and group them by estimator."""
        rows = self.performance.study.dataset(dataset, as_categories=True)
        rows = rows[rows["indicator"] == self.performance.indicator].dropna(subset=rows.columns[-1])
        return dict(iter(rows.groupby("estimator", observed=True)))

    def _to_replicates_by_domains(self, rows: pd.DataFrame, column: str) -> Array:
        """Arrange one column of stored rows as an array of replicates by domains, with NaN where there is no row."""
        study = self.performance.study
        values = np.full((study.is_done.shape[1], len(study.domains)), np.nan)
        domains = pd.Index(study.domains["domain"]).get_indexer(pd.Index(rows["domain"]))
        values[rows["replicate"] - 1, domains] = rows[column]
        return values
