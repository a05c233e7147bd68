"""Assembling a real survey: its population, and the sample of each variable and ratio."""

from dataclasses import replace

import numpy as np

from simstudy.config.loader import LoadedConfig
from simstudy.errors import listing
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.configured import with_estimators
from simstudy.preparation.binding import Binding, add_model
from simstudy.preparation.prepared import Survey
from simstudy.preparation.ratios import build_ratios, parse_ratio
from simstudy.preparation.steps import build_targets, load_population
from simstudy.sample.sample import Sample
from simstudy.survey_data.area_estimates import read_areas
from simstudy.survey_data.reading import SurveyData, read_survey
from simstudy.survey_data.rows import design_columns


def build_survey(loaded: LoadedConfig, binding: Binding) -> Survey:
    """Read the real sample, or the direct estimates of `areas`, together with the population, and return the survey."""
    config = loaded.config
    needs = binding.needs
    for key in ("drop_influential", "contaminate"):
        if getattr(config.population, key):
            raise loaded.error(
                f"population.{key}",
                "it needs a known response for every unit, so it cannot be used with a real sample.",
            )
    if config.population.redrawn_predictors:
        raise loaded.error(
            "population.redrawn_predictors",
            "only a simulation draws its predictors again. Remove it for a real sample.",
        )
    if config.sample:
        needs.optional |= set(design_columns(config.sample))
        needs.optional_codes |= set(design_columns(config.sample))
        if config.sample.calibrated_on:
            add_model(loaded, needs, config.sample.calibrated_on, "sample.calibrated_on")
    if areas := config.areas:
        needs.may_be_missing |= {name for name in (areas.estimate, areas.standard_error, areas.sample_size) if name}
    population = load_population(loaded, binding)

    def ready(sample: Sample) -> Sample:
        sample = replace(sample, targets=build_targets(loaded, binding, sample.y, None))
        return with_estimators(sample.in_context(seed=(config.seed, "survey")), binding.estimators, None)

    if config.areas:
        sample, population, summary = read_areas(loaded, population)
        samples = dict.fromkeys(config.responses, ready(sample))
        return Survey(loaded, binding, population, samples, summary, build_ratios(loaded, population.frame))
    data = read_survey(loaded, population, needs)
    _check_cells_of_sample(loaded, binding, data)
    _warn_of_missing_responses(loaded, data)
    samples = {name: ready((data.items.respondents([name]) or [])[0]) for name in config.responses}
    ratio_samples = {
        name: {side: ready(sample) for side, sample in sides.items()}
        for name in config.ratios or ()
        if (sides := _samples_of_ratio(loaded, data, name))
    }
    ratios = build_ratios(loaded, data.population.frame)
    return Survey(loaded, binding, data.population, samples, data.summary, ratios, ratio_samples, data.table)


def _warn_of_missing_responses(loaded: LoadedConfig, data: SurveyData) -> None:
    counts = {name: np.isnan(sample.y).sum() for name, sample in data.items.samples.items()}
    if lacking := [f"{name} ({count:,})" for name, count in counts.items() if count]:
        assert loaded.config.sample
        effect = "A weighted total covers only the rows that have a value, so it is too low unless the others are zero"
        if loaded.config.sample.rescale_weights:
            effect = "Each variable's weights are rescaled over the rows that have a value"
        data.population.table.warn(f"{data.table.source}: some rows lack {listing(lacking, len(lacking))}. {effect}.")


def _samples_of_ratio(loaded: LoadedConfig, data: SurveyData, name: str) -> dict[str, Sample]:
    """Return a sample for each side of a ratio, in the rows that have both, or nothing if the variables' own will do.

    A side that is a column of the register gets a sample if its known total cannot be used with a weighted total,
    because the variable has lost rows.
    """
    sides = parse_ratio(loaded, name)
    variables = [side for side in sides if side in data.items.samples]
    is_complete = all(map(data.items.is_complete, variables))
    if is_complete and (len(variables) == 2 or not data.has_lost_rows):
        return {}
    if (common := data.items.respondents(variables)) is None:
        raise loaded.error(f"ratios.{name}", f"no sampled row has both {sides[0]} and {sides[1]}.")
    samples = dict(zip(variables, common, strict=True))
    for side in (side for side in sides if side not in variables and side in common[0].source.numbers):
        if np.isfinite(values := common[0].column(side)).all():
            samples[side] = common[0].with_response(values)
    return samples


def _check_cells_of_sample(loaded: LoadedConfig, binding: Binding, data: SurveyData) -> None:
    """Raise a ConfigError if something cannot serve a breakdown by a column that only the sample has."""
    for name in next(iter(data.items.samples.values())).own_cells:
        column = min(binding.needs.cells_of_sample.intersection((loaded.config.breakdowns or {})[name]))
        problems = [_problem_without_known_cells(estimator) for estimator in binding.estimators]
        if loaded.config.pseudo_population and loaded.config.is_study:
            problems.append("a simulation needs the true values of its cells")
        if problem := next(filter(None, problems), None):
            raise loaded.error(
                f"breakdowns.{name}",
                f"only the sample has the column '{column}', but {problem}. Such a breakdown works with `ht` and "
                "`greg`, and with `mse: analytic`.",
            )


def _problem_without_known_cells(estimator: BoundEstimator) -> str | None:
    if estimator.method.source or estimator.method.name not in ("ht", "greg"):
        return f"'{estimator.name}' must know the cell of every unit of the population"
    if estimator.mse and estimator.mse.resamples:
        return f"the bootstrap of '{estimator.name}' must know the cell of every unit of its populations"
    if estimator.options["outliers"] != "none":
        return f"'{estimator.name}' treats outliers by domain, so its cells would not add up to the same total"
    if estimator.options.get("mean") == "known_size":
        return f"'{estimator.name}' divides by the known size of each cell"
    return None
