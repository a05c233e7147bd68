"""The first section of a study's report: the recommendation, the ranking, and the RRMSE behind it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from simstudy.report.figures import performance as figures
from simstudy.report.findings.advice import advice
from simstudy.report.findings.notices import PartialRun
from simstudy.report.measures.overall import Overall, ratios_to_best
from simstudy.report.measures.performance import Performance, subject
from simstudy.report.measures.ranking import TIED, TOO_FEW
from simstudy.report.parts import MAX_DRAWN, Advice, Answer, Chart, Part, Table, file_stem
from simstudy.report.sections.distributions import INTERVALS_CAPTION, standard_errors, strip_chart, summary_tables
from simstudy.report.sections.failures import run_warnings
from simstudy.report.sections.study_view import StudyView
from simstudy.report.wording.names import MEASURE_LABELS, indicator_in_words
from simstudy.report.wording.study_kinds import kind_of

_MAX_PANELS = 6
_PRINTED_VERDICTS = {TIED: "tie", TOO_FEW: "not ranked"}


def answer(view: StudyView) -> list[Part]:
    parts: list[Part] = []
    if len(view.performances) > 1:
        parts += [Advice(view.overall_findings), *(_ratio_parts(view) if view.has_parts else ())]
    for indicator in view.indicators:
        parts.append(Advice(advice(indicator.performance), is_folded=len(view.performances) > 1))
    about = view.study.about
    caption = (
        f"{kind_of(about).ranking_caption} Bias is relative and in per cent, and efficiency is the MSE in per cent of "
        f"that of {about.baseline}. Replicates is the number with an estimate, in the domain that has the fewest."
    )
    return [
        *parts,
        *(_with_printed_version(table, view) for table in view.tables("ranking", caption, lambda item: item.ranking)),
        *by_sampling(view),
        *_user_measures(view),
        *(_rrmse_by_breakdown(view) if view.has_parts else (strip_chart(item, "rrmse") for item in view.indicators)),
        *summary_tables(view, "rrmse"),
    ]


def _with_printed_version(ranking: Table, view: StudyView) -> Table:
    """Add a version of the ranking with the columns that a paper needs, which fits the width of a page."""
    columns = ["variable", "breakdown", "indicator", "estimator", "mean_rrmse", "mcse", "mean_abs_bias"]
    data = ranking.data.filter([*columns, "median_efficiency", "grand_total_bias", "verdict"])
    of = next((item.of for item in view.indicators if ranking.name == f"ranking{item.suffix}"), "")
    caption = (
        "The estimators in order of their RRMSE (%), averaged over the domains. Biases are relative and in per cent, "
        f"and efficiency is the MSE in per cent of that of {view.study.about.baseline}. The verdict is that of a "
        f"paired test against the best estimator; a tie is a difference that the replicates do not establish.{of}"
    )
    return replace(
        ranking, in_print=replace(ranking, caption=caption, data=data.replace({"verdict": _PRINTED_VERDICTS}))
    )


def brief_answer(view: StudyView) -> Answer:
    """Return the findings and the one table that the terminal shows."""
    study = view.study
    troubles = [
        *([PartialRun((study.replicates, study.about.replicates))] if study.is_partial else []),
        *run_warnings(study),
    ]
    if len(view.performances) > 1:
        return Answer(
            [*view.overall_findings, *troubles], ratios_table(view.overall) or _short_ranking(view.performances[0])
        )
    return Answer([*advice(view.performances[0]), *troubles], _short_ranking(view.performances[0]))


def _short_ranking(performance: Performance) -> Table:
    """Tabulate the main measures in columns that fit a terminal. A model-based study also gets the mean MSE."""
    rows = performance.ranking.replace({"verdict": {TIED: "not shown worse"}})
    columns = ["estimator", "mean_rrmse", "mcse", "mean_abs_bias", "grand_total_bias", "verdict"]
    caption = (
        f"RRMSE and relative bias (%) of the {indicator_in_words(performance.subject)}, averaged over the domains."
    )
    if performance.study.about.redraw:
        absolute = performance.absolute_summary()
        rows = rows.assign(mse=absolute["mse"], mse_mcse=absolute["mse_mcse"], bias=absolute["bias"])
        columns[4] = "mse"
        if performance.has_truth_near_zero:
            rows, columns = rows.sort_values("mse", kind="stable"), ["estimator", "bias", "mse", "mse_mcse"]
            caption = "Bias and MSE in the response's own units, averaged over the domains."
    if performance.comparison.has_one_sample:
        rows = rows.drop(columns="verdict")
    return Table("", caption, rows.filter(columns), significant=("bias", "mse", "mse_mcse"))


def ratios_table(overall: Overall) -> Table | None:
    """Tabulate each estimator's mean RRMSE relative to the lowest, over the parts that the recommendation rests on."""
    if (contest := overall.contest) is None:
        return None
    rows = []
    for name in contest.order:
        ratios = [part.contest.ratio(name, part.contest.order[0]).value for part in overall.common]
        means = [part.contest.scores[name].log_rrmse.value for part in overall.common]
        is_worse = contest.is_worse(name, contest.order[0])
        rows.append(
            {
                "estimator": name,
                "mean_rrmse": float(np.exp(np.mean(means))),
                "ratio_to_the_lowest": float(np.exp(np.log(ratios).mean())),
                "worst_ratio": max(ratios),
                "verdict": "best" if name == contest.leader else "worse" if is_worse else "not shown worse",
            }
        )
    caption = "Mean RRMSE (%) and its ratio to the lowest, as geometric means over what was compared."
    return Table("", caption, pd.DataFrame(rows))


def _ratio_parts(view: StudyView) -> list[Part]:
    """Compare the estimators in each part of a study with several variables or breakdowns."""
    performances = [item for item in view.performances if item.comparison.best]
    if not performances:
        return []
    ratios = ratios_to_best(pd.concat([item.ranking.assign(scenario=item.subject) for item in performances]))
    opening = "Each estimator's mean RRMSE as a ratio to the lowest, for each indicator, variable and breakdown"
    caption = (
        f"{opening}: the geometric mean and the worst of those ratios. A part in which an estimator gave too few "
        "estimates is left out for all of them."
    )
    label = "Mean RRMSE, as a ratio to the lowest"
    draw = partial(figures.strip_plot, {"": ratios.iloc[:MAX_DRAWN, 2:]}, label, dot="part")
    return [
        _best_by_part(performances, view.overall.contest.leader if view.overall.contest else None),
        Table("league", caption, ratios.iloc[:, :2].reset_index()),
        Chart("league", f"{opening}.", draw),
    ]


def _best_by_part(performances: Sequence[Performance], leader: str | None) -> Table:
    rows = []
    for item in performances:
        ranking = item.ranking.set_index("estimator")
        means = ranking["mean_rrmse"].where(ranking["verdict"] != TOO_FEW)
        row = {**item.study.labels, "indicator": item.indicator, "cells": len(item.truth), "best": item.comparison.best}
        row["mean_rrmse"] = means[str(item.comparison.best)]
        rows.append(row | ({"of_the_advised": means[leader]} if leader else {}))
    caption = "The estimator with the lowest mean RRMSE (%) for each indicator, variable and breakdown."
    if leader:
        caption += f" The last column is the mean RRMSE of {leader}, which leads overall."
    return Table("best_by_part", caption, pd.DataFrame(rows))


def by_sampling(view: StudyView) -> list[Table]:
    """Summarise the sampled and the unsampled domains separately, if the design leaves any domain out."""
    return view.tables(
        "summary_by_sampling",
        "Each estimator's RRMSE and relative bias (%), averaged separately over the domains with a sample and over "
        "those without.",
        lambda performance: pd.DataFrame() if performance.study.is_sampled.all() else performance.by_sampling(),
        significant=("mean_mse",),
    )


def _user_measures(view: StudyView) -> list[Table]:
    if view.study.own_measures is None:
        return []

    def means(performance: Performance) -> pd.DataFrame:
        rows = performance.study.own_measures
        assert rows is not None
        rows = rows[rows["domain"].isna() & (rows["indicator"] == performance.indicator)]
        dropped = ["domain"] if view.has_parts else ["domain", "indicator"]
        return performance.ranking[["estimator"]].merge(rows).drop(columns=dropped)

    names = tuple(name + ending for name in view.study.about.report.measure_names for ending in ("", "_mcse"))
    caption = "The measures of `report.measures` for each estimator, averaged over the domains."
    return view.tables("own_measures", caption, means, significant=names, verbatim=names)


def _rrmse_by_breakdown(view: StudyView) -> list[Chart]:
    """Draw a chart for each indicator of each variable, with a panel for each breakdown."""
    panels: dict[tuple[str, str], dict[str, pd.DataFrame]] = {}
    errors: dict[tuple[str, str], dict[str, pd.DataFrame]] = {}
    for item in view.performances:
        labels = item.study.labels
        tables = panels.setdefault((labels["variable"], item.indicator), {})
        if len(tables) < _MAX_PANELS and len(item.truth) > 1:
            title, names = f"By {labels['breakdown']}", item.ranking["estimator"].tolist()[:MAX_DRAWN]
            tables[title] = item.wide("rrmse").loc[names]
            errors.setdefault((labels["variable"], item.indicator), {})[title] = standard_errors(item, "rrmse", names)
    return [
        Chart(
            f"rrmse_{number}_{file_stem(variable)}",
            f"Each estimator's RRMSE for the {indicator_in_words(subject(indicator, variable, 'cell'))}, with a panel "
            f"for each breakdown. {INTERVALS_CAPTION}",
            partial(
                figures.strip_plot, tables, MEASURE_LABELS["rrmse"], dot="cell", errors=errors[variable, indicator]
            ),
        )
        for number, ((variable, indicator), tables) in enumerate(panels.items(), 1)
        if tables
    ]
