"""The report that compares scenarios."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from simstudy.config.schema import DOMAIN
from simstudy.report.figures.performance import sweep_curves
from simstudy.report.findings.advice import FEW_REPLICATES
from simstudy.report.findings.notices import PartialRun, ProvisionalScenarios, notices_of_origin
from simstudy.report.measures.performance import subject
from simstudy.report.measures.ranking import TOO_FEW
from simstudy.report.parts import Chart, Links, Page, Part, Section, Table, file_stem
from simstudy.report.sections.across_scenarios import across_scenarios
from simstudy.report.sections.provenance import provenance
from simstudy.report.sections.sample_size import every_domain_parts, required_sizes
from simstudy.report.wording.names import (
    SAMPLE_SIZE_KEY,
    indicator_in_words,
    key_as_heading,
    key_in_words,
    setting_in_words,
)
from simstudy.store.records import ScenariosManifest, StoredScenario

_MOST_LINES = 12
_MOST_PANELS = 8


def scenario_page(
    about: ScenariosManifest,
    summary: pd.DataFrame,
    done: Sequence[StoredScenario],
    is_partial: bool,
    synthetic: str | None,
    by_domain: pd.DataFrame,
) -> Page:
    keys = list(about.scenarios[0].values)
    targets = about.report.target_rrmse
    sections = []
    everything = summary
    # An estimator that gives too few estimates has a mean of its own cells, which cannot be set beside the others.
    summary = summary.assign(mean_rrmse=summary["mean_rrmse"].where(summary["verdict"] != TOO_FEW))
    if SAMPLE_SIZE_KEY in keys:
        caption = "The sample size at which each estimator's mean RRMSE reaches the target (%)."
        if not targets:
            caption += f" The target is what {about.baseline} reaches at the largest size."
        table = required_sizes(summary, keys, about.baseline, targets)
        for_mean = Table("required_sample_size", caption, table)
        sections.append(Section("The sample size needed", [for_mean, *every_domain_parts(by_domain, table, keys)]))
    summary = _by_subject(summary)
    parts: list[Part] = []
    for number, (name, rows) in enumerate(summary.groupby("indicator", sort=False), 1):
        indicator = indicator_in_words(str(name))
        suffix = f"_{number}" if summary["indicator"].nunique() > 1 else ""
        wide = rows.pivot_table("mean_rrmse", "estimator", "scenario", sort=False, dropna=False)
        if "breakdown" not in rows or (rows["breakdown"] == DOMAIN).all():
            parts += across_scenarios(rows, indicator, suffix) if SAMPLE_SIZE_KEY not in keys or len(keys) > 1 else []
            parts += [_chart(rows, key, keys, targets, indicator, suffix, wide) for key in keys]
        caption = f"Mean RRMSE (%) of the {indicator} in each scenario."
        table = wide.T if wide.shape[1] > len(wide) else wide  # the longer side goes down the page
        data = table.reset_index(allow_duplicates=True)
        parts.append(Table(f"mean_rrmse{suffix}", caption, data, verbatim=tuple(table.columns)))
    if about.redraw:
        means = _by_subject(by_domain).pivot_table("mse", ["indicator", "estimator"], "scenario", sort=False)
        absolute = means.rename_axis(columns=None).reset_index()
        caption = "Mean MSE over the domains in each scenario, in the response's own units."
        parts.append(
            Table(
                "mean_mse", caption, absolute, significant=tuple(absolute.columns), verbatim=tuple(absolute.columns[2:])
            )
        )
    parts.append(Table("scenarios", "Each scenario's ranking, with Monte Carlo errors.", everything, is_detail=True))
    links = Links({item.label: f"scenarios/{item.folder}/report.html" for item in done})
    sections += [Section("The scenarios compared", parts), Section("Each scenario's report", [links])]
    sections.append(Section("Config and versions", provenance(about.config, about.versions)))
    notices = notices_of_origin(about, synthetic)
    if is_partial:
        notices.append(PartialRun())
    fewest = int(everything.groupby("scenario")["replicates"].max().min())
    warnings = [ProvisionalScenarios(fewest)] if fewest < FEW_REPLICATES else []
    subtitle = f"{summary['estimator'].nunique()} estimators in {len(done)} scenarios."
    return Page(
        f"Scenarios: {about.name}",
        subtitle,
        sections,
        [str(item) for item in (*notices, *warnings)],
        bool(synthetic),
        " ".join(notice.remark() for notice in notices),
        about.report.byte_order_mark,
    )


def _by_subject(rows: pd.DataFrame) -> pd.DataFrame:
    """In a table, an indicator goes by its variable and its breakdown too."""
    if "variable" not in rows:
        return rows
    return rows.assign(indicator=list(map(subject, rows["indicator"], rows["variable"], rows["breakdown"])))


def _chart(
    rows: pd.DataFrame,
    key: str,
    keys: Sequence[str],
    targets: Sequence[float],
    indicator: str,
    suffix: str,
    wide: pd.DataFrame,
) -> Chart:
    best = wide.rank().mean(axis=1).nsmallest(_MOST_LINES).index
    others = [other for other in keys if other != key]
    lines = rows[rows["estimator"].isin(best)].rename(columns={key: "value", "mean_rrmse": "mean", "estimator": "line"})
    titles = [", ".join(setting_in_words(other, row[other]) for other in others) for _, row in lines.iterrows()]
    panels = {str(title): part for title, part in list(lines.groupby(np.array(titles), sort=False))[:_MOST_PANELS]}
    caption = f"Mean RRMSE of the {indicator} by {key_in_words(key)}, with 95% Monte Carlo intervals."
    if len(wide) > _MOST_LINES:
        caption += f" The best {_MOST_LINES} estimators are shown."
    if targets:
        caption += " Dashed: the target."
    draw = partial(sweep_curves, key_as_heading(key), "Mean RRMSE (%)", panels, targets)
    return Chart(f"rrmse_by_{file_stem(key)}{suffix}", caption, draw)
