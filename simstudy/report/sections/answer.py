"""The first section of a study's report: the recommendation, the ranking, and the RRMSE behind it."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from simstudy.report.figures import performance as figures
from simstudy.report.findings.advice import advice, caveats, verdicts
from simstudy.report.findings.overall import (
    NoEstimatorForAllParts,
    OneEstimatorAddsUp,
    PartsWon,
    RecommendationForAllParts,
    contenders,
)
from simstudy.report.measures.performance import Performance, subject
from simstudy.report.measures.ranking import TOO_FEW
from simstudy.report.measures.ratios_to_best import ratios_to_best
from simstudy.report.parts import MAX_DRAWN, Advice, Chart, Part, Table, file_stem
from simstudy.report.sections.distributions import strip_chart, summary_tables
from simstudy.report.sections.study_view import StudyView
from simstudy.report.wording.names import MEASURE_LABELS, indicator_in_words
from simstudy.report.wording.study_kinds import kind_of

_MAX_PANELS = 6


def answer(view: StudyView) -> list[Part]:
    parts: list[Part] = overall_answer(view) if view.has_parts else []
    for indicator in view.indicators:
        if view.has_parts:
            parts.append(f"For the {indicator_in_words(indicator.performance.subject)}:")
        elif findings := advice(indicator.performance):
            parts.append(Advice(findings))
        parts += verdicts(indicator.performance)
    about = view.study.about
    caption = f"{kind_of(about).ranking_caption} Efficiency is the MSE in per cent of {about.baseline}'s."
    return [
        *parts,
        *view.tables("ranking", caption, lambda performance: performance.ranking),
        *by_sampling(view),
        *_user_measures(view),
        *(_rrmse_by_breakdown(view) if view.has_parts else (strip_chart(item, "rrmse") for item in view.indicators)),
        *summary_tables(view, "rrmse"),
    ]


def overall_answer(view: StudyView) -> list[Part]:
    """Choose one estimator for all variables and breakdowns. Each indicator of each has the same weight."""
    performances = [item for item in view.performances if item.comparison.best]
    if not performances:
        return [NoEstimatorForAllParts()]
    rankings = pd.concat([item.ranking.assign(scenario=item.subject) for item in performances], ignore_index=True)
    ratios = ratios_to_best(rankings.assign(mean_rrmse=rankings["mean_rrmse"].where(rankings["verdict"] != TOO_FEW)))
    candidates = contenders(ratios, view.study.about.oracles)
    winner = str(candidates.index[0]) if len(candidates) else None
    opening: Part = NoEstimatorForAllParts()
    if winner:
        mean, worst = candidates.iloc[0]
        wins = sum(item.comparison.best == winner for item in performances)
        worst_part = str(ratios.iloc[:, 2:].loc[winner].idxmax())
        parts_won = PartsWon(wins, len(performances), mean, worst, worst_part)
        opening = Advice([RecommendationForAllParts(winner), parts_won, OneEstimatorAddsUp(), *caveats(view.study)])
    caption = (
        "Each estimator's mean RRMSE as a ratio to the best one's: the geometric mean over the parts, and the worst."
    )
    draw = partial(
        figures.strip_plot, {"": ratios.iloc[:MAX_DRAWN, 2:]}, "Mean RRMSE, as a ratio to the best", dot="part"
    )
    return [
        opening,
        _best_by_part(performances, winner),
        Table("league", caption, ratios.iloc[:, :2].reset_index()),
        Chart("league", "Ratios to the best estimator, in each part of the table.", draw),
    ]


def _best_by_part(performances: Sequence[Performance], advised: str | None) -> Table:
    rows = []
    for item in performances:
        means = item.ranking.set_index("estimator")["mean_rrmse"]
        row = {**item.study.labels, "indicator": item.indicator, "cells": len(item.truth), "best": item.comparison.best}
        row["mean_rrmse"] = means[str(item.comparison.best)]
        rows.append(row | ({"of_the_advised": means[advised]} if advised else {}))
    caption = "The best estimator for each part of the table, with its mean RRMSE (%)."
    return Table("best_by_part", caption, pd.DataFrame(rows))


def by_sampling(view: StudyView) -> list[Table]:
    """Summarise the sampled and the unsampled domains separately, if the design leaves any domain out."""
    return view.tables(
        "summary_by_sampling",
        "The domains with a sample and those without. The RRMSE and the bias are in per cent.",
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

    names = tuple(name + ending for name in view.study.about.report.measures for ending in ("", "_mcse"))
    caption = "Your own measures, averaged over the domains, with their Monte Carlo errors."
    return view.tables("own_measures", caption, means, significant=names, verbatim=names)


def _rrmse_by_breakdown(view: StudyView) -> list[Chart]:
    """Draw a chart for each indicator of each variable, with a panel for each breakdown."""
    panels: dict[tuple[str, str], dict[str, pd.DataFrame]] = {}
    for item in view.performances:
        labels = item.study.labels
        tables = panels.setdefault((labels["variable"], item.indicator), {})
        if len(tables) < _MAX_PANELS and len(item.truth) > 1:
            tables[f"By {labels['breakdown']}"] = item.wide("rrmse").loc[item.ranking["estimator"][:MAX_DRAWN]]
    return [
        Chart(
            f"rrmse_{number}_{file_stem(variable)}",
            f"RRMSE of the {indicator_in_words(subject(indicator, variable, 'cell'))}.",
            partial(figures.strip_plot, tables, MEASURE_LABELS["rrmse"], dot="cell"),
        )
        for number, ((variable, indicator), tables) in enumerate(panels.items(), 1)
        if tables
    ]
