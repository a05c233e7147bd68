"""What the fits looked like over the replicates: their parameters, their cost, and what went wrong."""

import numpy as np
import pandas as pd

from simstudy.store.reader import StoredStudy

_FLAGS = {"lambda_on_boundary": "lambda", "singular": "reml_criterion"}
"""Parameters that are 1 when another sits on a boundary."""


class Parameters:
    def __init__(self, study: StoredStudy) -> None:
        rows = study.dataset("parameters", ["estimator", "parameter", "value"], as_categories=True)
        groups = rows.groupby(["estimator", "parameter"], observed=True, sort=False)["value"]
        self.values = {(str(key[0]), str(key[1])): values.to_numpy() for key, values in groups}
        self._order = {name: position for position, name in enumerate(study.estimator_names)}

    def summary(self) -> pd.DataFrame:
        rows = []
        for (estimator, parameter), values in sorted(self.values.items(), key=lambda item: self._order[item[0][0]]):
            if parameter in _FLAGS or not len(values := values[np.isfinite(values)]):
                continue
            flags = [self.values.get((estimator, flag)) for flag, target in _FLAGS.items() if target == parameter]
            on_boundary = values == 0 if parameter == "sigma2_u" else flags[0] if flags else None
            spread = values.std(ddof=1) if len(values) > 1 else np.nan
            share = np.nan if on_boundary is None else 100 * on_boundary.mean()
            rows.append((estimator, parameter, values.mean(), spread, values.min(), values.max(), share, len(values)))
        return pd.DataFrame(
            rows, columns=["estimator", "parameter", "mean", "sd", "min", "max", "on_boundary", "replicates"]
        )

    def table(self, parameter: str, estimators: dict[str, str]) -> pd.DataFrame:
        """Replicates by estimators, whose columns get the given headings."""
        return pd.DataFrame(
            {heading: pd.Series(self.values.get((name, parameter), [np.nan])) for name, heading in estimators.items()}
        )


def costs(study: StoredStudy) -> pd.DataFrame:
    """The typical milliseconds for a sample, and each estimator's per cent of all the time. The dearest comes first."""
    rows = []
    for name, chunks in study.chunk_costs().groupby("estimator", sort=False):
        typical = chunks[["typical", "typical_mse"]].loc[chunks.index.repeat(chunks["replicates"])].median()
        rows.append((name, *(1000 * typical), chunks["mean"] @ chunks["replicates"]))
    table = pd.DataFrame(rows, columns=["estimator", "milliseconds", "mse_milliseconds", "total_seconds"])
    table["share_of_time"] = 100 * table["total_seconds"] / table["total_seconds"].sum()
    return table.sort_values("total_seconds", ascending=False, kind="stable", ignore_index=True)


def event_summary(study: StoredStudy) -> pd.DataFrame:
    """Failures first."""
    events = study.dataset("events", ["replicate", "estimator", "level", "kind", "message"], as_categories=True)
    summary = events.groupby(["level", "estimator", "kind"], observed=True, sort=False).agg(
        replicates=("replicate", "nunique"), first_replicate=("replicate", "first"), first_message=("message", "first")
    )
    summary = summary.reset_index().astype(dict.fromkeys(["level", "estimator", "kind", "first_message"], str))
    return summary.sort_values("level", kind="stable")
