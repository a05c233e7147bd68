"""How good each MSE estimator is, for one indicator."""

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
    """The empirical MSE rests on all replicates; the rest on those that have an MSE estimate."""

    performance: Performance

    @cached_property
    def estimates(self) -> dict[str, Array]:
        """The MSE estimates as replicates by domains, for the estimators that have any, or intervals of their own."""
        study = self.performance.study
        cube = study.cube(self.performance.indicator, "mse") * self._scale**2
        by_name = zip(study.estimator_names, cube, strict=True)
        return {name: mse.copy() for name, mse in by_name if not np.isnan(mse).all() or name in self._intervals}

    @property
    def level(self) -> float:
        return self.performance.study.about.report.level / 100

    def empirical(self, name: str) -> Measure:
        """The empirical MSE; NaN where the estimator is exact, as in a fully sampled domain."""
        mse = average(self.performance.errors[name] ** 2)
        return mse._replace(value=np.where(mse.value > 1e-24 * self.performance.truth**2, mse.value, np.nan))

    def measures(self, name: str) -> dict[str, Measure]:
        """A negative estimate counts in the mean as it is, and gives an interval of no width."""
        if name not in self._measured:
            self._measured[name] = self._measure(name)
        return self._measured[name]

    def interval(self, name: str) -> Array:
        """The ends of the interval that `estimate` would publish, less the truth."""
        study, indicator = self.performance.study, self.performance.indicator
        estimates = self._estimates[study.estimator_names.index(name)]
        own = None
        if name in self._intervals:
            own = np.array([self._laid_out(self._intervals[name], end) for end in ("lower", "upper")])
        ends = published_interval(
            estimates, self.estimates[name] / self._scale**2, own, study.is_rate(indicator), self.level
        )
        return np.asarray(self.performance.errors[name] + (ends - estimates) * self._scale)

    def _measure(self, name: str) -> dict[str, Measure]:
        errors, mse = self.performance.errors[name], self.estimates[name]
        lower, upper = self.interval(name)
        is_exact = np.isnan(self.empirical(name).value)
        covers = np.where(np.isnan(lower + upper) | is_exact, np.nan, 100.0 * ((lower <= 0) & (upper >= 0)))
        percent = metrics.percent_of(self.performance.truth)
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
        """The bootstrap's `bias` or `variance`, replicates by domains, after each number of draws."""
        scale = self._scale ** (2 if column == "variance" else 1)
        groups = self._bootstrap[name].groupby("draws") if name in self._bootstrap else ()
        return {int(str(draws)): self._laid_out(rows, column) * scale for draws, rows in groups}

    def relative(self, name: str, column: str) -> dict[int, pd.DataFrame]:
        """By number of draws: `mse` and `variance` over their empirical values, `bias` in per cent of the truth."""
        errors, truth = self.performance.errors[name], self.performance.truth
        if column == "mse":
            variances, biases = self.bootstrap(name, "variance"), self.bootstrap(name, "bias")
            stages = {draws: variances[draws] + biases[draws] ** 2 for draws in variances}
            stages[max(stages, default=0)] = self.estimates[name]
        else:
            stages = self.bootstrap(name, column)
        empirical = self.empirical(name).value
        units = {"mse": empirical, "variance": empirical - average(errors).value ** 2, "bias": np.abs(truth) / 100}
        unit = units[column]
        domains = self.performance.study.domains["domain"].tolist()
        return {draws: pd.DataFrame(ratio(values, unit, np.nan), columns=domains) for draws, values in stages.items()}

    @cached_property
    def by_domain(self) -> pd.DataFrame:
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
            rows.append(pd.DataFrame(columns))
        return pd.concat(rows, ignore_index=True)

    def summary(self) -> pd.DataFrame:
        """Each estimator's measures, averaged over the domains."""
        methods = {item.name: item.mse["method"] for item in self.performance.study.about.estimators if item.mse}
        rows = []
        for name, mse in self.estimates.items():
            row = {"estimator": name, "method": methods.get(name, "its own")}
            for key, measure in self.measures(name).items():
                row |= {key: float(measure.mean().value), f"{key}_mcse": float(measure.mean().mcse)}
            replicates = int((~np.isnan(self.interval(name)[0])).any(axis=1).sum())
            rows.append(row | {"negative": int((mse < 0).sum()), "replicates": replicates})
        return pd.DataFrame(rows)

    @cached_property
    def _measured(self) -> dict[str, dict[str, Measure]]:
        return {}

    @cached_property
    def _estimates(self) -> Array:
        return self.performance.study.cube(self.performance.indicator)

    @cached_property
    def _scale(self) -> Array | float:
        return self.performance.study.scale(self.performance.indicator)

    @cached_property
    def _bootstrap(self) -> dict[Hashable, pd.DataFrame]:
        return self._by_estimator("bootstrap")

    @cached_property
    def _intervals(self) -> dict[Hashable, pd.DataFrame]:
        return self._by_estimator("intervals")

    def _by_estimator(self, dataset: str) -> dict[Hashable, pd.DataFrame]:
        rows = self.performance.study.dataset(dataset, as_categories=True)
        rows = rows[rows["indicator"] == self.performance.indicator].dropna(subset=rows.columns[-1])
        return dict(iter(rows.groupby("estimator", observed=True)))

    def _laid_out(self, rows: pd.DataFrame, column: str) -> Array:
        """One column of these rows, as replicates by domains."""
        study = self.performance.study
        values = np.full((study.is_done.shape[1], len(study.domains)), np.nan)
        domains = pd.Index(study.domains["domain"]).get_indexer(pd.Index(rows["domain"]))
        values[rows["replicate"] - 1, domains] = rows[column]
        return values
