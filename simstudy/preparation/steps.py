"""The steps that read the data and assemble a study. All the sources of populations share them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from simstudy.base.arrays import Array
from simstudy.config.loader import LoadedConfig
from simstudy.config.schema import PrecisionConfig
from simstudy.design.planning import Design, plan_design
from simstudy.errors import DesignError, listing
from simstudy.indicators.targets import Targets, default_threshold
from simstudy.population import cleaning
from simstudy.population.redrawn_predictors import RedrawnPredictors
from simstudy.population.register import Population, build_population, with_probabilities
from simstudy.population.source import Source
from simstudy.population.variables import variable_frames, variable_specific_names
from simstudy.preparation.benchmark_targets import benchmark_targets_of, check_group_options
from simstudy.preparation.binding import Binding, for_function_clusters, refuse_leaks
from simstudy.preparation.function_design import plan_function_design
from simstudy.preparation.prepared import Study
from simstudy.preparation.ratios import build_ratios
from simstudy.preparation.stored_samples import read_samples
from simstudy.preparation.visible_columns import find_oracles
from simstudy.sample.drawing import DrawnSamples, SamplePlan, SamplesInTurn
from simstudy.simulation.experiment import Experiment
from simstudy.simulation.variables import StudyVariables, Variable


def load_population(loaded: LoadedConfig, binding: Binding) -> Population:
    """Read the population, and check the estimators' options against it.

    Call this only after every required column has been added to `binding.needs`. Options that name a file of published
    values are replaced by the values in that file.
    """
    refuse_leaks(loaded, binding.needs)  # checked again, because a source or a calibration may have added columns
    population = build_population(loaded, binding.needs)
    frame = population.frame
    by_domain = [estimator.name for estimator in binding.estimators if estimator.method.works_by_domain]
    if by_domain and frame.area_of_domain is None:
        raise loaded.error(
            "population.aggregate_to",
            f"some domains lie in more than one area, so the domain totals of {listing(by_domain)} cannot be added up.",
        )
    for variant, estimator in zip(loaded.variants, binding.estimators, strict=True):
        published = benchmark_targets_of(loaded, variant.key, estimator, population.table)
        estimator.options.update(published)
        check_group_options(loaded, variant.key, estimator, frame)
        if loaded.config.variables and published:
            raise loaded.error(
                variant.key, "a file of published values refers to one response, so it cannot be used with `variables`."
            )
    if isinstance(name := loaded.config.threshold, str) and (faulty := ~(frame.column(name) > 0)).any():
        where = population.table.where(faulty, name)
        raise loaded.error("threshold", f"column '{name}' must be positive; see {where}.")
    return population


def build_design(loaded: LoadedConfig, population: Population, drawn: Mapping[str, Array] | None = None) -> Design:
    """Plan the config's sample design for this population, load its function, or read its stored samples.

    `drawn` has the first replicate's values of any columns that differ between replicates.
    """
    assert loaded.config.design
    if loaded.config.design.function:
        return plan_function_design(loaded, population, drawn or {})
    if loaded.config.design.samples:
        return read_samples(loaded, population)
    frame = population.frame
    try:
        return plan_design(
            loaded.config.design, population.table, loaded.source, frame.domains, frame.areas, loaded.config.seed
        )
    except DesignError as error:
        raise DesignError(f"{loaded.source}: design: {error}") from None


def build_study(
    loaded: LoadedConfig,
    binding: Binding,
    population: Population,
    design: Design,
    sources: Sequence[Source],
    plan: SamplePlan | None = None,
) -> Study:
    """Assemble a simulation study from its population, its design and the sources of its responses.

    `sources` has one source for each response variable. `plan` says how each replicate gets its sample. By default, the
    sample is drawn from `design`. If the design has stored samples, those are always used.
    """
    config, sampler, source = loaded.config, design.sampler, sources[0]
    if (first := design.first_sample) and first.stages and (clusters := first.stages.clusters):
        domains = population.frame.domains.take(first.rows)
        are_domains = clusters.parents_in(domains) is not None and len(clusters) == np.count_nonzero(domains.sizes)
        binding = for_function_clusters(loaded, binding, are_domains)
    frames = variable_frames(population.frame, population.table, loaded, binding.needs, is_register=True)
    variables = tuple(
        Variable(
            name, frame, variable_source, build_targets(loaded, binding, variable_source.response(1), frame.weights)
        )
        for (name, frame), variable_source in zip(frames.items(), sources, strict=True)
    )
    table = StudyVariables(variables, build_ratios(loaded, population.frame), variable_specific_names(binding.needs))
    if design.stored:
        plan = SamplesInTurn(design.stored)
        loaded = _limit_replicates(loaded, design.stored.count, can_repeat=source.count is None)
    plan = plan or DrawnSamples(sampler, bool(config.design and config.design.fixed))
    has_random_size = any(part.has_random_size for part in sampler.parts)
    varies_by_replicate = {
        "truth": source.count is None,
        "sample_size": has_random_size or sampler.stores_sample_sizes or config.areas is not None,
        "weight_sum": has_random_size,
    }
    facts = tuple(name for name, varies in varies_by_replicate.items() if varies)
    frame, with_predictors = population.frame, None
    if frame.redrawn:
        predictors = RedrawnPredictors.of(frame, population.table, binding.needs.models, config.population.domain)
        with_predictors = predictors.frame_with
    if unknown := binding.needs.measured - frame.sample_only.keys():
        cleaning.require_columns(population.table, unknown, loaded.where("sample_only"))
    experiment = Experiment(
        table, sampler, binding.estimators, config.seed, plan, facts, population.sample_only, with_predictors
    )
    oracles = find_oracles(loaded, binding.needs, binding.estimators, population.table)
    return Study(loaded, binding, population, design, experiment, given_the_response=frozenset(oracles))


def _limit_replicates(loaded: LoadedConfig, sample_count: int, can_repeat: bool) -> LoadedConfig:
    """Return the config with its number of replicates fitted to the `sample_count` samples of `design.samples`.

    By default there is one replicate for each sample. More are allowed only with `can_repeat`, which means that every
    replicate has a new population and can reuse a sample.
    """
    config, rule = loaded.config, loaded.config.replicates
    if "replicates" not in config.model_fields_set:
        rule = sample_count
    elif can_repeat:
        return loaded
    elif isinstance(rule, PrecisionConfig):
        rule = rule.model_copy(update={"max": min(rule.max, sample_count)})
    elif rule > sample_count:
        raise loaded.error(
            "replicates",
            f"there are {rule:,}, but `design.samples` holds {sample_count:,} samples. Lower or remove this key.",
        )
    return replace(loaded, config=config.model_copy(update={"replicates": rule}))


def with_inclusion_probabilities(
    loaded: LoadedConfig, binding: Binding, population: Population, design: Design
) -> Population:
    """Return the population with the design's column `inclusion_probability` added, if an estimator asks for it.

    The augmented model of Verret, Rao and Hidiroglou (2015) uses that column as a predictor.
    """
    if not binding.needs.from_design or (config := loaded.config.design) is None:
        return population
    if config.samples or config.function:
        subject = "stored samples do" if config.samples else "a design of your own does"
        raise loaded.error(
            "design.samples" if config.samples else "design.function",
            f"{subject} not give each unit's `inclusion_probability`. Add it as a column of the population.",
        )
    if leaks := population.hidden & {*config.strata, config.pps}:
        raise loaded.error(
            "design",
            f"it depends on {listing(sorted(leaks))}, so its inclusion probabilities would give away the response. "
            "Estimators therefore cannot use `inclusion_probability`.",
        )
    probabilities = design.sampler.inclusion_probabilities()
    return with_probabilities(population, binding.needs, loaded.config.population.domain, probabilities)


def build_targets(loaded: LoadedConfig, binding: Binding, y: Array, weights: Array | None) -> Targets:
    """Return the indicators to estimate, with their poverty threshold and confidence level.

    If the config has no `threshold`, the default poverty line is computed from the responses `y` and their `weights`.
    """
    level = loaded.config.report.level / 100
    is_student = loaded.config.report.intervals == "student"
    threshold = loaded.config.threshold
    if isinstance(threshold, str):  # the name of a column
        return Targets(binding.indicators, np.nan, threshold, level, is_student)
    if threshold is None:
        threshold = default_threshold(np.asarray(y), weights)
    targets = Targets(binding.indicators, threshold, level=level, has_student_intervals=is_student)
    if any(indicator.power for indicator in targets.sums) and targets.threshold <= 0:
        raise loaded.error("threshold", f"the poverty gap needs a positive threshold, but it is {targets.threshold:g}.")
    return targets
