"""The section that compares the estimators across scenarios."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from simstudy.config.schema import DOMAIN
from simstudy.report.figures.performance import strip_plot, sweep_curves
from simstudy.report.measures.overall import ratios_to_best
from simstudy.report.measures.performance import subject
from simstudy.report.measures.ranking import TOO_FEW
from simstudy.report.parts import MAX_DRAWN, Chart, Part, Table, file_stem
from simstudy.report.sections.scenario_view import ScenarioView
from simstudy.report.wording.names import (
    SAMPLE_SIZE_KEY,
    indicator_in_words,
    key_as_heading,
    key_in_words,
    setting_in_words,
)

_MAX_LINES = 12
_MAX_PANELS = 8


def across_scenarios(view: ScenarioView) -> list[Part]:
    keys, targets = view.keys, view.targets
    # An estimator that gives too few estimates has a mean over other cells, which cannot be set beside the others.
    ranking = view.ranking.assign(mean_rrmse=view.ranking["mean_rrmse"].where(view.ranking["verdict"] != TOO_FEW))
    ranking = by_subject(ranking)
    or_absent = " or was not run" if view.unshared_estimators else ""
    parts: list[Part] = []
    for number, (name, rows) in enumerate(ranking.groupby("indicator", sort=False), 1):
        indicator = indicator_in_words(str(name))
        suffix = f"_{number}" if ranking["indicator"].nunique() > 1 else ""
        wide = rows.pivot_table("mean_rrmse", "estimator", "scenario", sort=False, dropna=False)
        if "breakdown" not in rows or (rows["breakdown"].fillna(DOMAIN) == DOMAIN).all():
            if keys != [SAMPLE_SIZE_KEY]:
                parts += _ratios(rows, indicator, suffix, or_absent)
            parts += [_chart(rows, key, keys, targets, indicator, suffix, wide) for key in keys]
        caption = (
            f"Each estimator's RRMSE (%) for the {indicator}, averaged over the domains, in each scenario. A blank "
            f"means that the estimator gave too few estimates{or_absent}."
        )
        table = wide.T if wide.shape[1] > len(wide) else wide  # the longer side goes down the page
        data = table.reset_index(allow_duplicates=True)
        parts.append(Table(f"mean_rrmse{suffix}", caption, data, verbatim=tuple(table.columns)))
    if any(scenario.about.redraw for scenario in view.scenarios):
        parts.append(mean_mse(view))
    caption = "The ranking of the estimators in each scenario, with Monte Carlo errors."
    return [*parts, Table("scenarios", caption, view.ranking, is_detail=True)]


def mean_mse(view: ScenarioView) -> Table:
    means = by_subject(view.performance).pivot_table("mse", ["indicator", "estimator"], "scenario", sort=False)
    data = means.rename_axis(columns=None).reset_index()
    caption = "Each estimator's MSE in the response's own units, averaged over the domains, in each scenario."
    return Table("mean_mse", caption, data, significant=tuple(data.columns), verbatim=tuple(data.columns[2:]))


def _ratios(rankings: pd.DataFrame, indicator: str, suffix: str, or_absent: str) -> list[Part]:
    ratios = ratios_to_best(rankings)
    opening = f"Each estimator's mean RRMSE for the {indicator}, as a ratio to the lowest in each scenario"
    caption = (
        f"{opening}. The geometric mean and the worst of those ratios leave out any scenario in which an estimator "
        f"gave too few estimates{or_absent}."
    )
    draw = partial(
        strip_plot, {"": ratios.iloc[:MAX_DRAWN, 2:]}, "Mean RRMSE, as a ratio to the lowest", dot="scenario"
    )
    return [
        Table(
            f"league{suffix}", caption, ratios.reset_index(allow_duplicates=True), verbatim=tuple(ratios.columns[2:])
        ),
        Chart(f"league{suffix}", f"{opening}. The cross is the arithmetic mean of those ratios.", draw),
    ]


def by_subject(rows: pd.DataFrame) -> pd.DataFrame:
    """Extend the column `indicator` by the variable and the breakdown, if the study has several."""
    if "variable" not in rows:
        return rows
    variables = rows["variable"].fillna("")  # a scenario without `variables` or `breakdowns` has none
    return rows.assign(indicator=list(map(subject, rows["indicator"], variables, rows["breakdown"])))


def _chart(
    rows: pd.DataFrame,
    key: str,
    keys: Sequence[str],
    targets: Sequence[float],
    indicator: str,
    suffix: str,
    wide: pd.DataFrame,
) -> Chart:
    best = wide.rank().mean(axis=1).nsmallest(_MAX_LINES).index
    others = [other for other in keys if other != key]
    lines = rows[rows["estimator"].isin(best)].rename(columns={key: "value", "mean_rrmse": "mean", "estimator": "line"})
    titles = [", ".join(setting_in_words(other, row[other]) for other in others) for _, row in lines.iterrows()]
    panels = {str(title): part for title, part in list(lines.groupby(np.array(titles), sort=False))[:_MAX_PANELS]}
    caption = (
        f"Each estimator's RRMSE for the {indicator}, averaged over the domains, against {key_in_words(key)}. "
        "The bars are 95% Monte Carlo intervals."
    )
    if len(wide) > _MAX_LINES:
        caption += f" The best {_MAX_LINES} estimators are shown."
    if targets:
        caption += " A dashed line marks the target."
    draw = partial(sweep_curves, key_as_heading(key), "Mean RRMSE (%)", panels, targets)
    return Chart(f"rrmse_by_{file_stem(key)}{suffix}", caption, draw)
