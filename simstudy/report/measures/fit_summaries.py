"""Summaries of the fits over a study's replicates: their parameters, run times, warnings and failures."""

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.store.reader import StoredStudy

_BOUNDARY_FLAGS = {"lambda_on_boundary": "lambda", "singular": "reml_criterion"}
"""Maps each stored 0/1 flag for a fit on a boundary to the parameter in whose row it is reported."""


class Parameters:
    """The parameters that each estimator fitted in each replicate of a study.

    `values` maps each pair of estimator and parameter to an array of its values over the replicates.
    """

    def __init__(self, study: StoredStudy) -> None:
        rows = study.dataset("parameters", ["estimator", "parameter", "value"], as_categories=True)
        groups = rows.groupby(["estimator", "parameter"], observed=True, sort=False)["value"]
        self.values = {(str(key[0]), str(key[1])): values.to_numpy() for key, values in groups}
        self._order = {name: position for position, name in enumerate(study.estimator_names)}

    def summary(self) -> pd.DataFrame:
        """Tabulate each parameter's mean, standard deviation and range, and the per cent of fits on a boundary."""
        rows = []
        for (estimator, parameter), values in sorted(self.values.items(), key=lambda item: self._order[item[0][0]]):
            values = values[np.isfinite(values)]
            if parameter in _BOUNDARY_FLAGS or not len(values):
                continue
            on_boundary = self._on_boundary(estimator, parameter, values)
            sd = values.std(ddof=1) if len(values) > 1 else np.nan
            share = np.nan if on_boundary is None else 100 * on_boundary.mean()
            rows.append((estimator, parameter, values.mean(), sd, values.min(), values.max(), share, len(values)))
        return pd.DataFrame(
            rows, columns=["estimator", "parameter", "mean", "sd", "min", "max", "on_boundary", "replicates"]
        )

    def table(self, parameter: str, estimators: dict[str, str]) -> pd.DataFrame:
        """Tabulate one parameter's values, with a row for each replicate and a column for each of `estimators`.

        `estimators` maps the estimators' names to the headings of their columns.
        """
        return pd.DataFrame(
            {heading: pd.Series(self.values.get((name, parameter), [np.nan])) for name, heading in estimators.items()}
        )

    def _on_boundary(self, estimator: str, parameter: str, values: Array) -> Array | None:
        """Return, for each replicate, whether a parameter was on its boundary; or None if that is not recorded."""
        if parameter == "sigma2_u":
            return np.asarray(values == 0)
        for flag, flagged_parameter in _BOUNDARY_FLAGS.items():
            if flagged_parameter == parameter:
                return self.values.get((estimator, flag))
        return None


def costs(study: StoredStudy) -> pd.DataFrame:
    """Tabulate each estimator's typical milliseconds per sample and its per cent of the total time, slowest first."""
    rows = []
    for name, chunks in study.chunk_costs().groupby("estimator", sort=False):
        typical = chunks[["typical", "typical_mse"]].loc[chunks.index.repeat(chunks["replicates"])].median()
        rows.append((name, *(1000 * typical), chunks["mean"] @ chunks["replicates"]))
    table = pd.DataFrame(rows, columns=["estimator", "milliseconds", "mse_milliseconds", "total_seconds"])
    table["share_of_time"] = 100 * table["total_seconds"] / table["total_seconds"].sum()
    return table.sort_values("total_seconds", ascending=False, kind="stable", ignore_index=True)


def event_summary(study: StoredStudy) -> pd.DataFrame:
    """Tabulate each estimator's failures and warnings by kind, with the number of replicates and the first message.

    Failures come before warnings.
    """
    events = study.dataset("events", ["replicate", "estimator", "level", "kind", "message"], as_categories=True)
    summary = events.groupby(["level", "estimator", "kind"], observed=True, sort=False).agg(
        replicates=("replicate", "nunique"), first_replicate=("replicate", "first"), first_message=("message", "first")
    )
    summary = summary.reset_index().astype(dict.fromkeys(["level", "estimator", "kind", "first_message"], str))
    return summary.sort_values("level", kind="stable")
