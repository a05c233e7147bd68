"""The sample size at which an estimator's error meets a target."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.errors import listing
from simstudy.report.findings.sample_size import ErrorDoesNotFall
from simstudy.report.measures.performance import subject
from simstudy.report.parts import Part, Table
from simstudy.report.wording.names import SAMPLE_SIZE_KEY

_LABELS = ("variable", "breakdown")
_LEAST_FALL = 0.1
"""An error that falls by less than this power of the sample size does not fall. A sampling error falls by 0.5."""
_MOST_SENTENCES = 6


def size_to_reach(sizes: Array, rrmse: Array, target: float) -> tuple[float, str]:
    """Where the curve first falls to the target, interpolated on log scales; and whether it does within the sweep."""
    reached = np.flatnonzero(rrmse <= target * (1 + 1e-9))
    if not len(reached):
        return np.nan, f"not within {sizes[-1]:,.0f}"
    if (after := reached[0]) == 0 or not rrmse[after] > 0 or np.isnan(rrmse[after - 1]):
        return float(sizes[after]), "at this size or less"
    between = [after, after - 1]
    return float(np.exp(np.interp(np.log(target), np.log(rrmse[between]), np.log(sizes[between])))), "interpolated"


def required_sizes(summary: pd.DataFrame, keys: Sequence[str], baseline: str, targets: Sequence[float]) -> pd.DataFrame:
    """Without `targets`, the target is what the baseline reaches at the largest size."""
    labels = [name for name in _LABELS if name in summary]
    others = [*(key for key in keys if key != SAMPLE_SIZE_KEY), *labels]
    rows = []
    for setting, part in summary.sort_values(SAMPLE_SIZE_KEY, kind="stable").groupby(
        ["indicator", *others], sort=False
    ):
        for target in targets or [part.loc[part["estimator"] == baseline, "mean_rrmse"].iloc[-1]]:
            for name, curve in part.groupby("estimator", sort=False):
                size, how = size_to_reach(
                    curve[SAMPLE_SIZE_KEY].to_numpy(dtype=float), curve["mean_rrmse"].to_numpy(), target
                )
                rows.append((*setting, float(target), name, None if np.isnan(size) else round(size), how))
    table = pd.DataFrame(rows, columns=["indicator", *others, "target_rrmse", "estimator", "sample_size", "how"])
    table = table.astype({"sample_size": "Int64"})[[*table.columns.drop(labels), *labels]]
    return table.sort_values(["indicator", *others, "target_rrmse", "sample_size"], kind="stable", ignore_index=True)


def every_domain_parts(by_domain: pd.DataFrame, for_means: pd.DataFrame, keys: Sequence[str]) -> list[Part]:
    """The same for each row of `for_means`, if every domain must meet the target."""
    labels = [name for name in _LABELS if name in by_domain]
    setting = ["indicator", *(key for key in keys if key != SAMPLE_SIZE_KEY), *labels, "estimator"]
    curves = by_domain.groupby(setting, sort=False)
    rows = []
    for row in for_means.to_dict("records"):
        errors = curves.get_group(tuple(row[name] for name in setting)).query("truth != 0")
        wide = errors.pivot(index=SAMPLE_SIZE_KEY, columns="domain", values="rrmse")
        sizes, target = wide.index.to_numpy(dtype=float), row["target_rrmse"]
        # It must also hold at every larger size. A domain without a figure does not meet it.
        worst = wide.fillna(np.inf).max(axis=1)[::-1].cummax()[::-1].replace(np.inf, np.nan)
        size, how = size_to_reach(sizes, worst.to_numpy(), target)
        is_above = ~(wide.iloc[-1] <= target)
        is_stuck = is_above & (wide.iloc[-1] > wide.iloc[0] * (sizes[0] / sizes[-1]) ** _LEAST_FALL)
        stuck = wide.iloc[-1][is_stuck].sort_values(ascending=False)
        found = {
            "sample_size": None if np.isnan(size) else round(size),
            "how": how,
            "domains_above": int(is_above.sum()),
            "not_falling": listing((f"{name} ({value:.0f}%)" for name, value in stuck.items()), 8),
        }
        rows.append(
            {key: value for key, value in row.items() if key not in labels}
            | found
            | {name: row[name] for name in labels}
        )
    table = pd.DataFrame(rows).astype({"sample_size": "Int64"})
    caption = (
        "The sample size at which every domain's RRMSE reaches the target (%). The domains above it are counted at "
        "the largest size."
    )
    if table["not_falling"].any():
        caption += " The last column names those whose error does not fall with the sample."
    leading = table.drop_duplicates([*setting[:-1], "target_rrmse"]).query("not_falling != ''")
    findings = [
        ErrorDoesNotFall(
            row["estimator"],
            {key: row[key] for key in keys if key != SAMPLE_SIZE_KEY},
            subject(row["indicator"], *(row[name] for name in labels)),
            row["not_falling"],
            row["target_rrmse"],
        )
        for row in leading.head(_MOST_SENTENCES).to_dict("records")
    ]
    return [Table("required_size_for_every_domain", caption, table), *findings]
