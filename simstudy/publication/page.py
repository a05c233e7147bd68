"""The report on a real survey."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from simstudy.config.schema import DOMAIN
from simstudy.errors import listing
from simstudy.publication.findings import poverty_thresholds, precision_findings, survey_notices, validation_findings
from simstudy.publication.rounded_tables import DEFAULT_CV_LIMIT, exhibits, page_parts
from simstudy.publication.survey_output import SurveyOutput
from simstudy.report.figures.maps import choropleth
from simstudy.report.figures.model_checks import against_direct
from simstudy.report.findings.notices import SYNTHETIC_REMARK
from simstudy.report.parts import Chart, Page, Part, Section, Table
from simstudy.report.sections.input_summary import reading_tables
from simstudy.report.sections.model_diagnostics import diagnostic_charts
from simstudy.report.sections.provenance import provenance
from simstudy.report.wording.names import indicator_in_words

_MOST_PANELS = 30
_MOST_ROWS = 5_000


def coverage(about: Mapping[str, Any]) -> str:
    if "areas" in about["config"]:
        return f"{about['sampled_domains']:,} of {about['domains']:,} domains have a direct estimate."
    return (
        f"{about['sampled_units']:,} sampled units of {about['units']:,}. {about['sampled_domains']:,} domains are "
        f"in the sample and {about['domains'] - about['sampled_domains']:,} out of sample."
    )


def model_tables(parameters: pd.DataFrame) -> list[Table]:
    """The model summary: a row for each estimator that has a model, then each one's coefficients."""
    if "variable" in parameters and parameters["variable"].nunique() > 1:
        parameters = parameters.assign(estimator=parameters["estimator"] + ", " + parameters["variable"])
    values = parameters.pivot(index="estimator", columns="parameter", values="value")
    values = values.loc[parameters["estimator"].unique()]
    shape = [f"{level}_{name}" for level in ("residual", "effect") for name in ("skewness", "kurtosis", "shapiro_w")]
    wanted = {
        "models": (
            "The models.",
            ["lambda", "shift", "sigma2_u", "sigma2_second", "sigma2_e", "marginal_r2", "conditional_r2", "icc"],
        ),
        "residuals": (
            "Shape of the residuals y* - Xb, and of the predicted effects. A normal has 0, 3 and 1.",
            shape,
        ),
    }
    tables = []
    for name, (caption, columns) in wanted.items():
        if len(data := values.reindex(columns=columns).dropna(how="all").dropna(axis=1, how="all")):
            tables.append(
                Table(name, caption, data.rename_axis(columns=None).reset_index(), significant=tuple(columns))
            )
    parts = parameters["parameter"].str.extract(r"^(?P<kind>(?:unweighted_)?beta)\[(?P<column>.*)\]$")
    rows = pd.concat([parameters, parts], axis=1).dropna(subset="kind")
    if len(rows):
        data = rows.pivot_table("value", ["estimator", "column"], "kind", sort=False).rename_axis(columns=None)
        data = data.rename(columns={"beta": "used", "unweighted_beta": "unweighted"}).reset_index()
        caption = "Coefficients as used for prediction and, where weights changed them, without weights."
        tables.append(Table("coefficients", caption, data, is_folded=True, significant=("used", "unweighted")))
    return tables


def check_parts(checks: pd.DataFrame) -> list[Part]:
    """What the checks against the sample mean, and then their figures."""
    if not len(checks):
        return []
    caption = (
        "Checks against unbiased estimates from the sample. `total_gap` is in per cent, and `contradicted` counts "
        "domains. The checks can reject an estimator, but do not rank two."
    )
    table = Table(
        "checks_against_direct", caption, checks, significant=("intercept", "line_p", "chi_squared_p", "total_p")
    )
    return [*validation_findings(_named(checks)), table]


def survey_page(results: SurveyOutput) -> Page:
    about = results.about
    reading = [table for role in ("population", "sample") for table in reading_tables(about[role], role)]
    events: list[Part] = (
        [Table("events", "What the estimators reported.", results.events)] if len(results.events) else []
    )
    sections = [
        Section(
            "Estimates",
            [*page_parts(exhibits(results.estimates, results.layout, results.options)), *_estimates(results)],
        ),
        Section("Maps", _maps(results)),
        Section("Against the direct estimates", _comparisons(results)),
        Section("Models", list[Part](model_tables(results.parameters))),
        Section("Model diagnostics", diagnostic_charts(results.diagnosis) if results.diagnosis else []),
        Section("Failures and warnings", events),
        Section("What was read", [*about["notes"], *reading]),
        Section("Config and versions", provenance(about["config"], about["versions"])),
    ]
    notices = [str(notice) for notice in survey_notices(results)]
    filled = [section for section in sections if section.parts]
    is_synthetic = bool(about["synthetic"])
    remark = SYNTHETIC_REMARK if is_synthetic else ""
    return Page(
        "Small area estimates of "
        f"{listing(about['config'].get('variables') or [about['config']['population']['response']])}: {about['name']}",
        " ".join([coverage(about), *map(str, poverty_thresholds(results))]),
        filled,
        notices,
        is_synthetic,
        remark,
        results.options.byte_order_mark,
    )


def _estimates(results: SurveyOutput) -> list[Part]:
    estimates = results.estimates
    parts: list[Part] = [*precision_findings(results)]
    limit = results.options.cv_limit or DEFAULT_CV_LIMIT
    cvs = estimates.dropna(subset="cv").groupby(_keys(estimates, "estimator", "indicator"), sort=False)["cv"]
    precision = cvs.agg(domains="count", median_cv="median", max_cv="max", above=lambda cv: int((cv > limit).sum()))
    if len(precision):
        precision = precision.set_axis(["domains", "median_cv", "max_cv", f"above_{limit:g}"], axis=1)
        parts.append(Table("precision", "Coefficients of variation (%) over the domains.", precision.reset_index()))
    shown = estimates.dropna(axis=1, how="all")
    table = Table(
        "estimates",
        "Every estimate in full, with its MSE, "
        f"coefficient of variation (%) and {results.options.level:g}% "
        "interval where an MSE was asked for.",
        shown,
        is_detail=len(shown) > _MOST_ROWS,
        is_on_page=False,
        significant=("estimate", "mse", "lower", "upper"),
    )
    return [*parts, table]


def _keys(rows: pd.DataFrame, *names: str) -> list[str]:
    return [*names, *(name for name in ("variable", "breakdown") if name in rows)]


def _named(rows: pd.DataFrame) -> pd.DataFrame:
    """In a table, an indicator goes by its variable too."""
    return rows.assign(indicator=rows["indicator"] + " of " + rows["variable"]) if "variable" in rows else rows


def _comparisons(results: SurveyOutput) -> list[Part]:
    joined = results.estimates.merge(results.direct).dropna(subset=["estimate", "direct"])
    charts: list[Part] = [*check_parts(results.checks)]
    for number, (indicator, rows) in enumerate(_named(joined).groupby("indicator", sort=False), 1):
        pairs = {str(name): own[["direct", "estimate"]] for name, own in rows.groupby("estimator", sort=False)}
        pairs = {name: pair for name, pair in pairs.items() if not pair["direct"].equals(pair["estimate"])}
        if pairs:
            what = indicator_in_words(str(indicator))
            caption = f"Estimates of the {what} against the direct ones, in the sampled domains."
            draw = partial(against_direct, dict(list(pairs.items())[:_MOST_PANELS]), what)
            charts.append(Chart(f"against_direct_{number}", caption, draw))
    return charts


def _maps(results: SurveyOutput) -> list[Part]:
    if results.boundaries is None:
        return []
    charts: list[Part] = []
    groups = (
        _named(results.estimates[(results.layout.rows["breakdown"] == DOMAIN).to_numpy()])
        .set_index("domain")
        .groupby(["estimator", "indicator"], sort=False)
    )
    for number, ((name, indicator), rows) in enumerate(groups, 1):
        layers = {indicator_in_words(str(indicator)): rows["estimate"]} | (
            {"CV (%)": rows["cv"]} if rows["cv"].notna().any() else {}
        )
        caption = f"The {indicator_in_words(str(indicator))} by {name}."
        if any(layer.reindex(list(results.boundaries)).isna().any() for layer in layers.values()):
            caption += " Grey areas have no figure."
        charts.append(Chart(f"map_{number}", caption, partial(choropleth, results.boundaries, layers)))
    return charts
