"""How good each MSE estimator is, for one indicator."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, ratio
from simstudy.report import metrics
from simstudy.report.metrics import Measure, average
from simstudy.report.performance import Performance

NORMAL_95 = 1.959963984540054


@dataclass(frozen=True)
class MseQuality:
    """The empirical MSE rests on all replicates; the rest on those that have an MSE estimate."""

    performance: Performance

    @cached_property
    def estimates(self) -> dict[str, Array]:
        """Replicates by domains, for the estimators that have any."""
        study = self.performance.study
        cube = study.cube(self.performance.indicator, "mse")
        return {
            name: mse.copy() for name, mse in zip(study.estimator_names, cube, strict=True) if not np.isnan(mse).all()
        }

    def empirical(self, name: str) -> Measure:
        """NaN where the estimator is exact, as in a fully sampled domain."""
        mse = average(self.performance.errors[name] ** 2)
        return mse._replace(value=np.where(mse.value > 1e-24 * self.performance.truth**2, mse.value, np.nan))

    def measures(self, name: str) -> dict[str, Measure]:
        """A negative estimate counts in the mean as it is, and gives an interval of no width."""
        errors, mse = self.performance.errors[name], self.estimates[name]
        half_width, is_exact = NORMAL_95 * np.sqrt(np.maximum(mse, 0)), np.isnan(self.empirical(name).value)
        covers = np.where(np.isnan(errors + mse) | is_exact, np.nan, 100.0 * (np.abs(errors) <= half_width))
        measures = {
            "rmse_ratio": average(mse).over(self.empirical(name)).root(),
            "coverage": average(covers),
            "relative_width": average(2 * half_width * metrics.percent_of(self.performance.truth)),
        }
        if stages := self.bootstrap(name, "variance"):
            variance = average((errors - average(errors).value) ** 2)
            variance = variance._replace(value=np.where(is_exact, np.nan, variance.value))
            measures["se_ratio"] = average(stages[max(stages)]).over(variance).root()
        return measures

    def bootstrap(self, name: str, column: str) -> dict[int, Array]:
        """The bootstrap's `bias` or `variance`, replicates by domains, after each number of draws."""
        stages = {}
        if name in self._bootstrap:
            domains = pd.Index(self.performance.study.domains["domain"])
            for draws, rows in self._bootstrap[name].groupby("draws"):
                values = stages[int(str(draws))] = np.full(self.performance.errors[name].shape, np.nan)
                values[rows["replicate"] - 1, domains.get_indexer(pd.Index(rows["domain"]))] = rows[column]
        return stages

    def relative(self, name: str, column: str) -> dict[int, pd.DataFrame]:
        """By number of draws: `mse` and `variance` over their empirical values, `bias` in per cent of the truth."""
        errors, truth = self.performance.errors[name], self.performance.truth
        if column == "mse":
            variances, biases = self.bootstrap(name, "variance"), self.bootstrap(name, "bias")
            stages = {draws: variances[draws] + biases[draws] ** 2 for draws in variances} or {0: self.estimates[name]}
        else:
            stages = self.bootstrap(name, column)
        empirical = self.empirical(name).value
        unit = {"mse": empirical, "variance": empirical - average(errors).value ** 2, "bias": np.abs(truth) / 100}[
            column
        ]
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
                "replicates": (~np.isnan(mse)).sum(axis=0),
                "negative": (mse < 0).sum(axis=0),
                "empirical_mse": average(self.performance.errors[name] ** 2).value,
                "estimated_mse": average(mse).value,
            }
            for key, measure in self.measures(name).items():
                columns |= {key: measure.value, f"{key}_mcse": measure.mcse}
            rows.append(pd.DataFrame(columns))
        return pd.concat(rows, ignore_index=True)

    def summary(self) -> pd.DataFrame:
        """Means over the domains."""
        plans, rows = {item["name"]: item["mse"] for item in self.performance.study.manifest["estimators"]}, []
        for name, mse in self.estimates.items():
            row = {"estimator": name, "method": plans[name]["method"] if plans[name] else "its own"}
            for key, measure in self.measures(name).items():
                row |= {key: float(measure.mean().value), f"{key}_mcse": float(measure.mean().mcse)}
            rows.append(row | {"negative": int((mse < 0).sum()), "replicates": int((~np.isnan(mse)).any(axis=1).sum())})
        return pd.DataFrame(rows)

    @cached_property
    def _bootstrap(self) -> dict[Hashable, pd.DataFrame]:
        rows = self.performance.study.dataset("bootstrap", as_categories=True)
        return dict(iter(rows[rows["indicator"] == self.performance.indicator].groupby("estimator", observed=True)))
