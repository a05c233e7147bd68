"""The steps from a bound config to its data, which the sources of populations and a real survey share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simstudy.base.arrays import Array
from simstudy.config.loader import LoadedConfig
from simstudy.config.schema import PrecisionConfig
from simstudy.design.planning import Design, plan_design
from simstudy.errors import DesignError, listing
from simstudy.indicators.targets import Targets, default_threshold
from simstudy.plugins.configured import with_estimators
from simstudy.population.register import Population, build_population, with_probabilities
from simstudy.population.source import Source
from simstudy.population.variables import variable_frames, variable_specific_names
from simstudy.preparation.benchmark_targets import check_groups, figures_for
from simstudy.preparation.binding import Binding, add_model, refuse_leaks
from simstudy.preparation.prepared import Study, Survey
from simstudy.preparation.ratios import ratios_of
from simstudy.preparation.stored_samples import read_samples
from simstudy.sample.drawing import DrawnSamples, SamplePlan, SamplesInTurn
from simstudy.simulation.experiment import Experiment
from simstudy.simulation.variables import StudyVariables, Variable
from simstudy.survey_data.area_estimates import read_areas
from simstudy.survey_data.reading import read_survey
from simstudy.survey_data.rows import design_columns


def population_of(loaded: LoadedConfig, binding: Binding) -> Population:
    """The register, once everything has said which columns it needs."""
    refuse_leaks(loaded, binding.needs)  # a source or a calibration may have asked for more than the estimators
    population = build_population(loaded, binding.needs)
    frame = population.frame
    by_domain = [estimator.name for estimator in binding.estimators if estimator.method.works_by_domain]
    if by_domain and frame.area_of_domain is None:
        raise loaded.error(
            "population.aggregate_to",
            f"some domains lie in more than one area, so the domain totals of {listing(by_domain)} cannot be added up.",
        )
    for variant, estimator in zip(loaded.variants, binding.estimators, strict=True):
        estimator.options.update(figures := figures_for(loaded, variant.key, estimator, population.table))
        check_groups(loaded, variant.key, estimator, frame)
        if loaded.config.variables and figures:
            raise loaded.error(
                variant.key, "published figures are of one response, so they do not go with `variables`."
            )
    if isinstance(name := loaded.config.threshold, str) and (faulty := ~(frame.column(name) > 0)).any():
        where = population.table.where(faulty, name)
        raise loaded.error("threshold", f"column '{name}' must be positive; see {where}.")
    return population


def design_of(loaded: LoadedConfig, population: Population) -> Design:
    assert loaded.config.design
    if loaded.config.design.samples:
        return read_samples(loaded, population)
    frame = population.frame
    try:
        return plan_design(
            loaded.config.design, population.table, loaded.source, frame.domains, frame.areas, loaded.config.seed
        )
    except DesignError as error:
        raise DesignError(f"{loaded.source}: design: {error}") from None


def study_of(
    loaded: LoadedConfig,
    binding: Binding,
    population: Population,
    design: Design,
    sources: Sequence[Source],
    plan: SamplePlan | None = None,
) -> Study:
    """There is a source for each variable. By default, the samples are as `design` says."""
    config, sampler, source = loaded.config, design.sampler, sources[0]
    frames = variable_frames(population.frame, population.table, loaded, binding.needs, is_register=True)
    variables = tuple(
        Variable(name, frame, own, targets_of(loaded, binding, own.response(1), frame.weights))
        for (name, frame), own in zip(frames.items(), sources, strict=True)
    )
    table = StudyVariables(variables, ratios_of(loaded, population.frame), variable_specific_names(binding.needs))
    if design.stored:
        plan = SamplesInTurn(design.stored)
        loaded = _within_stored(loaded, design.stored.count, can_repeat=source.count is None)
    plan = plan or DrawnSamples(sampler, bool(config.design and config.design.fixed))
    has_varying_sizes = sampler.stores_sample_sizes or config.areas is not None
    varies = {"truth": source.count is None, "sample_size": has_varying_sizes}
    facts = tuple(name for name, does in varies.items() if does)
    experiment = Experiment(table, sampler, binding.estimators, config.seed, plan, facts)
    return Study(loaded, binding, population, design, experiment)


def _within_stored(loaded: LoadedConfig, count: int, can_repeat: bool) -> LoadedConfig:
    """A replicate for each stored sample, unless the config says how many. New populations take them in turn."""
    config, rule = loaded.config, loaded.config.replicates
    if "replicates" not in config.model_fields_set:
        rule = count
    elif can_repeat:
        return loaded
    elif isinstance(rule, PrecisionConfig):
        rule = rule.model_copy(update={"max": min(rule.max, count)})
    elif rule > count:
        raise loaded.error("replicates", f"there are {rule:,}, but `design.samples` holds {count:,} samples.")
    return replace(loaded, config=config.model_copy(update={"replicates": rule}))


def augmented(loaded: LoadedConfig, binding: Binding, population: Population, design: Design) -> Population:
    """With the inclusion probabilities, if a model asks for them as Verret, Rao and Hidiroglou's (2015) does."""
    if not binding.needs.from_design or (config := loaded.config.design) is None:
        return population
    if config.samples:
        raise loaded.error(
            "design.samples", "they do not tell each unit's `inclusion_probability`. Add it as a column."
        )
    if leaks := population.hidden & {*config.strata, config.pps}:
        raise loaded.error(
            "design", f"it rests on {listing(sorted(leaks))}, so its probabilities give away the response."
        )
    probabilities = design.sampler.inclusion_probabilities()
    return with_probabilities(population, binding.needs, loaded.config.population.domain, probabilities)


def targets_of(loaded: LoadedConfig, binding: Binding, y: Array, weights: Array | None) -> Targets:
    """The default poverty line comes from these values."""
    level = loaded.config.report.level / 100
    if isinstance(given := loaded.config.threshold, str):
        return Targets(binding.indicators, np.nan, given, level)
    targets = Targets(
        binding.indicators, default_threshold(np.asarray(y), weights) if given is None else given, level=level
    )
    if any(indicator.power for indicator in targets.sums) and targets.threshold <= 0:
        raise loaded.error("threshold", f"the poverty gap needs a positive one, but it is {targets.threshold:g}.")
    return targets


def survey_of(loaded: LoadedConfig, binding: Binding) -> Survey:
    """The real sample, with its population."""
    config = loaded.config
    needs = binding.needs
    for key in ("drop_influential", "contaminate"):
        if getattr(config.population, key):
            raise loaded.error(f"population.{key}", "it needs a known response: a real population stays as it is.")
    if config.sample:
        needs.optional |= set(design_columns(config.sample))
        needs.optional_codes |= set(design_columns(config.sample))
        if config.sample.calibrated_on:
            add_model(loaded, needs, config.sample.calibrated_on, "sample.calibrated_on")
    if areas := config.areas:
        needs.may_be_missing |= {name for name in (areas.estimate, areas.standard_error, areas.sample_size) if name}
    population = population_of(loaded, binding)
    if config.areas:
        sample, population, summary = read_areas(loaded, population)
        samples = dict.fromkeys(config.responses, sample)
    else:
        samples, population, summary = read_survey(loaded, population, needs)
    for name, sample in samples.items():
        sample = replace(sample, targets=targets_of(loaded, binding, sample.y, None))
        samples[name] = with_estimators(sample.in_context(seed=(config.seed, "survey")), binding.estimators, None)
    return Survey(loaded, binding, population, samples, summary, ratios_of(loaded, population.frame))
