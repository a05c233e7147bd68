"""The report of a simulation study. It leads with the answer."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.base.terminal import duration
from simstudy.errors import listing
from simstudy.report.figures import distributions
from simstudy.report.measures.fitted import Parameters, costs, event_summary
from simstudy.report.measures.mse_quality import MseQuality
from simstudy.report.measures.performance import Performance
from simstudy.report.parts import MOST_DRAWN, Chart, Page, Part, Section, Table
from simstudy.report.sections import checks
from simstudy.report.sections.indicator import IndicatorView
from simstudy.report.sections.picker import picker
from simstudy.report.sections.provenance import SYNTHETIC_REMARK, provenance, synthetic_notice, warnings_among
from simstudy.report.wording.input_summary import reading_tables
from simstudy.report.wording.names import TRANSFORMS
from simstudy.report.wording.study_kinds import standpoint_of
from simstudy.store.reader import StoredStudy

_MOST_ROWS = 1000
"""A longer table of domains or strata is written as CSV alone."""
_MOST_OPEN_ROWS = 12
_SMALL_SAMPLE = 30


def study_page(study: StoredStudy, performances: Mapping[str, Performance]) -> Page:
    about = study.about
    views = [IndicatorView(performance, len(performances) > 1) for performance in performances.values()]
    qualities = [(view.suffix, view.of, MseQuality(view.performance)) for view in views]
    by_domain = pd.concat([view.performance.by_domain for view in views])
    detail = Table("performance", "Every figure by domain, with its Monte Carlo error.", by_domain, is_detail=True)
    sections = [
        Section("The answer", [part for view in views for part in view.answer()]),
        Section("Compare estimators", [picker(view.performance, view.of) for view in views if study.replicates]),
        *standpoint_of(about).sections(study),
        Section("Bias and variance", [part for view in views for part in view.bias_and_variance()]),
        Section("By domain", [*(part for view in views for part in view.by_domain()), detail]),
        Section("Sweeps", [part for view in views for part in view.sweeps()]),
        Section("MSE estimation", checks.mse_parts([item for item in qualities if item[2].estimates])),
        *common_sections(study, views),
    ]
    return framed(study, sections, storage_notices(study, performances))


def common_sections(study: StoredStudy, views: list[IndicatorView]) -> list[Section]:
    about = study.about
    return [
        Section("Fitted parameters", _parameters(study)),
        Section("Failures and wild replicates", _trouble(study, views)),
        Section("Cost", cost_parts(study)),
        Section("Model diagnostics", checks.stored_diagnostics(study)),
        Section("Population and design", _design(study)),
        provenance(about.config, about.versions, about.contributing_versions),
    ]


def framed(study: StoredStudy, sections: list[Section], more_notices: list[str]) -> Page:
    """The page, with what its reader must know at the top."""
    about = study.about
    notices, remarks = _reservations(study)
    notices += warnings_among(about.population.typed_notes) + more_notices
    domains = study.parts[0].domains
    data = f"{domains['sample_size'].sum():,.0f} from {about.population.units:,} units, in"
    subtitle = (
        f"{standpoint_of(about).kind}: {len(study.estimator_names)} estimators on {study.replicates:,} samples of "
        f"{'direct estimates for' if 'areas' in about.config else data} {len(domains):,} domains."
    )
    shown = [section for section in sections if section.parts]
    is_synthetic = bool(about.population.synthetic)
    return Page(
        f"Simulation study: {about.name}",
        subtitle,
        shown,
        notices,
        is_synthetic,
        " ".join(remarks),
        about.report.byte_order_mark,
    )


def _reservations(study: StoredStudy) -> tuple[list[str], list[str]]:
    """What a reader must know: in full for the top of the page, and in short for every table and figure."""
    about = study.about
    standpoint = standpoint_of(about)
    notices = [*synthetic_notice(about.population.synthetic), *standpoint.notices]
    remarks = [SYNTHETIC_REMARK] if about.population.synthetic else []
    remarks += standpoint.remarks
    if study.is_partial:
        remarks.append(f"Partial run: {study.replicates:,} of {about.replicates:,} replicates.")
        notices.append(f"{remarks[-1]} Running the study again completes it.")
    if about.oracles:
        remarks.append(f"Oracles, which see unsampled responses: {listing(about.oracles, 3)}.")
        notices.append(f"{remarks[-1]} No real survey can use them, so none of them counts as the best.")
    return notices, remarks


def storage_notices(study: StoredStudy, performances: Mapping[str, Performance]) -> list[str]:
    notices = [study.stray_notice] if study.stray_notice else []
    if "total" in performances:
        gaps = [np.isnan(performances["total"].errors[name]) for name in study.about.lacking_zeros]
        if any((gap.any(axis=1) & ~gap.all(axis=1)).any() for gap in gaps):
            notices.append(
                "These results were stored by a release that left out HT's total of 0 in an unsampled domain, which "
                "makes it look biased. Running the study again computes HT anew."
            )
    return notices


def _parameters(study: StoredStudy) -> list[Part]:
    parameters = Parameters(study)
    if not len(summary := parameters.summary()):
        return []
    digits = ("mean", "sd", "min", "max")
    parts: list[Part] = []
    is_lambda = summary["parameter"] == "lambda"
    is_variance = summary["parameter"].isin(["sigma2_u", "reml_criterion"])
    if is_lambda.any():
        caption = "The fitted lambda, and the per cent of replicates in which it was an end of its interval."
        parts.append(Table("summary_lambda", caption, summary[is_lambda].drop(columns="parameter"), significant=digits))
        panels: dict[str, dict[str, str]] = {}
        for item in study.about.estimators[:MOST_DRAWN]:
            if (item.name, "lambda") in parameters.values:
                transform = str(item.options.get("transform", ""))
                panels.setdefault(TRANSFORMS.get(transform, transform), {})[item.name] = item.name
        tables = {title: {"": parameters.table("lambda", names)} for title, names in panels.items()}
        parts.append(
            Chart(
                "lambda",
                f"The fitted lambda. {distributions.BOX}",
                partial(distributions.boxes, tables, "lambda", columns=3),
            )
        )
    if is_variance.any():
        caption = (
            "The domain variance, and the per cent of replicates in which it was 0 (with random slopes: singular)."
        )
        parts.append(Table("summary_domain_variance", caption, summary[is_variance], significant=digits))
    return [*parts, Table("parameters", "All fitted parameters.", summary, is_detail=True)]


def cost_parts(study: StoredStudy) -> list[Part]:
    if not len(table := costs(study)):
        return []
    dearest = table.iloc[0]
    sentence = (
        f"The estimators took {duration(table['total_seconds'].sum())} of computing. {dearest['estimator']} took the "
        f"most, {dearest['share_of_time']:.0f}%."
    )
    caption = (
        "The median time for one sample, and the per cent of all the time. A fit that estimators share is charged to "
        "the first of them."
    )
    return [sentence, Table("costs", caption, table, is_folded=len(table) > _MOST_OPEN_ROWS)]


def _trouble(study: StoredStudy, views: list[IndicatorView]) -> list[Part]:
    events = event_summary(study)
    parts: list[Part] = [] if (events["level"] == "failure").any() else ["No estimator failed in any replicate."]
    if len(events):
        parts.append(
            Table(
                "events", "Failures and warnings. A failed replicate is left out of that estimator's figures.", events
            )
        )
    for view in views:
        if len(wild := view.performance.wild_replicates()):
            caption = (
                "Estimators with domains where two replicates make up most of the squared error (their share, %). "
                f"Such an MSE and its Monte Carlo error are uncertain. `simstudy sample` exports a replicate.{view.of}"
            )
            parts.append(Table(f"wild_replicates{view.suffix}", caption, wild))
    if views and not any(isinstance(part, Table) and part.name.startswith("wild") for part in parts):
        parts.append("No estimator's MSE was found to rest on one or two wild replicates.")
    return parts


def _sizes_in_words(strata: int, sizes: Array) -> str:
    least, most = f"{sizes.min():,.0f}", f"{sizes.max():,.0f}"
    sentence = f"The design has {f'{strata:,} strata' if strata > 1 else 'one stratum'}. A domain's expected sample"
    if least == most:
        return f"{sentence} size is {most}."
    sentence += f" size runs from {least} to {most}"
    is_small = sizes <= _SMALL_SAMPLE
    if is_small.any() and not is_small.all():
        sentence += f", and is {_SMALL_SAMPLE} or less in {is_small.mean():.0%} of them"
    return f"{sentence}."


def _design(whole: StoredStudy) -> list[Part]:
    study = whole.parts[0]
    sizes = study.domains["sample_size"]
    allocation = study.allocation
    truths = {
        f"{standpoint_of(study.about).truth} {name}": study.truth_of(name)
        for name in study.indicators
        if study is whole
    }
    domains = study.domains.assign(sample_size=sizes.astype(int) if (sizes % 1 == 0).all() else sizes, **truths)
    is_long = max(len(domains), len(allocation)) > _MOST_ROWS
    if "areas" in study.about.config:
        table = Table("domains", "The domains.", domains[["domain", *truths]], is_long, True, tuple(truths))
        return [*study.about.population.notes, *reading_tables(study.about.population.summary, "population"), table]
    return [
        *study.about.population.notes,
        *reading_tables(study.about.population.summary, "population"),
        _sizes_in_words(len(allocation), sizes.to_numpy()),
        Table("domains", "The domains.", domains, is_long, is_folded=True, significant=tuple(truths)),
        Table("allocation", "The allocation.", allocation, is_long, is_folded=True, verbatim=tuple(allocation.columns)),
    ]
