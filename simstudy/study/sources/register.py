"""A register whose response is known, and the same in every replicate."""

from simstudy.config.loader import LoadedConfig
from simstudy.population.source import FixedRegister
from simstudy.runner.experiment import Experiment
from simstudy.study import steps
from simstudy.study.binding import Binding
from simstudy.study.prepared import Study

KEY = "population"


def prepare(loaded: LoadedConfig, binding: Binding) -> Study:
    config = loaded.config
    binding.needs.numbers[config.population.response] = f"{loaded.source}: population.response"
    population = steps.population_of(loaded, binding)
    design = steps.design_of(loaded, population)
    population = steps.augmented(loaded, binding, population, design)
    y = population.table.numbers(config.population.response)
    targets = steps.targets_of(loaded, binding, y, population.frame.weights)
    experiment = Experiment(
        population.frame, FixedRegister(y), design.sampler, targets, binding.estimators, config.seed
    )
    return Study(loaded, binding, population, design, experiment)
