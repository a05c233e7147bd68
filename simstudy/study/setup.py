"""A simulation study or a real survey, with its data read and everything checked."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simstudy.base.arrays import Array
from simstudy.base.terminal import say
from simstudy.config.loader import LoadedConfig
from simstudy.design.planning import Design, add_needs, plan_design
from simstudy.design.sample import Sample
from simstudy.design.survey import read_survey
from simstudy.errors import DesignError, listing
from simstudy.indicators.targets import Targets, default_threshold
from simstudy.plugins.bound import with_estimators
from simstudy.population.register import Population, build_population
from simstudy.runner.experiment import Experiment, one_thread
from simstudy.study.binding import Binding, bind
from simstudy.study.compatibility import check_fit_to_design


@dataclass(frozen=True)
class Study:
    loaded: LoadedConfig
    binding: Binding
    population: Population
    design: Design
    experiment: Experiment

    @property
    def truth(self) -> dict[str, Array]:
        frame = self.experiment.frame
        return self.experiment.targets.of(self.experiment.response, frame.weights, frame.areas)


@dataclass(frozen=True)
class Survey:
    loaded: LoadedConfig
    binding: Binding
    population: Population
    sample: Sample
    summary: dict[str, Any]
    """What was read of the sample's file."""


def prepare_study(loaded: LoadedConfig, quietly: bool = False) -> Study:
    config, design_config = loaded.config, loaded.config.design
    if design_config is None:
        raise loaded.error("design", "a simulation needs one. For the real `sample`, use `simstudy estimate`.")
    binding = bind(loaded)
    needs, response = binding.needs, config.population.response
    needs.numbers[response] = f"{loaded.source}: population.response"
    add_needs(design_config, needs, loaded.source)
    check_fit_to_design(loaded, binding.estimators)
    with one_thread():
        population = _population(loaded, binding)
        try:
            design = plan_design(design_config, population.table, loaded.source)
        except DesignError as error:
            raise DesignError(f"{loaded.source}: design: {error}") from None
    y, frame = population.table.numbers(response), population.frame
    targets = _targets(loaded, binding, y, frame.weights)
    experiment = Experiment(frame, y, design.sampler, targets, binding.estimators, config.seed)
    if not quietly:
        _tell(population)
    return Study(loaded, binding, population, design, experiment)


def prepare_survey(loaded: LoadedConfig) -> Survey:
    config = loaded.config
    if config.sample is None:
        raise loaded.error("sample", "`estimate` needs one, such as {file: survey.csv, weights: weight}.")
    for key in ("drop_influential", "contaminate"):
        if getattr(config.population, key):
            raise loaded.error(f"population.{key}", "it is for simulations: a real population stays as it is.")
    binding = bind(loaded)
    if oracles := [estimator.name for estimator in binding.estimators if estimator.sees_response]:
        raise loaded.error(
            "estimators", f"{listing(oracles)} needs the whole population's response, as only a simulation has."
        )
    binding.needs.perhaps |= set(config.sample.strata)
    binding.needs.perhaps_codes |= set(config.sample.strata)
    with one_thread():
        population = _population(loaded, binding)
        sample, summary = read_survey(loaded, population, binding.needs)
    sample = replace(sample, targets=_targets(loaded, binding, sample.y, None), seed=(config.seed, "survey"))
    _tell(population)
    return Survey(loaded, binding, population, with_estimators(sample, binding.estimators, None), summary)


def _tell(population: Population) -> None:
    for note in population.table.notes:
        say(note)


def _population(loaded: LoadedConfig, binding: Binding) -> Population:
    population = build_population(loaded, binding.needs)
    frame = population.frame
    by_domain = [estimator.name for estimator in binding.estimators if estimator.method.indicators is None]
    if by_domain and frame.area_of_domain is None:
        problem = (
            f"some domains lie in more than one area, so the domain totals of {listing(by_domain)} cannot be added up."
        )
        raise loaded.error("population.aggregate_to", problem)
    return population


def _targets(loaded: LoadedConfig, binding: Binding, y: Array, weights: Array | None) -> Targets:
    given = loaded.config.threshold
    targets = Targets(binding.indicators, default_threshold(np.asarray(y), weights) if given is None else given)
    if "poverty_gap" in targets.names and targets.threshold <= 0:
        raise loaded.error("threshold", f"the poverty gap needs a positive one, but it is {targets.threshold:g}.")
    return targets
