"""The report on a real survey."""

from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd

from simstudy.base.notes import stored_note
from simstudy.config.schema import DOMAIN
from simstudy.errors import listing
from simstudy.publication.rounded_tables import USUAL_CV_LIMIT, exhibits, page_parts
from simstudy.publication.survey_output import SurveyOutput
from simstudy.report.figures.maps import choropleth
from simstudy.report.figures.model_checks import against_direct
from simstudy.report.parts import Chart, Page, Part, Section, Table
from simstudy.report.sections.checks import diagnostic_charts
from simstudy.report.sections.provenance import SYNTHETIC_REMARK, provenance, synthetic_notice, warnings_among
from simstudy.report.wording.input_summary import reading_tables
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


def poverty_thresholds(estimates: pd.DataFrame, about: Mapping[str, Any]) -> Iterator[str]:
    if estimates["indicator"].isin(["head_count", "poverty_gap", "squared_poverty_gap"]).any():
        for variable, line in about["thresholds"].items():
            shown = f"each unit's '{line}'" if isinstance(line, str) else f"{line:,.6g}"
            yield f"The poverty threshold{f' of {variable}' if len(about['thresholds']) > 1 else ''} is {shown}."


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


def check_parts(checks: pd.DataFrame) -> list[str | Table]:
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
    sentences = [_alarm(row) for row in _named(checks).query("alarm != 'none'").to_dict("records")]
    if len(passed := checks.groupby("estimator", sort=False).filter(lambda rows: (rows["alarm"] == "none").all())):
        sentences.append(
            f"The sample raises no alarm for {listing(passed['estimator'].unique())}. That rules out only an error "
            "large enough to show in a sample of this size."
        )
    return [*sentences, table]


def _alarm(row: Mapping[Hashable, Any]) -> str:
    subject = f"The {indicator_in_words(row['indicator'])} by {row['estimator']}"
    if row["alarm"] == "scattered":
        return f"{subject} lies further from the sample than its MSE allows, so its intervals are too narrow."
    amount = "" if pd.isna(row["total_gap"]) else f", by about {abs(row['total_gap']):.0f}%"
    return (
        f"{subject} is {row['alarm']} over all domains{amount}, if the sample and its weights are right. Do not "
        "publish it before you know why."
    )


def over_cv_limit(estimates: pd.DataFrame, about: Mapping[str, Any]) -> str:
    if (limit := about["config"]["report"].get("cv_limit")) is None:
        above = (estimates["cv"] > USUAL_CV_LIMIT).sum()
        sentence = (
            f"{above:,} of {len(estimates):,} estimates have a CV above {USUAL_CV_LIMIT}%. The report stars them, and "
            "`report.cv_limit` would mark them in estimates.csv too."
        )
        return sentence if above else ""
    low, unknown = ((estimates["reliability"] == mark).sum() for mark in ("low", "unknown"))
    above = (estimates["cv"] > limit).sum()
    sentence = (
        f"{above:,} of {len(estimates):,} estimates have a CV above {limit:g}%, and are marked low in `reliability`."
    )
    if low > above:
        sentence += f" So are {low - above:,} more, for a reason that the warnings give."
    if unknown:
        sentence += f" {unknown:,} have no CV, and are marked unknown."
    return sentence


def survey_page(results: SurveyOutput) -> Page:
    about = results.about
    reading = [table for role in ("population", "sample") for table in reading_tables(about[role], role)]
    events: list[Part] = (
        [Table("events", "What the estimators reported.", results.events)] if len(results.events) else []
    )
    sections = [
        Section(
            "Estimates",
            [*page_parts(exhibits(results.estimates, results.layout, about["config"]["report"])), *_estimates(results)],
        ),
        Section("Maps", _maps(results)),
        Section("Against the direct estimates", _comparisons(results)),
        Section("Models", list[Part](model_tables(results.parameters))),
        Section("Model diagnostics", diagnostic_charts(results.diagnosis) if results.diagnosis else []),
        Section("Failures and warnings", events),
        Section("What was read", [*about["notes"], *reading]),
        provenance(about["config"], about["versions"]),
    ]
    notices = synthetic_notice(about["synthetic"]) + warnings_among(map(stored_note, about["notes"]))
    if len(failed := results.events.loc[results.events["level"] == "failure", "estimator"].unique()):
        notices.append(f"Some figures are missing, because of failures in: {', '.join(failed)}.")
    if len(results.checks) and len(alarms := results.checks.query("alarm != 'none'")):
        notices.append(f"The sample speaks against {listing(alarms['estimator'].unique())}: see the checks below.")
    filled = [section for section in sections if section.parts]
    is_synthetic = bool(about["synthetic"])
    remark = SYNTHETIC_REMARK if is_synthetic else ""
    return Page(
        "Small area estimates of "
        f"{listing(about['config'].get('variables') or [about['config']['population']['response']])}: {about['name']}",
        " ".join([coverage(about), *poverty_thresholds(results.estimates, about)]),
        filled,
        notices,
        is_synthetic,
        remark,
        about["config"]["report"]["byte_order_mark"],
    )


def _estimates(results: SurveyOutput) -> list[Part]:
    estimates = results.estimates
    parts: list[Part] = []
    if sentence := over_cv_limit(estimates, results.about):
        parts.append(sentence)
    limit = results.about["config"]["report"].get("cv_limit", USUAL_CV_LIMIT)
    cvs = estimates.dropna(subset="cv").groupby(_keys(estimates, "estimator", "indicator"), sort=False)["cv"]
    precision = cvs.agg(domains="count", median_cv="median", max_cv="max", above=lambda cv: int((cv > limit).sum()))
    if len(precision):
        precision = precision.set_axis(["domains", "median_cv", "max_cv", f"above_{limit:g}"], axis=1)
        parts.append(Table("precision", "Coefficients of variation (%) over the domains.", precision.reset_index()))
    shown = estimates.dropna(axis=1, how="all")
    table = Table(
        "estimates",
        "Every estimate in full, with its MSE, "
        f"coefficient of variation (%) and {results.about['config']['report']['level']:g}% "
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
