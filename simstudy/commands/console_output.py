"""What the commands print."""

from dataclasses import replace
from pathlib import Path

from simstudy.base.notes import Caution
from simstudy.publication.page import check_parts, over_cv_limit, poverty_thresholds
from simstudy.publication.results import SurveyResults
from simstudy.report.measures.fitted import event_summary
from simstudy.report.measures.ranking import TOO_FEW
from simstudy.report.output.console import show
from simstudy.report.output.formats import for_page
from simstudy.report.pages.study import cost_parts
from simstudy.report.pages.whole_table import answer
from simstudy.report.parts import Advice, Table
from simstudy.report.sections.indicator import IndicatorView
from simstudy.report.wording.advice import advice
from simstudy.report.wording.names import indicator_in_words
from simstudy.report.wording.study_kinds import standpoint_of
from simstudy.report.wording.verdicts import verdict_sentences
from simstudy.results import Results, ScenarioResults

_COLUMNS = [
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
    if isinstance(results, Results):
        (_print_whole_table if results.about.rows else _print_ranking)(results)
        _print_trouble(results)
    else:
        for part in results.page.parts():
            if isinstance(part, Table) and not part.is_detail:
                show(for_page(replace(part, caption=f"{part.caption} {results.page.remark}".strip())))
            elif isinstance(part, str) and part.startswith(("Over all", "With ")):
                print(f"\n{part}")
    print(f"\nResults: {results.folder}", flush=True)


def _print_ranking(results: Results) -> None:
    setting = ", on a synthetic population" if results.about.population.synthetic else ""
    setting += standpoint_of(results.about).setting
    for indicator, performance in results.by_indicator.items():
        ranking = performance.ranking
        is_apart = ranking["verdict"].isin(["oracle", TOO_FEW])
        names = ranking["estimator"].where(~is_apart, ranking["estimator"] + " (" + ranking["verdict"] + ")")
        caption = f"Estimators of the {indicator_in_words(indicator)}, in per cent{setting}"
        show(Table("", caption, ranking.assign(estimator=names).filter(_COLUMNS)))
        view = IndicatorView(performance, len(results.indicators) > 1)
        if results.about.redraw:
            absolute = view.absolute()
            show(replace(absolute, data=absolute.data[["estimator", "bias", "mse", "mse_mcse", "rmse"]]))
        for table in view.by_sampling():
            show(table)
        print("", *verdict_sentences(performance), sep="\n")
        print("", *advice(performance), sep="\n")


def _print_whole_table(results: Results) -> None:
    parts = answer(results, list(results.by_indicator.values()))
    for table in (part for part in parts if isinstance(part, Table)):
        show(replace(table, caption=f"{table.caption} {results.page.remark}"))
    print("", *(parts[0].sentences if isinstance(parts[0], Advice) else parts[:1]), sep="\n")


def _print_trouble(results: Results) -> None:
    if len(results.estimator_names) > 1:
        print(*(f"\n{part}" for part in cost_parts(results)[:1]))
    if results.is_partial:
        print(f"This run is partial: {results.replicates:,} of {results.about.replicates:,} replicates.")
    events = event_summary(results)
    if len(failures := events[events["level"] == "failure"]):
        show(Table("", "Failures", failures[["estimator", "replicates", "first_message"]]))
    for row in events[events["kind"] == "own_seed"].itertuples():
        print(Caution(f"'{row.estimator}': {row.first_message}."))


def print_survey(results: SurveyResults, folder: Path) -> None:
    print(results.coverage + (" The population is synthetic." if results.about["synthetic"] else ""))
    for sentence in poverty_thresholds(results.estimates, results.about):
        print(sentence)
    for table in results.model_tables():
        show(table)
    for part in check_parts(results.checks):
        if isinstance(part, str):
            print(f"\n{part}")
    if len(results.checks):
        brief = results.checks.filter(
            ["estimator", "variable", "indicator", "domains", "total_gap", "contradicted", "overlap", "alarm"]
        )
        show(Table("", "Checks against the sample; the gap and the overlap are in per cent", brief))
    if sentence := over_cv_limit(results.estimates, results.about):
        print(f"\n{sentence}")
    if len(results.events):
        show(Table("", "Failures and warnings", results.events))
    print(f"\nEstimates of {results.about['subject']['response']}: {folder / 'estimates.csv'}")
    if (report := folder / "report.html").exists():
        print(f"Report: {report}")
