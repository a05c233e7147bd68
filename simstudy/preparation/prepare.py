"""The entry points that turn a config into a study or a survey that is ready to run."""

from dataclasses import replace

from simstudy.base.masking import without_numbers
from simstudy.base.notes import Caution
from simstudy.base.terminal import say
from simstudy.config.loader import LoadedConfig
from simstudy.design.planning import add_design_needs
from simstudy.errors import listing
from simstudy.population.register import Population
from simstudy.preparation.binding import bind
from simstudy.preparation.domain_groups import check_groupings
from simstudy.preparation.prepared import Study, Survey
from simstudy.preparation.sources import source_for
from simstudy.preparation.survey import build_survey
from simstudy.preparation.unused_keys import unused_key_notes
from simstudy.simulation.experiment import one_thread


def prepare_study(loaded: LoadedConfig, quietly: bool = False) -> Study:
    """Check a simulation's config, read its data and plan its design, and return the study.

    Notes and warnings about the input are printed, unless `quietly` is set.
    """
    if not loaded.config.is_study:
        raise loaded.error(
            "design",
            "a simulation needs a `design` block, or `pseudo_population`, or `areas.redraw`. For real data, "
            "use `simstudy estimate`.",
        )
    binding = bind(loaded)
    source = source_for(loaded)
    if loaded.config.design and not getattr(source, "PLANS_DESIGN", False):
        from_source = loaded.config.responses.values() if loaded.config.design.function else ()
        add_design_needs(loaded.config.design, binding.needs, loaded.source, from_source)
    with one_thread():
        study: Study = source.prepare(loaded, binding)
    check_groupings(study)
    study.population.table.notes += unused_key_notes(loaded, binding, is_survey=False)
    if not quietly:
        _print_notes(study.population)
    return study


def prepare_survey(loaded: LoadedConfig, quietly: bool = False) -> Survey:
    """Check a real survey's config, read its sample and population, and return the survey.

    Notes and warnings about the input are printed, unless `quietly` is set.
    """
    if loaded.config.sample is None and loaded.config.areas is None:
        raise loaded.error("sample", "`estimate` needs a `sample` block, such as {file: survey.csv, weights: weight}.")
    if loaded.config.areas and loaded.config.areas.redraw:
        raise loaded.error("areas.redraw", "it describes a simulation. Use `simstudy run`.")
    if loaded.config.report.overall and not loaded.config.is_table:
        loaded = replace(
            loaded, config=loaded.config.model_copy(update={"breakdowns": {"all": ()}}), only_adds_grand_total=True
        )
    binding = bind(loaded, is_survey=True)
    with one_thread():
        survey = build_survey(loaded, binding)
    survey.population.table.notes += [
        *_unused_scenario_warnings(loaded),
        *unused_key_notes(loaded, binding, is_survey=True),
    ]
    if not quietly:
        _print_notes(survey.population, hides_numbers=loaded.config.report.confidential is not None)
    return survey


def _unused_scenario_warnings(loaded: LoadedConfig) -> list[Caution]:
    """Return a warning if the config has scenarios that would change the estimates, since `estimate` ignores them.

    Scenarios that vary only the design cannot change a real survey's estimates, and get no warning.
    """
    swept = sorted(
        {key for scenario, _ in loaded.scenarios for key in scenario.values if not key.startswith("design.")}
    )
    if not swept:
        return []
    return [
        Caution(
            f"`estimate` makes one table, so the `scenarios` over {listing(swept)} are not used. The table has the "
            f"settings of the first scenario only ({loaded.scenarios[0][0].label}). Choose others with --set "
            f"{swept[0]}=VALUE, or leave the scenarios out with --set scenarios=null."
        )
    ]


def _print_notes(population: Population, hides_numbers: bool = False) -> None:
    for note in population.table.notes:
        say(without_numbers(note) if hides_numbers else note)
