"""Which estimator does well in every scenario."""

from functools import partial

import numpy as np
import pandas as pd

from simstudy.report.figures.performance import strips
from simstudy.report.parts import MOST_DRAWN, Chart, Part, Table


def league(rankings: pd.DataFrame) -> pd.DataFrame:
    """Each estimator's mean RRMSE over the best one's, by scenario. A gap in any leaves it without a summary."""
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


def league_parts(rankings: pd.DataFrame, indicator: str, suffix: str) -> list[Part]:
    table = league(rankings)
    oracles = rankings.loc[rankings["verdict"] == "oracle", "estimator"]
    caption = (
        f"The league table of the {indicator}: each estimator's mean RRMSE as a ratio to the best in each scenario, "
        "with the geometric mean and the worst of those ratios."
    )
    data = table.reset_index(allow_duplicates=True)
    parts: list[Part] = []
    if len(contenders := table.iloc[:, :2].drop(index=oracles.unique()).dropna()):
        winner = contenders.index[0]
        safest = contenders["worst"].idxmin()
        mean, worst = contenders.iloc[0]
        sentence = f"Over all scenarios, {winner} does best for the {indicator}."
        if worst > 1:
            sentence += (
                f" Its mean RRMSE is {mean:.2f} times the best one's on average, and {worst:.2f} times at worst."
            )
        else:
            sentence += " It is the best in each of them."
        if safest != winner:
            sentence += f" {safest} has the best worst case, at {contenders['worst'].min():.2f} times."
        parts.append(sentence)
    draw = partial(strips, {"": table.iloc[:MOST_DRAWN, 2:]}, "Mean RRMSE, as a ratio to the best", dot="scenario")
    return [
        *parts,
        Table(f"league{suffix}", caption, data, verbatim=tuple(table.columns[2:])),
        Chart(f"league{suffix}", f"Ratios to the best estimator of the {indicator}.", draw),
    ]
