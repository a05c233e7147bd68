"""The conclusions and warnings that `estimate` reports about a real survey's estimates, as typed records."""

import math
from dataclasses import dataclass

import pandas as pd

from simstudy.base.notes import Caution, parse_note
from simstudy.errors import listing
from simstudy.publication.rounded_tables import DEFAULT_CV_LIMIT
from simstudy.publication.survey_output import SurveyOutput
from simstudy.report.findings.notices import SyntheticPopulation
from simstudy.report.parts import Finding
from simstudy.report.wording.names import indicator_in_words


@dataclass(frozen=True)
class PovertyThreshold(Finding):
    """States the poverty threshold that was used for a variable."""

    variable: str | None
    """The variable's name, or None if the survey has only one."""
    threshold: float | str
    """The threshold as a number, or the name of the column that holds each unit's threshold."""

    def sentence(self) -> str:
        shown = f"each unit's '{self.threshold}'" if isinstance(self.threshold, str) else f"{self.threshold:,.6g}"
        return f"The poverty threshold{f' of {self.variable}' if self.variable else ''} is {shown}."


@dataclass(frozen=True)
class Alarm(Finding):
    """The sample contradicts an estimator's estimates of one indicator."""

    estimator: str
    indicator: str
    alarm: str
    """The value of the column `alarm`: scattered, too high or too low."""
    total_difference: float
    """The difference between the sums of the estimates and of the unbiased estimates, in per cent of the latter."""

    def sentence(self) -> str:
        subject = f"The {indicator_in_words(self.indicator)} by {self.estimator}"
        if self.alarm == "scattered":
            return f"{subject} lies further from the sample than its MSE allows, so its intervals are too narrow."
        amount = "" if math.isnan(self.total_difference) else f", by about {abs(self.total_difference):.0f}%"
        return (
            f"{subject} is {self.alarm} over all domains{amount}, if the sample and its weights are right. Do not "
            "publish it before you know why."
        )


@dataclass(frozen=True)
class NoAlarm(Finding):
    """Names the estimators that passed all checks against the sample."""

    estimators: list[str]

    def sentence(self) -> str:
        return (
            f"The sample raises no alarm for {listing(self.estimators)}. Passing these checks does not show that an "
            "estimator is accurate. They detect only errors that are large compared with the sampling error."
        )


@dataclass(frozen=True)
class AboveDefaultCvLimit(Finding):
    """Counts the estimates whose CV is above the default limit, when the config sets no `report.cv_limit`."""

    above: int
    estimates: int

    def sentence(self) -> str:
        return (
            f"{self.above:,} of {self.estimates:,} estimates have a CV above {DEFAULT_CV_LIMIT}%. The report stars "
            "them. To mark them in estimates.csv too, set `report.cv_limit`."
        )


@dataclass(frozen=True)
class ReliabilityCounts(Finding):
    """Counts the estimates whose CV is above `report.cv_limit`, and those whose `reliability` is low or unknown."""

    limit: float
    estimates: int
    above: int
    low: int
    unknown: int

    def sentence(self) -> str:
        text = (
            f"{self.above:,} of {self.estimates:,} estimates have a CV above {self.limit:g}%, and are marked low in "
            "`reliability`."
        )
        if self.low > self.above:
            text += f" So are {self.low - self.above:,} more, for a reason that the warnings give."
        if self.unknown:
            text += f" {self.unknown:,} have no CV, and are marked unknown."
        return text


@dataclass(frozen=True)
class FailedEstimators(Finding):
    """Names the estimators that failed, so that some of their results are missing."""

    estimators: list[str]

    def sentence(self) -> str:
        return f"Some estimates are missing, because of failures in: {', '.join(self.estimators)}."


@dataclass(frozen=True)
class ContradictedEstimators(Finding):
    """Names the estimators for which a check against the sample raised an alarm."""

    estimators: list[str]

    def sentence(self) -> str:
        return f"The sample speaks against {listing(self.estimators)}: see the checks below."


def poverty_thresholds(results: SurveyOutput) -> list[Finding]:
    """List each variable's poverty threshold, if any of the estimated indicators is a poverty measure."""
    if not results.estimates["indicator"].isin(["head_count", "poverty_gap", "squared_poverty_gap"]).any():
        return []
    thresholds = results.about["thresholds"]
    return [PovertyThreshold(name if len(thresholds) > 1 else None, value) for name, value in thresholds.items()]


def validation_findings(checks: pd.DataFrame) -> list[Finding]:
    """List each alarm that the checks against the sample raised, and then the estimators without any."""
    alarms = checks[checks["alarm"] != "none"]
    findings: list[Finding] = [
        Alarm(row["estimator"], row["indicator"], row["alarm"], row["total_gap"]) for row in alarms.to_dict("records")
    ]
    if passed := [name for name in checks["estimator"].unique() if name not in set(alarms["estimator"])]:
        findings.append(NoAlarm(passed))
    return findings


def precision_findings(results: SurveyOutput) -> list[Finding]:
    """Return a finding that counts the estimates whose CV is above the limit.

    The list is empty if the config sets no limit and no CV is above the default one.
    """
    estimates, limit = results.estimates, results.options.cv_limit
    above = int((estimates["cv"] > (limit or DEFAULT_CV_LIMIT)).sum())
    if limit is None:
        return [AboveDefaultCvLimit(above, len(estimates))] if above else []
    low, unknown = (int((estimates["reliability"] == mark).sum()) for mark in ("low", "unknown"))
    return [ReliabilityCounts(limit, len(estimates), above, low, unknown)]


def survey_notices(results: SurveyOutput) -> list[Finding | Caution]:
    """List the warnings for the top of the report: a synthetic population, data warnings, failures and alarms."""
    about, events, checks = results.about, results.events, results.checks
    notices: list[Finding | Caution] = [SyntheticPopulation(about["synthetic"])] if about["synthetic"] else []
    notices += [note for note in map(parse_note, about["notes"]) if isinstance(note, Caution)]
    if failed := events.loc[events["level"] == "failure", "estimator"].unique().tolist():
        notices.append(FailedEstimators(failed))
    if len(checks) and (contradicted := checks.loc[checks["alarm"] != "none", "estimator"].unique().tolist()):
        notices.append(ContradictedEstimators(contradicted))
    return notices
