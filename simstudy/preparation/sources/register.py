"""The default source of populations: a register whose response is known, and the same in every replicate."""

from simstudy.config.loader import LoadedConfig
from simstudy.population.source import FixedRegister
from simstudy.preparation import steps
from simstudy.preparation.binding import Binding
from simstudy.preparation.prepared import Study

KEY = "population"


def prepare(loaded: LoadedConfig, binding: Binding) -> Study:
    """Prepare a design-based study, in which every replicate draws a sample from the same register."""
    config = loaded.config
    for name, response in config.responses.items():
        key = f"variables.{name}" if config.variables else "population.response"
        binding.needs.numbers[response] = f"{loaded.source}: {key}"
    binding.needs.is_simulated = True
    population = steps.load_population(loaded, binding)
    design = steps.build_design(loaded, population)
    population = steps.with_inclusion_probabilities(loaded, binding, population, design)
    sources = [FixedRegister(population.table.numbers(response)) for response in config.responses.values()]
    if config.design and config.design.fixed and not config.design.nonresponse:
        population.table.warn("`design.fixed` without `population.redraw` gives every replicate the very same data.")
    return steps.build_study(loaded, binding, population, design, sources)
