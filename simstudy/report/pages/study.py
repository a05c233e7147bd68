"""The report of a simulation study. It leads with the answer."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import yaml

from simstudy.base.notes import Caution, stored_note
from simstudy.errors import listing
from simstudy.report.figures import distributions
from simstudy.report.figures import performance as figures
from simstudy.report.measures.fitted import Parameters, event_summary
from simstudy.report.measures.mse_quality import MseQuality
from simstudy.report.measures.performance import Performance
from simstudy.report.parts import Advice, Chart, Listing, Page, Part, Section, Table
from simstudy.report.sections import checks as check_sections
from simstudy.report.sections.picker import picker
from simstudy.report.sections.reading import reading_tables
from simstudy.report.wording.advice import advice
from simstudy.report.wording.verdicts import verdict_sentences
from simstudy.store.manifest import with_versions
from simstudy.store.reader import StoredStudy

LABELS = {
    "relative_bias": "Relative bias (%)",
    "relative_se": "Relative standard error (%)",
    "rrmse": "RRMSE (%)",
    "efficiency": "Efficiency (%)",
}
BUILT_REMARK = "Populations built from one sample."
BUILT_NOTICE = (
    "The true population is not known. This study ran on populations that were built from one sample, so its figures "
    "are themselves estimates. It can rule out bad estimators, but it cannot pick the best of the good ones."
)
MOST_DRAWN = 48
"""Figures show the best so many estimators."""


def study_page(study: StoredStudy, performances: Mapping[str, Performance]) -> Page:
    manifest, synthetic = study.manifest, study.manifest["population"]["synthetic"]
    views = [IndicatorView(performance, len(performances) > 1) for performance in performances.values()]
    qualities = [(view, quality) for view in views if (quality := MseQuality(view.performance)).estimates]
    by_domain = pd.concat([view.performance.by_domain for view in views])
    detail = Table("performance", "Every figure by domain, with its Monte Carlo error.", by_domain, is_detail=True)
    sections = [
        Section("The answer", [part for view in views for part in view.answer()]),
        Section("Compare estimators", [picker(view.performance, view.of) for view in views if study.replicates]),
        Section("The populations that were built", _likeness(study)),
        Section("Bias and variance", [part for view in views for part in view.bias_and_variance()]),
        Section("By domain", [*(part for view in views for part in view.by_domain()), detail]),
        Section("Sweeps", [part for view in views for part in view.sweeps()]),
        Section(
            "MSE estimation", check_sections.mse_parts([(view.suffix, view.of, quality) for view, quality in qualities])
        ),
        Section("Fitted parameters", _parameters(study)),
        Section("Failures and wild replicates", _trouble(study, views)),
        Section("Model diagnostics", check_sections.stored_diagnostics(study)),
        Section("Population and design", _design(study)),
        Section("Config and versions", provenance(manifest)),
    ]
    notices, remarks = synthetic_notice(synthetic), ["Synthetic population."] * bool(synthetic)
    if study.population_count:
        notices.append(BUILT_NOTICE)
        remarks.append(BUILT_REMARK)
    if study.is_partial:
        remarks.append(f"Partial run: {study.replicates:,} of {manifest['replicates']:,} replicates.")
        notices.append(f"{remarks[-1]} Running the study again completes it.")
    if oracles := [item["name"] for item in manifest["estimators"] if item["oracle"]]:
        remarks.append(f"Oracles, which see unsampled responses: {listing(oracles, 3)}.")
        notices.append(f"{remarks[-1]} No real survey can use them, so none of them counts as the best.")
    notices += warnings_among(manifest["population"]["notes"]) + storage_notices(study, performances)
    subtitle = (
        f"{len(study.estimator_names)} estimators on {study.replicates:,} samples of "
        f"{study.domains['sample_size'].sum():,.0f} from {manifest['population']['units']:,} units, "
        f"in {len(study.domains):,} domains."
    )
    shown = [section for section in sections if section.parts]
    return Page(f"Simulation study: {manifest['name']}", subtitle, shown, notices, bool(synthetic), " ".join(remarks))


def synthetic_notice(title: str | None) -> list[str]:
    return (
        [f"The population is synthetic: {title}. These figures say nothing certain about real data."] if title else []
    )


def storage_notices(study: StoredStudy, performances: Mapping[str, Performance]) -> list[str]:
    notices = [study.stray_notice] if study.stray_notice else []
    if "columns" not in study.manifest["population"] and "total" in performances:
        errors = performances["total"].errors
        direct = [item["name"] for item in study.manifest["estimators"] if item["method"] == "ht"]
        if any((np.isnan(errors[name]).any(axis=1) & ~np.isnan(errors[name]).all(axis=1)).any() for name in direct):
            notices.append(
                "These results were stored by a release that left out HT's total of 0 in an unsampled domain, which "
                "makes it look biased. Running the study again computes HT anew."
            )
    return notices


def warnings_among(notes: Sequence[str]) -> list[str]:
    return [note for note in notes if isinstance(stored_note(note), Caution)]


def provenance(about: Mapping[str, Any]) -> list[Part]:
    config = yaml.safe_dump(about["config"], sort_keys=False, allow_unicode=True, default_flow_style=None, width=110)
    used = with_versions(about.get("contributing_versions", {}), about["versions"])
    versions = ", ".join(f"{package} {' and '.join(numbers)}" for package, numbers in used.items())
    return [Listing("The resolved config", config), f"Made with {versions}."]


def file_stem(label: str) -> str:
    return re.sub(r"[^a-z0-9]+", "_", label.lower()).strip("_")[:60]


class IndicatorView:
    """One indicator's parts of the page."""

    def __init__(self, performance: Performance, is_one_of_many: bool) -> None:
        self.performance, self._study = performance, performance.study
        position = self._study.indicators.index(performance.indicator) + 1
        stem = performance.indicator if re.fullmatch(r"[a-z0-9_]+", performance.indicator) else f"indicator_{position}"
        self.suffix = f"_{stem}" if is_one_of_many else ""
        self.of = f" Indicator: {performance.indicator}." if is_one_of_many else ""
        self._ranked = performance.ranking["estimator"].tolist()[:MOST_DRAWN]
        self._drawn = self.of + (f" The best {MOST_DRAWN} are shown." if len(performance.errors) > MOST_DRAWN else "")

    def answer(self) -> list[Part]:
        caption = (
            "Estimators by mean RRMSE (%) over the domains and replicates that they share. The gap to the best has a "
            "paired Monte Carlo standard error (MCSE); verdicts hold at 5% for all comparisons together. Efficiency is "
            f"the MSE in per cent of {self._study.manifest['baseline']}'s.{self.of}"
        )
        if self._study.population_count:
            caption = (
                "Estimators by mean RRMSE (%) over the domains and the built populations. The gap's spread is its "
                "standard deviation between the populations, and an estimator is worse only if it would be in 95% of "
                f"them. Efficiency is the MSE in per cent of {self._study.manifest['baseline']}'s.{self.of}"
            )
        ranking = Table(f"ranking{self.suffix}", caption, self.performance.ranking)
        opening = [Advice(sentences)] if (sentences := advice(self.performance)) else []
        return [*opening, *verdict_sentences(self.performance), ranking, self._strips("rrmse"), self._summary("rrmse")]

    def bias_and_variance(self) -> list[Part]:
        bias, spread = (self._wide(name).abs().mean(axis=1).to_numpy() for name in ("relative_bias", "relative_se"))
        caption = f"Bias against variance, by rank. Above the dashed line, bias is the larger part.{self._drawn}"
        parts: list[Part] = [
            Chart(
                f"bias_variance{self.suffix}", caption, partial(figures.bias_against_spread, self._ranked, bias, spread)
            ),
            self._strips("relative_bias"),
            self._summary("relative_bias"),
            self._summary("relative_se"),
        ]
        if self.performance.indicator == "total" and self._study.manifest["config"]["report"].get("overall"):
            caption = "The sum over all domains (%)."
            parts.append(Table("overall", caption, self.performance.overall().drop(columns="truth")))
        return parts

    def by_domain(self) -> list[Part]:
        sizes, baseline = self._study.domains["sample_size"], self._study.manifest["baseline"]
        rrmse = self._wide("rrmse").iloc[:, sizes.argsort(kind="stable").to_numpy()]
        heat_map = partial(figures.heat_map, rrmse, LABELS["rrmse"], "Domains, from the smallest sample to the largest")
        parts: list[Part] = [
            Table(
                f"worst_domains{self.suffix}",
                f"Each estimator's worst domain (%).{self.of}",
                self.performance.worst_domains(),
            ),
            Chart(f"heat_map{self.suffix}", f"RRMSE of each estimator in each domain.{self._drawn}", heat_map),
        ]
        if len(efficiency := self._wide("efficiency").drop(index=baseline, errors="ignore")):
            caption = f"Efficiency against sample size. Below the line, an estimator beats {baseline}.{self._drawn}"
            draw = partial(figures.efficiency_by_size, efficiency, sizes.to_numpy(), baseline)
            parts.append(Chart(f"efficiency{self.suffix}", caption, draw))
        return [*parts, self._summary("efficiency")]

    def sweeps(self) -> list[Part]:
        families: dict[tuple[str, ...], list[Mapping[str, Any]]] = {}
        for item in self._study.manifest["estimators"]:
            if item["swept"]:
                families.setdefault((item["family"], *item["swept"]), []).append(item)
        charts: list[Part] = []
        for number, ((family, *options), members) in enumerate(families.items(), 1):
            option = max(options, key=lambda key: len({str(item["swept"][key]) for item in members}))
            table = pd.DataFrame([self._point(item, option) for item in members])
            caption = f"Mean RRMSE of {family} by {option}, with 95% Monte Carlo intervals.{self.of}"
            draw = partial(figures.curves, option, "Mean RRMSE (%)", {"": table})
            charts.append(Chart(f"sweep_{number}_{file_stem(option)}{self.suffix}", caption, draw))
        return charts

    def _point(self, item: Mapping[str, Any], option: str) -> dict[str, Any]:
        mean, value = self.performance.mean(item["name"]), item["swept"][option]
        line = ", ".join(f"{key} = {other}" for key, other in item["swept"].items() if key != option)
        value = value if isinstance(value, int | float) else str(value)
        return {"value": value, "mean": float(mean.value), "mcse": float(mean.mcse), "line": line}

    def _wide(self, measure: str) -> pd.DataFrame:
        return self.performance.wide(measure).loc[self._ranked]

    def _strips(self, measure: str) -> Chart:
        draw = partial(figures.strips, {"": self._wide(measure)}, LABELS[measure])
        return Chart(f"{measure}{self.suffix}", f"{LABELS[measure]} in each domain.{self._drawn}", draw)

    def _summary(self, measure: str) -> Table:
        caption = f"{LABELS[measure]}: its distribution over the domains.{self.of}"
        return Table(f"summary_{measure}{self.suffix}", caption, self.performance.summary(measure), is_folded=True)


def _likeness(study: StoredStudy) -> list[Part]:
    if not (count := study.population_count):
        return []
    match = study.manifest["config"]["pseudo_population"]["match"]
    caption = f"The response in the weighted sample, and in the {count} populations: their mean and their range."
    table = study.table("likeness")
    return [
        f"In each of {count} populations, an unsampled unit takes the residual of a sampled one that is like it in "
        f"{listing(match)}, round a robust ratio to {match[0]}. No unit is more extreme than the sample suggests, and "
        "estimators that resemble that ratio have an advantage. The figures below should be alike.",
        Table("likeness", caption, table, significant=tuple(table.columns)),
        *reading_tables(study.manifest["sample"], "sample"),
    ]


def _parameters(study: StoredStudy) -> list[Part]:
    parameters = Parameters(study)
    if not len(summary := parameters.summary()):
        return []
    digits, parts = ("mean", "sd", "min", "max"), list[Part]()
    is_lambda, is_variance = summary["parameter"] == "lambda", summary["parameter"].isin(["sigma2_u", "reml_criterion"])
    if is_lambda.any():
        caption = "The fitted lambda, and the per cent of replicates in which it was an end of its interval."
        parts.append(Table("summary_lambda", caption, summary[is_lambda].drop(columns="parameter"), significant=digits))
        panels: dict[str, dict[str, str]] = {}
        for item in study.manifest["estimators"][:MOST_DRAWN]:
            if (item["name"], "lambda") in parameters.values:
                panels.setdefault(str(item["options"].get("transform", "")), {})[item["name"]] = item["name"]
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
    if not any(isinstance(part, Table) and part.name.startswith("wild") for part in parts):
        parts.append("No estimator's MSE was found to rest on one or two wild replicates.")
    return parts


def _design(study: StoredStudy) -> list[Part]:
    sizes, allocation = study.domains["sample_size"], study.allocation
    truths = {
        f"{'Mean built' if study.population_count else 'True'} {name}": study.truth_of(name)
        for name in study.indicators
    }
    domains = study.domains.assign(sample_size=sizes.astype(int) if (sizes % 1 == 0).all() else sizes, **truths)
    is_long = max(len(domains), len(allocation)) > 1000
    return [
        *study.manifest["population"]["notes"],
        *reading_tables(study.manifest["population"], "population"),
        f"The design has {len(allocation):,} strata. Domains expect from {sizes.min():,.0f} to {sizes.max():,.0f} "
        f"sampled units, and {(sizes <= 30).mean():.0%} of them 30 or fewer.",
        Table("domains", "The domains.", domains, is_long, is_folded=True, significant=tuple(truths)),
        Table("allocation", "The allocation.", allocation, is_long, is_folded=True, verbatim=tuple(allocation.columns)),
    ]
