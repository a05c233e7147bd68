"""The sections of the report that `estimate` writes for a real survey."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from simstudy.config.schema import DOMAIN
from simstudy.errors import listing
from simstudy.publication.disclosure_findings import disclosure_findings
from simstudy.publication.findings import poverty_thresholds, precision_findings, survey_notices, validation_findings
from simstudy.publication.release import for_release
from simstudy.publication.rounded_tables import DEFAULT_CV_LIMIT, page_parts, published_indicators
from simstudy.publication.survey_output import SurveyOutput
from simstudy.report.figures.maps import choropleth
from simstudy.report.figures.model_checks import against_direct
from simstudy.report.findings.notices import SYNTHETIC_REMARK
from simstudy.report.parts import Chart, Page, Part, Section, Table
from simstudy.report.sections.input_summary import reading_tables
from simstudy.report.sections.model_diagnostics import diagnostic_charts
from simstudy.report.sections.provenance import provenance
from simstudy.report.wording.names import indicator_in_words

_MAX_PANELS = 30
"""The largest number of estimators in one plot against the direct estimates."""
_MAX_ROWS = 5_000
"""A table of estimates with more rows than this is written only as CSV."""
_LEFT_OUT = (
    "To protect the respondents, this report leaves out the models' parameters and residuals, the summaries of the "
    "input files and the config. Numbers in warnings are shown as #."
)


def coverage(about: Mapping[str, Any]) -> str:
    """Return a short text that says how many domains the sample covers and, for unit-level data, how many units."""
    if "areas" in about["config"]:
        return f"{about['sampled_domains']:,} of {about['domains']:,} domains have a direct estimate."
    return (
        f"{about['sampled_units']:,} sampled units of {about['units']:,}. {about['sampled_domains']:,} domains are "
        f"in the sample and {about['domains'] - about['sampled_domains']:,} out of sample."
    )


def model_tables(parameters: pd.DataFrame) -> list[Table]:
    """Return the tables that summarise the fitted models: their variances and fit, their residuals, and coefficients.

    `parameters` has the columns `estimator`, `parameter` and `value`. A table that would be empty is left out.
    """
    if not len(parameters):
        return []
    if "variable" in parameters and parameters["variable"].nunique() > 1:
        parameters = parameters.assign(estimator=parameters["estimator"] + ", " + parameters["variable"])
    values = parameters.pivot(index="estimator", columns="parameter", values="value")
    values = values.loc[parameters["estimator"].unique()]
    shape_columns = [
        f"{level}_{name}" for level in ("residual", "effect") for name in ("skewness", "kurtosis", "shapiro_w")
    ]
    layouts = {
        "models": (
            "The models.",
            ["lambda", "shift", "sigma2_u", "sigma2_second", "sigma2_e", "marginal_r2", "conditional_r2", "icc"],
        ),
        "residuals": (
            "Shape of the residuals y* - Xb, and of the predicted effects. A normal has 0, 3 and 1.",
            shape_columns,
        ),
    }
    tables = []
    for name, (caption, columns) in layouts.items():
        data = values.reindex(columns=columns).dropna(how="all").dropna(axis=1, how="all")
        if len(data):
            tables.append(
                Table(name, caption, data.rename_axis(columns=None).reset_index(), significant=tuple(columns))
            )
    name_parts = parameters["parameter"].str.extract(r"^(?P<kind>(?:unweighted_)?beta)\[(?P<column>.*)\]$")
    rows = pd.concat([parameters, name_parts], axis=1).dropna(subset="kind")
    if len(rows):
        data = rows.pivot_table("value", ["estimator", "column"], "kind", sort=False).rename_axis(columns=None)
        data = data.rename(columns={"beta": "used", "unweighted_beta": "unweighted"}).reset_index()
        caption = "Coefficients as used for prediction and, where weights changed them, without weights."
        tables.append(Table("coefficients", caption, data, is_folded=True, significant=("used", "unweighted")))
    return tables


def check_parts(checks: pd.DataFrame) -> list[Part]:
    """Return the conclusions of the checks against the sample, followed by the table of their statistics."""
    if not len(checks):
        return []
    caption = (
        "Checks against unbiased estimates from the sample. `total_gap` is in per cent, and `contradicted` counts "
        "domains. The checks can reject an estimator, but do not rank two."
    )
    table = Table(
        "checks_against_direct", caption, checks, significant=("intercept", "line_p", "chi_squared_p", "total_p")
    )
    return [*validation_findings(_with_variable_in_indicator(checks)), table]


def survey_page(results: SurveyOutput) -> Page:
    """Assemble the report on a real survey from the output of `estimate`, leaving out empty sections."""
    disclosure = disclosure_findings(results)
    results = for_release(results)
    about, options = results.about, results.options
    reading = [table for role in ("population", "sample") for table in reading_tables(about[role], role)]
    events: list[Part] = (
        [Table("events", "What the estimators reported.", results.events)] if len(results.events) else []
    )
    indicators = published_indicators(results.estimates, results.layout, results.options)
    config, versions = provenance(about["config"], about["versions"])
    sections = [
        Section("Estimates", [*page_parts(indicators), *_precision_parts(results)]),
        Section("Maps", _map_charts(results)),
        Section("Against the direct estimates", _against_direct_parts(results)),
        Section("Models", list[Part](model_tables(results.parameters))),
        Section("Model diagnostics", diagnostic_charts(results.diagnosis) if results.diagnosis else []),
        Section("Failures and warnings", events),
        Section("What was read", [*about["notes"], *reading]),
        Section("What is left out", [_LEFT_OUT, versions])
        if options.confidential
        else Section("Config and versions", [config, versions]),
    ]
    notices = [str(notice) for notice in (*survey_notices(results), *disclosure)]
    filled = [section for section in sections if section.parts]
    is_synthetic = bool(about["synthetic"])
    remark = SYNTHETIC_REMARK if is_synthetic else ""
    variables = about["config"].get("variables") or [about["config"]["population"]["response"]]
    variables = [(options.labels or {}).get(name, name) for name in variables]
    return Page(
        options.title or f"Small area estimates of {listing(variables)}: {about['name']}",
        " ".join([coverage(about), *map(str, poverty_thresholds(results))]),
        filled,
        notices,
        is_synthetic,
        remark,
        results.options.byte_order_mark,
    )


def _precision_parts(results: SurveyOutput) -> list[Part]:
    """Return the findings and the summary table on the coefficients of variation, and the table of all estimates."""
    estimates = results.estimates
    parts: list[Part] = [*precision_findings(results)]
    limit = results.options.cv_limit or DEFAULT_CV_LIMIT
    cvs = estimates.dropna(subset="cv").groupby(_grouping_columns(estimates, "estimator", "indicator"), sort=False)[
        "cv"
    ]
    precision = cvs.agg(domains="count", median_cv="median", max_cv="max", above=lambda cv: int((cv > limit).sum()))
    if len(precision):
        precision = precision.set_axis(["domains", "median_cv", "max_cv", f"above_{limit:g}"], axis=1)
        parts.append(Table("precision", "Coefficients of variation (%) over the domains.", precision.reset_index()))
    shown = estimates.dropna(axis=1, how="all")
    table = Table(
        "estimates",
        f"Every estimate{' that is not confidential' if results.options.confidential else ''} in full, with its MSE, "
        f"coefficient of variation (%) and {results.options.level:g}% "
        "interval where an MSE was asked for.",
        shown,
        is_detail=len(shown) > _MAX_ROWS,
        is_on_page=False,
        significant=("estimate", "mse", "lower", "upper"),
    )
    return [*parts, table]


def _grouping_columns(rows: pd.DataFrame, *names: str) -> list[str]:
    """Return `names`, followed by `variable` and `breakdown` if `rows` has those columns."""
    return [*names, *(name for name in ("variable", "breakdown") if name in rows)]


def _with_variable_in_indicator(rows: pd.DataFrame, labels: Mapping[str, str] | None = None) -> pd.DataFrame:
    """Add the variable's name to the `indicator` column, as in "total of sales", if `rows` has a `variable` column."""
    if "variable" not in rows:
        return rows
    return rows.assign(indicator=rows["indicator"] + " of " + rows["variable"].replace(dict(labels or {})))


def _against_direct_parts(results: SurveyOutput) -> list[Part]:
    """Return the checks against the sample, and for each indicator a plot of the estimates against the direct ones."""
    labels = results.options.labels
    joined = results.estimates.merge(results.direct).dropna(subset=["estimate", "direct"])
    parts: list[Part] = [*check_parts(results.checks)]
    for number, (indicator, rows) in enumerate(
        _with_variable_in_indicator(joined, labels).groupby("indicator", sort=False), 1
    ):
        pairs = {
            str(name): estimator_rows.set_index("domain")[["direct", "estimate"]]
            for name, estimator_rows in rows.groupby("estimator", sort=False)
        }
        pairs = {name: pair for name, pair in pairs.items() if not pair["direct"].equals(pair["estimate"])}
        if pairs:
            indicator_words = indicator_in_words(str(indicator))
            caption = f"Estimates of the {indicator_words} against the direct ones, in the sampled domains."
            draw = partial(against_direct, dict(list(pairs.items())[:_MAX_PANELS]), indicator_words)
            parts.append(Chart(f"against_direct_{number}", caption, draw))
    return parts


def _map_charts(results: SurveyOutput) -> list[Part]:
    """Return a map of the domains' estimates and CVs for each estimator and indicator, if boundaries were given."""
    if results.boundaries is None:
        return []
    charts: list[Part] = []
    is_domain = (results.layout.rows["breakdown"] == DOMAIN).to_numpy()
    by_domain = _with_variable_in_indicator(results.estimates[is_domain], results.options.labels).set_index("domain")
    for number, ((name, indicator), rows) in enumerate(by_domain.groupby(["estimator", "indicator"], sort=False), 1):
        indicator_words = indicator_in_words(str(indicator))
        layers = {indicator_words: rows["estimate"]}
        if rows["cv"].notna().any():
            layers["CV (%)"] = rows["cv"]
        caption = f"The {indicator_words} by {name}."
        if any(layer.reindex(list(results.boundaries)).isna().any() for layer in layers.values()):
            caption += f" Grey areas have no value{', or are confidential' if results.options.confidential else ''}."
        charts.append(Chart(f"map_{number}", caption, partial(choropleth, results.boundaries, layers)))
    return charts
