"""The comparison of the estimators across scenarios."""

from functools import partial

import pandas as pd

from simstudy.report.figures.performance import strip_plot
from simstudy.report.findings.overall import best_over_scenarios
from simstudy.report.measures.ratios_to_best import ratios_to_best
from simstudy.report.parts import MAX_DRAWN, Chart, Part, Table


def across_scenarios(rankings: pd.DataFrame, indicator: str, suffix: str) -> list[Part]:
    """Return the overall winner, and the table and chart of ratios to the best, for one indicator."""
    ratios = ratios_to_best(rankings)
    oracles = rankings.loc[rankings["verdict"] == "oracle", "estimator"].unique().tolist()
    caption = (
        f"The {indicator} across the scenarios: each estimator's mean RRMSE as a ratio to the best in each scenario, "
        "with the geometric mean and the worst of those ratios."
    )
    draw = partial(strip_plot, {"": ratios.iloc[:MAX_DRAWN, 2:]}, "Mean RRMSE, as a ratio to the best", dot="scenario")
    return [
        *best_over_scenarios(ratios, oracles, indicator),
        Table(
            f"league{suffix}", caption, ratios.reset_index(allow_duplicates=True), verbatim=tuple(ratios.columns[2:])
        ),
        Chart(f"league{suffix}", f"Ratios to the best estimator of the {indicator}.", draw),
    ]
