"""A simulation study or a real survey, with its data read and everything checked."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.base.terminal import say
from simstudy.config.loader import LoadedConfig
from simstudy.design.planning import Design, add_needs, plan_design
from simstudy.design.sample import Sample
from simstudy.design.samplers import StratifiedSampler
from simstudy.errors import DesignError, FitError, listing
from simstudy.fits.neighbours import BuiltPopulations, design_of, lookalikes
from simstudy.indicators.targets import Targets, default_threshold
from simstudy.plugins.bound import with_estimators
from simstudy.population.register import Population, build_population, with_probabilities
from simstudy.runner.experiment import Experiment, one_thread
from simstudy.study.binding import Binding, bind
from simstudy.study.compatibility import check_fit_to_design
from simstudy.study.figures import check_groups
from simstudy.surveys.areas import read_areas
from simstudy.surveys.reading import read_survey


@dataclass(frozen=True)
class Survey:
    loaded: LoadedConfig
    binding: Binding
    population: Population
    sample: Sample
    summary: dict[str, Any]
    """What was read of the sample's file."""


@dataclass(frozen=True)
class Study:
    loaded: LoadedConfig
    binding: Binding
    population: Population
    design: Design
    experiment: Experiment
    survey: Survey | None = None
    """The one that its populations are built from."""

    @cached_property
    def truths(self) -> list[dict[str, Array]]:
        """For each population."""
        experiment, frame = self.experiment, self.experiment.frame
        numbers = range(1, experiment.built.count + 1 if experiment.built else 2)
        return [
            experiment.targets.of(experiment.response_in(number), frame.weights, frame.areas, frame)
            for number in numbers
        ]

    @property
    def truth(self) -> dict[str, Array]:
        return {name: np.mean([truth[name] for truth in self.truths], axis=0) for name in self.truths[0]}


def prepare_study(loaded: LoadedConfig, quietly: bool = False) -> Study:
    if not loaded.config.is_study:
        raise loaded.error(
            "design",
            "a simulation needs one, or `pseudo_population`. For the real `sample` itself, use `simstudy estimate`.",
        )
    with one_thread():
        study = _from_sample(loaded) if loaded.config.pseudo_population else _from_register(loaded)
    if not quietly:
        _tell(study.population)
    return study


def prepare_survey(loaded: LoadedConfig) -> Survey:
    if loaded.config.sample is None and loaded.config.areas is None:
        raise loaded.error("sample", "`estimate` needs one, such as {file: survey.csv, weights: weight}.")
    binding = bind(loaded, with_sample=True)
    if oracles := [estimator.name for estimator in binding.estimators if estimator.sees_response]:
        raise loaded.error(
            "estimators", f"{listing(oracles)} needs the whole population's response, as only a simulation has."
        )
    check_fit_to_design(loaded, binding.estimators, of_sample=True)
    with one_thread():
        survey = _survey(loaded, binding)
    _tell(survey.population)
    return survey


def _from_register(loaded: LoadedConfig) -> Study:
    config, binding = loaded.config, bind(loaded)
    binding.needs.numbers[config.population.response] = f"{loaded.source}: population.response"
    _add_design(loaded, binding)
    population = _population(loaded, binding)
    design = _plan(loaded, population)
    population = _augmented(loaded, binding, population, design)
    y, frame = population.table.numbers(config.population.response), population.frame
    targets = _targets(loaded, binding, y, frame.weights)
    experiment = Experiment(frame, y, design.sampler, targets, binding.estimators, config.seed)
    return Study(loaded, binding, population, design, experiment)


def _from_sample(loaded: LoadedConfig) -> Study:
    config, binding = loaded.config, bind(loaded, with_sample=True)
    assert config.pseudo_population and config.sample
    if not config.sample.weights or config.sample.other_domains == "fit":
        raise loaded.error("sample", "`pseudo_population` needs its `weights`, and cannot use `other_domains`.")
    if config.design:
        _add_design(loaded, binding)
    elif config.sample.clusters or config.sample.replicate_weights:
        raise loaded.error("design", "the sample's clusters cannot be drawn again from its file. Describe them here.")
    survey = _survey(loaded, binding)
    if config.design and binding.needs.awaited:
        raise loaded.error(
            "design", "`inclusion_probability` is that of the sample's own design, so leave this one out."
        )
    sample, frame = survey.sample, survey.population.frame
    try:
        source = lookalikes(sample, config.pseudo_population.match)
    except FitError as error:
        raise loaded.error("pseudo_population", f"no population can be built: {error}.") from None
    if config.design:
        design = _plan(loaded, survey.population)
    else:
        own = sample.sampler
        assert isinstance(own, StratifiedSampler)
        sizes = {"stratum": own.strata.labels, "population_size": own.strata.sizes, "sample_size": own.sample_sizes}
        design = Design(sample.weighted_alike(design_of(sample, source), frame), pd.DataFrame(sizes))
    built = BuiltPopulations(source, config.pseudo_population.count, config.seed)
    targets = _targets(loaded, binding, first := built.response(1), frame.weights)
    experiment = Experiment(frame, first, design.sampler, targets, binding.estimators, config.seed, built)
    return Study(loaded, binding, survey.population, design, experiment, survey)


def _add_design(loaded: LoadedConfig, binding: Binding) -> None:
    assert loaded.config.design
    add_needs(loaded.config.design, binding.needs, loaded.source)
    check_fit_to_design(loaded, binding.estimators, of_sample=False)


def _plan(loaded: LoadedConfig, population: Population) -> Design:
    assert loaded.config.design
    try:
        return plan_design(loaded.config.design, population.table, loaded.source, population.frame.areas)
    except DesignError as error:
        raise DesignError(f"{loaded.source}: design: {error}") from None


def _augmented(loaded: LoadedConfig, binding: Binding, population: Population, design: Design) -> Population:
    """For Verret, Rao and Hidiroglou's (2015) augmented model."""
    if not binding.needs.awaited or (config := loaded.config.design) is None:
        return population
    if leaks := population.hidden & {*config.strata, config.pps}:
        raise loaded.error(
            "design", f"it rests on {listing(sorted(leaks))}, so its probabilities give away the response."
        )
    probabilities = design.sampler.inclusion_probabilities()
    return with_probabilities(population, binding.needs, loaded.config.population.domain, probabilities)


def _survey(loaded: LoadedConfig, binding: Binding) -> Survey:
    config = loaded.config
    for key in ("drop_influential", "contaminate"):
        if getattr(config.population, key):
            raise loaded.error(f"population.{key}", "it needs a known response: a real population stays as it is.")
    population = _population(loaded, binding)
    sample, population, summary = (
        read_areas(loaded, population) if config.areas else read_survey(loaded, population, binding.needs)
    )
    sample = replace(sample, targets=_targets(loaded, binding, sample.y, None), seed=(config.seed, "survey"))
    return Survey(loaded, binding, population, with_estimators(sample, binding.estimators, None), summary)


def _tell(population: Population) -> None:
    for note in population.table.notes:
        say(note)


def _population(loaded: LoadedConfig, binding: Binding) -> Population:
    population = build_population(loaded, binding.needs)
    frame = population.frame
    by_domain = [estimator.name for estimator in binding.estimators if estimator.method.works_by_domain]
    if by_domain and frame.area_of_domain is None:
        problem = (
            f"some domains lie in more than one area, so the domain totals of {listing(by_domain)} cannot be added up."
        )
        raise loaded.error("population.aggregate_to", problem)
    for variant, estimator in zip(loaded.variants, binding.estimators, strict=True):
        check_groups(loaded, variant.key, estimator, frame)
    if isinstance(name := loaded.config.threshold, str) and (faulty := ~(frame.column(name) > 0)).any():
        raise loaded.error(
            "threshold", f"column '{name}' must be positive; see {population.table.where(faulty, name)}."
        )
    return population


def _targets(loaded: LoadedConfig, binding: Binding, y: Array, weights: Array | None) -> Targets:
    if isinstance(given := loaded.config.threshold, str):
        return Targets(binding.indicators, np.nan, given)
    targets = Targets(binding.indicators, default_threshold(np.asarray(y), weights) if given is None else given)
    if any(indicator.power for indicator in targets.sums) and targets.threshold <= 0:
        raise loaded.error("threshold", f"the poverty gap needs a positive one, but it is {targets.threshold:g}.")
    return targets
