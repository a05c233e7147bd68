"""The performance of each estimator, summarised over each group of domains that `report.by` defines."""

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.report.measures.metrics import Measure
from simstudy.report.measures.mse_quality import MseQuality
from simstudy.report.measures.performance import Performance


def summary_by_group(performance: Performance, by: str) -> pd.DataFrame:
    """Tabulate the means of the measures over the domains of each group, with a row for each group and estimator.

    `by` is one of the names in `report.by`. A domain in which a measure has no value is left out of that measure's
    mean. The table is empty if the grouping does not apply to this part of the study.
    """
    study = performance.study
    stored = study.domain_groups[study.domain_groups["by"] == by]
    if stored.empty:
        return pd.DataFrame()
    domains = pd.Index(study.domains["domain"])
    members = {
        group: domains.get_indexer(pd.Index(rows["domain"])) for group, rows in stored.groupby("group", sort=False)
    }
    quality = MseQuality(performance)
    names = performance.ranking["estimator"].tolist()
    rows = {}
    for name in names:
        measures = performance.measures(name)
        if name in quality.estimates:
            measures["coverage"] = quality.measures(name)["coverage"]
        replicates = (~np.isnan(performance.errors[name])).sum(axis=0)
        for group, positions in members.items():
            within = {
                key: Measure(item.value[positions], item.influence[:, positions]) for key, item in measures.items()
            }
            rows[group, name] = {"group": group, "estimator": name, **_summarise(within, replicates[positions])}
    return pd.DataFrame([rows[group, name] for group in members for name in names])


def _summarise(measures: dict[str, Measure], replicates: Array) -> dict[str, float]:
    """Summarise one estimator's measures in the domains of one group. `replicates` counts its estimates in each."""
    rrmse = measures["rrmse"]
    known = rrmse.value[~np.isnan(rrmse.value)]
    row = {
        "domains": len(replicates),
        "domains_with_rrmse": len(known),
        "replicates": int(replicates[replicates > 0].min()) if replicates.any() else 0,
        "mean_rrmse": float(rrmse.mean().value),
        "mcse": float(rrmse.mean().mcse),
        "median_rrmse": float(np.median(known)) if len(known) else np.nan,
    }
    others = {
        "mean_abs_bias": measures["relative_bias"].absolute(),
        "mean_mse": measures["mse"],
        "coverage": measures.get("coverage"),
    }
    for column, measure in others.items():
        mean = measure.mean() if measure else None
        row[column] = float(mean.value) if mean else np.nan
        row[f"{column}_mcse"] = float(mean.mcse) if mean else np.nan
    return row
