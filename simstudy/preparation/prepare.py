"""From a config to a study or a survey that is ready to run."""

from dataclasses import replace

from simstudy.base.terminal import say
from simstudy.config.loader import LoadedConfig
from simstudy.design.planning import add_needs
from simstudy.errors import listing
from simstudy.population.register import Population
from simstudy.preparation.binding import bind
from simstudy.preparation.prepared import Study, Survey
from simstudy.preparation.sources import source_for
from simstudy.preparation.steps import survey_of
from simstudy.preparation.unused_keys import idle_keys
from simstudy.simulation.experiment import one_thread


def prepare_study(loaded: LoadedConfig, quietly: bool = False) -> Study:
    if not loaded.config.is_study:
        raise loaded.error(
            "design",
            "a simulation needs one, or `pseudo_population`, or `areas.redraw`. For real data, "
            "use `simstudy estimate`.",
        )
    binding = bind(loaded)
    source = source_for(loaded)
    if loaded.config.design and not getattr(source, "PLANS_DESIGN", False):
        add_needs(loaded.config.design, binding.needs, loaded.source)
    with one_thread():
        study: Study = source.prepare(loaded, binding)
    study.population.table.notes += idle_keys(loaded, binding, is_survey=False)
    if not quietly:
        _tell(study.population)
    return study


def prepare_survey(loaded: LoadedConfig, quietly: bool = False) -> Survey:
    if loaded.config.sample is None and loaded.config.areas is None:
        raise loaded.error("sample", "`estimate` needs one, such as {file: survey.csv, weights: weight}.")
    if swept := sorted({key for item, _ in loaded.scenarios for key in item.values if not key.startswith("design.")}):
        raise loaded.error(
            "scenarios",
            f"`estimate` makes one table, so it cannot vary {listing(swept)}. Choose one value, as in "
            f"--set {swept[0]}=VALUE, or leave them out with --set scenarios=null.",
        )
    if loaded.config.areas and loaded.config.areas.redraw:
        raise loaded.error("areas.redraw", "it describes a simulation. Use `simstudy run`.")
    if loaded.config.report.overall and not loaded.config.is_table:
        loaded = replace(
            loaded, config=loaded.config.model_copy(update={"breakdowns": {"all": ()}}), adds_sum_alone=True
        )
    binding = bind(loaded, is_survey=True)
    with one_thread():
        survey = survey_of(loaded, binding)
    survey.population.table.notes += idle_keys(loaded, binding, is_survey=True)
    if not quietly:
        _tell(survey.population)
    return survey


def _tell(population: Population) -> None:
    for note in population.table.notes:
        say(note)
