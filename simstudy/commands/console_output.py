"""The summaries that `run`, `report` and `estimate` print on the terminal."""

from pathlib import Path

from simstudy.publication.findings import poverty_thresholds, precision_findings
from simstudy.publication.page import check_parts
from simstudy.publication.results import SurveyResults
from simstudy.report.output.console import show, show_answer
from simstudy.report.parts import Finding, Table
from simstudy.results import Results, ScenarioResults


def print_study(results: Results | ScenarioResults) -> None:
    """Print the answer of a simulation study with one short table, and the folder that holds the rest."""
    show_answer(*results._answer())
    print(f"\nResults: {results.folder}", flush=True)


def print_survey(results: SurveyResults, folder: Path) -> None:
    """Print a summary of the results of `estimate`, and the paths of its main files in `folder`."""
    print(results.coverage + (" The population is synthetic." if results.about["synthetic"] else ""))
    for sentence in poverty_thresholds(results):
        print(sentence)
    for table in results.model_tables():
        show(table)
    for part in check_parts(results.checks):
        if isinstance(part, Finding):
            print(f"\n{part}")
    if len(results.checks):
        brief = results.checks.filter(
            ["estimator", "variable", "indicator", "domains", "total_gap", "contradicted", "overlap", "alarm"]
        )
        show(Table("", "Checks against the sample; the total difference (gap) and the overlap are in per cent", brief))
    for finding in precision_findings(results):
        print(f"\n{finding}")
    if len(results.events):
        show(Table("", "Failures and warnings", results.events))
    print(f"\nEstimates of {results.about['subject']['response']}: {folder / 'estimates.csv'}")
    if (report := folder / "report.html").exists():
        print(f"Report: {report}")
