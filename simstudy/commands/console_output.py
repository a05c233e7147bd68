"""The summaries that `run`, `report` and `estimate` print on the terminal."""

from pathlib import Path

from simstudy.publication.disclosure_findings import disclosure_findings
from simstudy.publication.findings import poverty_thresholds, precision_findings
from simstudy.publication.internal_files import GUIDE_FILE, TABLE_WORKBOOK
from simstudy.publication.page import check_parts
from simstudy.publication.release import for_release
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
    disclosure = disclosure_findings(results)
    results = for_release(results)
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
    for finding in disclosure:
        print(f"\n{finding}")
    if results.options.confidential:
        print(
            f"\nConfidential cells are hidden only in report.html, {TABLE_WORKBOOK}, tables/ and figures/. All other "
            f"files, including estimates.csv and estimates.xlsx, are for internal use only. {folder / GUIDE_FILE} "
            "lists them, and has the numbers that the notes show as #."
        )
    print(f"\nEstimates of {results.about['subject']['response']}: {folder / 'estimates.csv'}")
    if results.options.workbook and (workbook := folder / TABLE_WORKBOOK).exists():
        print(f"Laid-out tables: {workbook}")
    if (report := folder / "report.html").exists():
        print(f"Report: {report}")
