"""The section on failed replicates, and on replicates that dominate an estimator's MSE."""

from dataclasses import dataclass

from simstudy.report.measures.fit_summaries import event_summary
from simstudy.report.measures.performance import Performance
from simstudy.report.parts import Finding, Part, Table
from simstudy.report.sections.study_view import StudyView


@dataclass(frozen=True)
class NoFailures(Finding):
    def sentence(self) -> str:
        return "No estimator failed in any replicate."


@dataclass(frozen=True)
class NoWildReplicates(Finding):
    def sentence(self) -> str:
        return "No estimator's MSE was found to rest on one or two wild replicates."


def failures(view: StudyView) -> list[Part]:
    events = event_summary(view.study)
    parts: list[Part] = [] if (events["level"] == "failure").any() else [NoFailures()]
    if len(events):
        caption = "Failures and warnings. A failed replicate is left out of that estimator's results."
        parts.append(Table("events", caption, events))
    caption = (
        "Estimators with domains where two replicates make up most of the squared error (their share, %). "
        "Such an MSE and its Monte Carlo error are uncertain. `simstudy sample` exports a replicate."
    )
    wild = view.tables("wild_replicates", caption, Performance.wild_replicates)
    return [*parts, *wild] if wild else [*parts, NoWildReplicates()]
