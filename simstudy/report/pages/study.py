"""The report of a simulation study: one list of sections, for every kind of study."""

from collections.abc import Callable
from typing import NamedTuple

from simstudy.base.notes import Caution
from simstudy.report.findings.notices import storage_warnings, study_notices
from simstudy.report.parts import Finding, Page, Part, Section
from simstudy.report.sections.answer import answer
from simstudy.report.sections.bias_and_variance import bias_and_variance
from simstudy.report.sections.by_domain import by_domain
from simstudy.report.sections.by_group import by_group
from simstudy.report.sections.cost import cost
from simstudy.report.sections.failures import failures
from simstudy.report.sections.fitted_parameters import fitted_parameters
from simstudy.report.sections.model_diagnostics import model_diagnostics
from simstudy.report.sections.mse_estimation import mse_estimation
from simstudy.report.sections.picker import pickers
from simstudy.report.sections.population_and_design import population_and_design, population_model, pseudo_populations
from simstudy.report.sections.provenance import provenance
from simstudy.report.sections.study_view import StudyView
from simstudy.report.sections.sweeps import sweeps
from simstudy.report.wording.study_kinds import kind_of


class SectionRule(NamedTuple):
    """A section of the report. It is shown if it applies to the study and has any parts."""

    title: str
    parts: Callable[[StudyView], list[Part]]
    applies: Callable[[StudyView], object] = lambda view: True


def _provenance(view: StudyView) -> list[Part]:
    about = view.study.about
    return provenance(about.config, about.versions, about.contributing_versions)


SECTIONS = (
    SectionRule("The answer", answer),
    SectionRule("Compare estimators", pickers, lambda view: view.study.replicates),
    SectionRule("The pseudo-populations", pseudo_populations, lambda view: view.study.about.is_from_one_sample),
    SectionRule("The model", population_model, lambda view: view.study.about.redraw),
    SectionRule("Bias and variance", bias_and_variance),
    SectionRule("By domain", by_domain),
    SectionRule("By group of domains", by_group),
    SectionRule("Sweeps", sweeps),
    SectionRule("MSE estimation", mse_estimation),
    SectionRule("Fitted parameters", fitted_parameters),
    SectionRule("Failures and wild replicates", failures),
    SectionRule("Cost", cost),
    SectionRule("Model diagnostics", model_diagnostics),
    SectionRule("Population and design", population_and_design),
    SectionRule("Config and versions", _provenance),
)


def study_page(view: StudyView) -> Page:
    about = view.study.about
    sections = [Section(rule.title, rule.parts(view)) for rule in SECTIONS if rule.applies(view)]
    notices = study_notices(view.study)
    data_warnings = [note for note in about.population.typed_notes if isinstance(note, Caution)]
    return Page(
        f"Simulation study: {about.name}",
        _subtitle(view),
        [section for section in sections if section.parts],
        [str(item) for item in (*notices, *data_warnings, *warnings_about_storage(view))],
        bool(about.population.synthetic),
        " ".join(notice.remark() for notice in notices),
        about.report.byte_order_mark,
        context=_context(view),
    )


def warnings_about_storage(view: StudyView) -> list[Finding | Caution]:
    totals = next((item for item in view.performances if item.indicator == "total"), None)
    return storage_warnings(view.study, totals)


def _context(view: StudyView) -> str:
    about = view.study.about
    response = (
        ""
        if view.has_parts
        else f" (response {about.config.get('areas', {}).get('truth') or about.config['population']['response']})"
    )
    return f"Study '{about.name}'{response}, with {view.study.replicates:,} replicates."


def _subtitle(view: StudyView) -> str:
    study, about = view.study, view.study.about
    domains = study.parts[0].domains
    data = f"{domains['sample_size'].sum():,.0f} from {about.population.units:,} units, in"
    subtitle = (
        f"{kind_of(about).name}: {len(study.estimator_names)} estimators on {study.replicates:,} samples of "
        f"{'direct estimates for' if 'areas' in about.config else data} {len(domains):,} domains."
    )
    if view.has_parts:
        cells = f"{len(study.domains):,} cells of {study.domains['breakdown'].nunique()} breakdowns"
        subtitle += f" The table has {len(about.all_rows)} estimates in each of {cells}."
    return subtitle
