"""The section on failed replicates, and on replicates that dominate an estimator's MSE."""

import textwrap
from dataclasses import dataclass

from simstudy.errors import listing
from simstudy.report.findings.weights import biased_weights
from simstudy.report.measures.fit_summaries import event_summary
from simstudy.report.measures.performance import Performance
from simstudy.report.parts import Finding, Part, Table
from simstudy.report.sections.study_view import StudyView
from simstudy.store.reader import StoredStudy

_MAX_MESSAGE = 140


@dataclass(frozen=True)
class NoFailures(Finding):
    def sentence(self) -> str:
        return "No estimator failed in any replicate."


@dataclass(frozen=True)
class NoWildReplicates(Finding):
    def sentence(self) -> str:
        return "No estimator's MSE was found to rest on one or two wild replicates."


@dataclass(frozen=True)
class Failures(Finding):
    is_essential = True
    replicates: dict[str, int]
    """The number of replicates in which each estimator, or its MSE estimator, failed."""
    first_message: str
    scenario: str

    def sentence(self) -> str:
        counts = listing((f"{name} in {count:,}" for name, count in self.replicates.items()), 3)
        message = textwrap.shorten(self.first_message, _MAX_MESSAGE, placeholder=" ...").rstrip(".")
        where = f" in the first scenario that has any, '{self.scenario}'" if self.scenario else ""
        return f"Failures{where}, by number of replicates: {counts}. The first was: {message}."


@dataclass(frozen=True)
class SeedSetByEstimator(Finding):
    is_essential = True
    estimator: str
    message: str

    def sentence(self) -> str:
        return f"Warning: '{self.estimator}': {self.message}."


def run_warnings(study: StoredStudy, scenario: str = "") -> list[Finding]:
    """List the events that a user must see without opening the report."""
    events = event_summary(study)
    failed = events[events["level"] == "failure"]
    findings = biased_weights(study, scenario)
    if len(failed):
        counts = failed.groupby("estimator", sort=False)["replicates"].max()
        findings.append(
            Failures(
                {str(name): int(count) for name, count in counts.items()}, failed["first_message"].iloc[0], scenario
            )
        )
    seeded = events[events["kind"] == "own_seed"]
    return findings + list(map(SeedSetByEstimator, seeded["estimator"], seeded["first_message"]))


def failures(view: StudyView) -> list[Part]:
    events = event_summary(view.study)
    parts: list[Part] = [] if (events["level"] == "failure").any() else [NoFailures()]
    if len(events):
        caption = (
            "The failures and warnings of each estimator, with the number of replicates that had them. A failed "
            "replicate is left out of that estimator's results."
        )
        parts.append(Table("events", caption, events))
    caption = (
        "Estimators with domains where two replicates make up most of the squared error (their share, %). "
        "Such an MSE and its Monte Carlo error are uncertain. `simstudy sample` exports a replicate."
    )
    wild = view.tables("wild_replicates", caption, Performance.wild_replicates)
    return [*parts, *wild] if wild else [*parts, NoWildReplicates()]
