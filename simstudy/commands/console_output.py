"""The summaries that `run`, `report` and `estimate` print on the terminal."""

from dataclasses import replace
from pathlib import Path

from simstudy.base.notes import Caution
from simstudy.publication.findings import poverty_thresholds, precision_findings
from simstudy.publication.page import check_parts
from simstudy.publication.results import SurveyResults
from simstudy.report.findings.advice import advice, verdicts
from simstudy.report.findings.notices import study_notices
from simstudy.report.measures.fit_summaries import event_summary
from simstudy.report.measures.ranking import TOO_FEW
from simstudy.report.output.console import show
from simstudy.report.output.formats import for_page
from simstudy.report.parts import Advice, Finding, Table
from simstudy.report.sections.answer import by_sampling, overall_answer
from simstudy.report.sections.bias_and_variance import absolute_tables
from simstudy.report.sections.cost import cost
from simstudy.report.sections.study_view import StudyView
from simstudy.report.wording.names import indicator_in_words
from simstudy.report.wording.study_kinds import kind_of
from simstudy.results import Results, ScenarioResults

_RANKING_COLUMNS = [
    "rank",
    "estimator",
    "mean_rrmse",
    "mcse",
    "mean_abs_bias",
    "grand_total_bias",
    "median_efficiency",
    "replicates",
]


def print_study(results: Results | ScenarioResults) -> None:
    """Print the main results of a simulation study, with or without scenarios, and the folder that holds them."""
    if isinstance(results, Results):
        view = StudyView(results, list(results.by_indicator.values()))
        if view.has_parts:
            _print_overall_answer(view)
        else:
            _print_rankings(view)
        _print_costs_and_problems(view)
    else:
        for part in results.page.parts():
            if isinstance(part, Table) and not part.is_detail:
                show(for_page(replace(part, caption=f"{part.caption} {results.page.remark}".strip())))
            elif isinstance(part, Finding):
                print(f"\n{part}")
    print(f"\nResults: {results.folder}", flush=True)


def _print_rankings(view: StudyView) -> None:
    """Print the ranking of the estimators for each indicator, with the conclusions and the advice."""
    about = view.study.about
    setting = (", on a synthetic population" if about.population.synthetic else "") + kind_of(about).setting
    for performance in view.performances:
        ranking = performance.ranking
        needs_label = ranking["verdict"].isin(["oracle", TOO_FEW])
        names = ranking["estimator"].where(~needs_label, ranking["estimator"] + " (" + ranking["verdict"] + ")")
        caption = f"Estimators of the {indicator_in_words(performance.indicator)}, in per cent{setting}"
        show(Table("", caption, ranking.assign(estimator=names).filter(_RANKING_COLUMNS)))
        print("", *verdicts(performance), sep="\n")
        print("", *advice(performance), sep="\n")
    for table in absolute_tables(view) if about.redraw else ():
        show(replace(table, data=table.data[["estimator", "bias", "mse", "mse_mcse", "rmse"]]))
    for table in by_sampling(view):
        show(table)


def _print_overall_answer(view: StudyView) -> None:
    """Print the comparison of the estimators across all the variables and breakdowns of a study."""
    opening, *later_parts = overall_answer(view)
    remark = " ".join(notice.remark() for notice in study_notices(view.study))
    for table in (part for part in later_parts if isinstance(part, Table)):
        show(replace(table, caption=f"{table.caption} {remark}"))
    print("", *(opening.findings if isinstance(opening, Advice) else [opening]), sep="\n")


def _print_costs_and_problems(view: StudyView) -> None:
    """Print the findings on run time, whether the run is incomplete, any failures, and warnings about R seeds."""
    results = view.study
    if len(results.estimator_names) > 1:
        print(*(f"\n{part}" for part in cost(view) if isinstance(part, Finding)))
    if results.is_partial:
        print(f"This run is partial: {results.replicates:,} of {results.about.replicates:,} replicates.")
    events = event_summary(results)
    if len(failures := events[events["level"] == "failure"]):
        show(Table("", "Failures", failures[["estimator", "replicates", "first_message"]]))
    for row in events[events["kind"] == "own_seed"].itertuples():
        print(Caution(f"'{row.estimator}': {row.first_message}."))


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
