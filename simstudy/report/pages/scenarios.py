"""The report that compares the scenarios of a study."""

from dataclasses import dataclass, replace

import pandas as pd

from simstudy.report.findings.advice import LimitOfStudyKind, caveats
from simstudy.report.findings.notices import KindOfStudy, Notice, PartialRun, SyntheticPopulation
from simstudy.report.findings.overall import overall_advice
from simstudy.report.findings.recommendation import limits_of_parts
from simstudy.report.measures.overall import Overall
from simstudy.report.parts import Advice, Answer, Finding, Links, Page, Section, Table
from simstudy.report.sections.across_scenarios import across_scenarios, by_subject
from simstudy.report.sections.answer import ratios_table
from simstudy.report.sections.by_group import groups_across_scenarios
from simstudy.report.sections.mse_across_scenarios import mse_across_scenarios
from simstudy.report.sections.provenance import provenance
from simstudy.report.sections.sample_size import SampleSizes
from simstudy.report.sections.scenario_view import ScenarioView
from simstudy.report.wording.names import SAMPLE_SIZE_KEY, joined
from simstudy.report.wording.study_kinds import StudyKind, kind_of


@dataclass(frozen=True)
class EstimatorsDiffer(Finding):
    """Some estimators are not in every scenario, and so take no part in the comparison over all scenarios."""

    is_essential = True
    unshared: list[str]
    has_comparison: bool
    """Whether at least two other estimators are in every scenario."""

    def sentence(self) -> str:
        if self.has_comparison:
            return (
                f"Only some scenarios have {joined(self.unshared)}. This comparison leaves those estimators out, "
                "although they may be better. Each scenario's own report includes them."
            )
        return (
            "No estimator is recommended over all scenarios, because fewer than two ranked estimators are in all of "
            "them. Each scenario's own report compares its estimators."
        )


def scenario_report(view: ScenarioView) -> tuple[Page, Answer]:
    """Return the page, and the brief answer that the terminal shows."""
    sizes = SampleSizes(view) if SAMPLE_SIZE_KEY in view.keys else None
    answer = _answer(view, sizes)
    about = view.about
    links = Links({scenario.label: f"scenarios/{scenario.folder}/report.html" for scenario in view.started})
    sections = [
        Section("The answer", [Advice(answer.findings)]),
        Section("The sample size needed", [*sizes.tables()] if sizes else []),
        Section("The scenarios compared", across_scenarios(view)),
        Section("By group of domains", groups_across_scenarios(view)),
        Section("MSE estimation", mse_across_scenarios(view)),
        Section("Each scenario's report", [links]),
        Section("Config and versions", provenance(about.config, about.versions)),
    ]
    notices: list[Notice] = [SyntheticPopulation(view.synthetic)] if view.synthetic else []
    notices += [KindOfStudy(kind) for kind in _kinds(view) if kind.notice]
    if view.is_partial:
        notices.append(PartialRun())
    run_warnings = [*([PartialRun()] if view.is_partial else []), *view.run_warnings]
    page = Page(
        f"Scenarios: {about.name}",
        f"{len(view.estimators)} estimators in {len(view.started)} scenarios.",
        [section for section in sections if section.parts],
        [str(notice) for notice in notices],
        bool(view.synthetic),
        " ".join(notice.remark() for notice in notices),
        about.report.byte_order_mark,
        context=f"Study '{about.name}', with at least {view.replicates:,} replicates in each scenario.",
    )
    return page, replace(answer, findings=[*answer.findings, *run_warnings])


def _kinds(view: ScenarioView) -> list[StudyKind]:
    """Return the kinds of study among the scenarios. If there are several, each says that it applies to only some."""
    kinds = list(dict.fromkeys(kind_of(scenario.about) for scenario in view.scenarios))
    if len(kinds) == 1:
        return kinds

    def limited(text: str) -> str:
        return text and f"In some scenarios only: {text}"

    return [
        replace(kind, remark=limited(kind.remark), notice=limited(kind.notice), caveat=limited(kind.caveat))
        for kind in kinds
    ]


def _answer(view: ScenarioView, sizes: SampleSizes | None) -> Answer:
    findings, table = sizes.answer() if sizes else ([], None)
    unshared = view.unshared_estimators
    overall = Overall([part.without(unshared) for part in view.parts])
    can_compare = not unshared or len(overall.candidates) > 1
    if not findings:
        noun = "scenarios" if len(view.parts) == len(view.scenarios) else "combinations of scenario and indicator"
        findings = overall_advice(overall, f"{view.scope}, over all scenarios", noun) if can_compare else []
        if unshared:
            findings.insert(1, EstimatorsDiffer(unshared, can_compare))
        findings += limits_of_parts(view.parts)
    if table is None and any(part.has_truth_near_zero for part in view.parts):
        table = _mean_mse(view)
    elif table is None:
        table = ratios_table(overall) if can_compare else _mean_rrmse(view)
    limits: list[Finding] = [LimitOfStudyKind(kind) for kind in _kinds(view) if kind.caveat]
    limits += [limit for limit in caveats(view.about, view.parts) if not isinstance(limit, LimitOfStudyKind)]
    return Answer([*findings, *limits], table)


def _mean_rrmse(view: ScenarioView) -> Table:
    """Tabulate the ranking within each scenario, for a study whose estimators cannot be compared over all of them."""
    rows = by_subject(view.ranking)[["scenario", "indicator", "estimator", "mean_rrmse", "mcse", "verdict"]]
    return Table("", "The RRMSE (%), averaged over the domains.", rows)


def _mean_mse(view: ScenarioView) -> Table:
    """Tabulate the MSE in a few narrow rows, for a study whose relative measures mean little."""
    means = by_subject(view.performance).groupby(["scenario", "indicator", "estimator"], sort=False)["mse"].mean()
    rows = pd.DataFrame({"mean_mse": means}).reset_index()
    return Table("", "The MSE, averaged over the domains.", rows, significant=("mean_mse",))
