"""The report of a study with several variables or breakdowns."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import pandas as pd

from simstudy.report.figures.performance import strips
from simstudy.report.measures.mse_quality import MseQuality
from simstudy.report.measures.performance import Performance, subject
from simstudy.report.measures.ranking import TOO_FEW
from simstudy.report.pages.study import common_sections, framed, storage_notices
from simstudy.report.parts import MOST_DRAWN, Advice, Chart, Page, Part, Section, Table, file_stem
from simstudy.report.sections.across_scenarios import league
from simstudy.report.sections.indicator import LABELS
from simstudy.report.wording.advice import caveats
from simstudy.report.wording.names import indicator_in_words
from simstudy.report.wording.study_kinds import standpoint_of
from simstudy.store.reader import StoredStudy

_MOST_PANELS = 6


def table_page(study: StoredStudy, performances: Mapping[str, Performance]) -> Page:
    items = list(performances.values())

    def stacked(read: Callable[[Performance], pd.DataFrame]) -> pd.DataFrame:
        parts = [(item, read(item)) for item in items]
        labelled = [rows.assign(indicator=item.indicator, **item.study.labels) for item, rows in parts if len(rows)]
        return pd.concat(labelled, ignore_index=True) if labelled else pd.DataFrame()

    def folded(name: str, caption: str, data: pd.DataFrame, *significant: str) -> list[Part]:
        return [Table(name, caption, data, is_folded=True, significant=significant)] if len(data) else []

    qualities = {item.subject: MseQuality(item) for item in items}
    absolute = stacked(Performance.absolute_summary)
    details = [
        *folded(
            "ranking",
            f"{standpoint_of(study.about).ranking} Each part has its own.",
            stacked(lambda item: item.ranking),
        ),
        *folded(
            "summary_rrmse", "RRMSE (%): its distribution over the cells.", stacked(lambda item: item.summary("rrmse"))
        ),
        *folded(
            "summary_relative_bias",
            "Relative bias (%): its distribution over the cells.",
            stacked(lambda item: item.summary("relative_bias")),
        ),
        *folded("summary_absolute", "Bias, MSE and RMSE in the variable's own units.", absolute, *absolute.columns),
        *folded("worst_domains", "Each estimator's worst cell (%).", stacked(Performance.worst_domains)),
        *folded("summary_by_sampling", "The cells with a sample and those without.", stacked(_by_sampling), "mean_mse"),
        *folded(
            "wild_replicates",
            "Where two replicates make up most of the squared error.",
            stacked(Performance.wild_replicates),
        ),
        Table(
            "performance",
            "Every figure by cell, with its Monte Carlo error.",
            pd.concat(item.by_domain for item in items),
            is_detail=True,
        ),
    ]
    if (own := study.own_measures) is not None:
        details += folded(
            "own_measures",
            "Your own measures, averaged over the cells.",
            own[own["domain"].isna()].drop(columns="domain"),
            *own.columns,
        )
    errors: list[Part] = []
    if len(summary := stacked(lambda item: qualities[item.subject].summary())):
        caption = f"MSE estimators, averaged over the cells. The intervals are of {study.about.report.level:g}%."
        by_cell = stacked(
            lambda item: quality.by_domain if (quality := qualities[item.subject]).estimates else pd.DataFrame()
        )
        errors = [
            Table("summary_mse", caption, summary),
            Table("mse_quality", "These figures by cell.", by_cell, is_detail=True),
        ]
    sections = [
        Section("The answer", answer(study, items)),
        *standpoint_of(study.about).sections(study),
        Section("By variable", _charts(items)),
        Section("In detail", details),
        Section("MSE estimation", errors),
        *common_sections(study, []),
    ]
    page = framed(study, sections, storage_notices(study, {}))
    cells = f"{len(study.domains):,} cells of {study.domains['breakdown'].nunique()} breakdowns"
    return replace(
        page, subtitle=f"{page.subtitle} The table has {len(study.about.all_rows)} figures in each of {cells}."
    )


def _by_sampling(item: Performance) -> pd.DataFrame:
    return pd.DataFrame() if item.study.is_sampled.all() else item.by_sampling()


def answer(study: StoredStudy, items: list[Performance]) -> list[Part]:
    """Every part counts the same: one variable's indicator in one breakdown."""
    items = [item for item in items if item.comparison.best]
    if not items:
        return ["No estimator has an RRMSE."]
    rankings = pd.concat([item.ranking.assign(scenario=item.subject) for item in items], ignore_index=True)
    ratios = league(rankings.assign(mean_rrmse=rankings["mean_rrmse"].where(rankings["verdict"] != TOO_FEW)))
    contenders = ratios.iloc[:, :2].drop(index=study.about.oracles).dropna()
    parts: list[Part] = ["No estimator gives nearly all the figures of every part of the table."]
    winner = str(contenders.index[0]) if len(contenders) else None
    if winner:
        mean, worst = contenders.iloc[0]
        wins = sum(item.comparison.best == winner for item in items)
        sentences = [f"Use {winner} for the whole table.", "It is the best in every part."]
        if wins < len(items):
            sentences[-1] = f"It is the best in {wins} of the table's {len(items)} parts."
            sentences.append(
                f"Its mean RRMSE is {mean:.2f} times the best one's on average, and {worst:.2f} times at worst, for "
                f"the {ratios.iloc[:, 2:].loc[winner].idxmax()}."
            )
        sentences += ["Figures add up only if they all come from one estimator.", *caveats(study)]
        parts = [Advice(sentences)]
    rows = []
    for item in items:
        means = item.ranking.set_index("estimator")["mean_rrmse"]
        row = {**item.study.labels, "indicator": item.indicator, "cells": len(item.truth), "best": item.comparison.best}
        row["mean_rrmse"] = means[str(item.comparison.best)]
        rows.append(row | ({"of_the_advised": means[winner]} if winner else {}))
    caption = (
        "Each estimator's mean RRMSE as a ratio to the best one's: the geometric mean over the parts, and the worst."
    )
    draw = partial(strips, {"": ratios.iloc[:MOST_DRAWN, 2:]}, "Mean RRMSE, as a ratio to the best", dot="part")
    return [
        *parts,
        Table(
            "best_by_part",
            "The best estimator for each part of the table, with its mean RRMSE (%).",
            pd.DataFrame(rows),
        ),
        Table("league", caption, ratios.iloc[:, :2].reset_index()),
        Chart("league", "Ratios to the best estimator, in each part of the table.", draw),
    ]


def _charts(items: list[Performance]) -> list[Part]:
    panels: dict[tuple[str, str], dict[str, pd.DataFrame]] = {}
    for item in items:
        labels = item.study.labels
        own = panels.setdefault((labels["variable"], item.indicator), {})
        if len(own) < _MOST_PANELS and len(item.truth) > 1:
            own[f"By {labels['breakdown']}"] = item.wide("rrmse").loc[item.ranking["estimator"][:MOST_DRAWN]]
    return [
        Chart(
            f"rrmse_{number}_{file_stem(variable)}",
            f"RRMSE of the {indicator_in_words(subject(indicator, variable, 'cell'))}.",
            partial(strips, tables, LABELS["rrmse"], dot="cell"),
        )
        for number, ((variable, indicator), tables) in enumerate(panels.items(), 1)
        if tables
    ]
