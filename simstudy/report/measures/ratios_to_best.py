"""The comparison of estimators across several scenarios, or across the variables and breakdowns of one study."""

import numpy as np
import pandas as pd


def ratios_to_best(rankings: pd.DataFrame) -> pd.DataFrame:
    """Divide each estimator's mean RRMSE by the best one's, in each scenario of the stacked rankings.

    The first two columns are the geometric mean and the largest of an estimator's ratios. They are NaN if it has no
    ratio in some scenario. The rows are sorted by the geometric mean.
    """
    wide = rankings.pivot(index="estimator", columns="scenario", values="mean_rrmse")
    wide = wide.loc[rankings["estimator"].unique(), rankings["scenario"].unique()]
    best = rankings[rankings["verdict"] == "best"].set_index("scenario")["mean_rrmse"].reindex(wide.columns)
    ratios = wide.clip(lower=1e-9) / best.clip(lower=1e-9)  # in a census every estimator is exact
    summary = pd.DataFrame(
        {
            "geometric_mean": np.exp(ratios.apply(np.log).mean(axis=1, skipna=False)),
            "worst": ratios.max(axis=1, skipna=False),
        }
    )
    order = summary["geometric_mean"].sort_values(kind="stable").index
    return pd.concat([summary, ratios], axis=1).loc[order].rename_axis(columns=None)
