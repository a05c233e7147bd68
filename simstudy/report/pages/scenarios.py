"""The report that compares the scenarios of a study."""

from dataclasses import replace

import pandas as pd

from simstudy.report.findings.advice import caveats
from simstudy.report.findings.notices import Notice, PartialRun, notices_of_origin
from simstudy.report.findings.overall import overall_advice
from simstudy.report.findings.recommendation import limits_of_parts
from simstudy.report.measures.overall import Overall
from simstudy.report.parts import Advice, Answer, Links, Page, Section, Table
from simstudy.report.sections.across_scenarios import across_scenarios, by_subject
from simstudy.report.sections.answer import ratios_table
from simstudy.report.sections.provenance import provenance
from simstudy.report.sections.sample_size import SampleSizes
from simstudy.report.sections.scenario_view import ScenarioView
from simstudy.report.wording.names import SAMPLE_SIZE_KEY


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
        Section("Each scenario's report", [links]),
        Section("Config and versions", provenance(about.config, about.versions)),
    ]
    notices: list[Notice] = notices_of_origin(about, view.synthetic)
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


def _answer(view: ScenarioView, sizes: SampleSizes | None) -> Answer:
    findings, table = sizes.answer() if sizes else ([], None)
    overall = Overall(view.parts)
    if not findings:
        noun = "scenarios" if len(view.parts) == len(view.scenarios) else "combinations of scenario and indicator"
        findings = overall_advice(overall, f"{view.scope}, over all scenarios", noun) + limits_of_parts(view.parts)
    if table is None:
        table = _mean_mse(view) if any(part.has_truth_near_zero for part in view.parts) else ratios_table(overall)
    return Answer([*findings, *caveats(view.about, view.parts)], table)


def _mean_mse(view: ScenarioView) -> Table:
    """Tabulate the MSE in a few narrow rows, for a study whose relative measures mean little."""
    means = by_subject(view.performance).groupby(["scenario", "indicator", "estimator"], sort=False)["mse"].mean()
    rows = pd.DataFrame({"mean_mse": means}).reset_index()
    return Table("", "The MSE, averaged over the domains.", rows, significant=("mean_mse",))
