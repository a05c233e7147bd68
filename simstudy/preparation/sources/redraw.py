"""The source of populations for model-based studies, in which `redraw` draws new values in each replicate."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simstudy.config.fields import Section, Text, Texts, is_r_file
from simstudy.config.loader import LoadedConfig
from simstudy.config.schema import FunctionConfig
from simstudy.config.validation import validate
from simstudy.design.planning import Design, add_design_needs
from simstudy.design.samplers.stratified import StratifiedSampler
from simstudy.errors import UnsupportedError, listing, suggestion
from simstudy.expressions.expression import Expression
from simstudy.population import cleaning
from simstudy.population.hidden_columns import revealing_columns
from simstudy.population.redraw import ByExpressions, ColumnGenerator, RedrawnSource
from simstudy.population.register import Population, model_matrices
from simstudy.preparation import steps
from simstudy.preparation.binding import Binding
from simstudy.preparation.prepared import Study
from simstudy.sample.drawing import DrawnSamples
from simstudy.survey_data.area_estimates import DrawnAreas, require_one_row_each
from simstudy.user_functions.base import UserFunction
from simstudy.user_functions.loading import load_function
from simstudy.user_functions.populations import OFFERED, ByFunction

KEY = "population.redraw"
PLANS_DESIGN = True
_RESPONSE_PROBABILITY_COLUMN = "chance of responding"
"""The name of the extra redrawn column that holds the response probabilities, if they depend on redrawn columns.

The name enters seeds and fingerprints, so it must not change.
"""


class _ExpressionsBlock(Section):
    """The form of `redraw` that gives an expression for each redrawn column."""

    redraw: dict[Text, Text]


class _FunctionBlock(FunctionConfig):
    """The form of `redraw` that names a function. A function in R gets its `columns`, or by default all of them."""

    columns: Texts | None = None


def prepare(loaded: LoadedConfig, binding: Binding) -> Study:
    """Prepare a model-based study, whose populations come from the expressions or the function under `redraw`."""
    config = loaded.config
    given = config.population.redraw or {}
    for key in ("drop_influential", "contaminate"):
        if getattr(config.population, key):
            raise loaded.error(
                f"population.{key}",
                "it needs a response that stays the same in every replicate. Write any outliers into `redraw`.",
            )
    binding.needs.is_simulated = True
    if config.areas:
        binding.needs.may_be_missing |= {
            name for name in (config.areas.standard_error, config.areas.sample_size, config.areas.truth) if name
        }
    try:
        if "function" in given:
            return _prepare_from_function(loaded, binding, given)
        texts = validate(_ExpressionsBlock, {"redraw": given}, loaded.source, loaded.block).redraw
        return _prepare_from_expressions(loaded, binding, texts)
    except UnsupportedError as error:
        raise loaded.error(loaded.block, f"{error}.") from None


def _prepare_from_expressions(loaded: LoadedConfig, binding: Binding, texts: Mapping[str, str]) -> Study:
    """Prepare a study whose `redraw` gives an expression for each column. `texts` holds them, in drawing order."""
    needs = binding.needs
    expressions = {
        name: Expression(text, loaded.where(f"redraw.{name}"), can_draw=True) for name, text in texts.items()
    }
    _add_and_check_needs(loaded, binding, expressions)
    if (probability := _response_probability(loaded)) and not probability.columns.isdisjoint(expressions):
        expressions[_RESPONSE_PROBABILITY_COLUMN] = probability
    earlier: set[str] = set()
    for name, expression in expressions.items():
        later = expressions.keys() - earlier - set(loaded.config.responses.values())
        if not_yet_drawn := expression.columns & later:
            raise expression.error(
                f"'{min(not_yet_drawn)}' is not drawn yet. The expressions of `redraw` are computed in order, so each "
                "can use only the columns above it."
            )
        from_file = expression.columns - earlier - needs.may_be_missing
        needs.any_type |= dict.fromkeys(from_file, loaded.where(f"redraw.{name}"))
        needs.optional |= expression.quantities - earlier - needs.may_be_missing
        earlier.add(name)
    population = steps.load_population(loaded, binding)
    generator = ByExpressions.compile(expressions, population.table)
    if not generator.is_random:
        raise loaded.error(f"{loaded.block}.redraw", "no expression makes a random draw, such as normal().")
    return _assemble_study(loaded, binding, population, generator)


def _prepare_from_function(loaded: LoadedConfig, binding: Binding, given: Mapping[str, Any]) -> Study:
    """Prepare a study whose `redraw` block, `given`, names a function that generates each population.

    The columns that the function returns are known only after it has run. Until then, the columns for `design.pps` and
    `design.nonresponse` are optional in the population's file.
    """
    config, key = loaded.config, f"{loaded.block}.redraw"
    function, columns = _load_function(loaded, given, key)
    binding.needs.as_given |= dict.fromkeys(columns or (), f"{loaded.source}: {key}.columns")
    possibly_redrawn = set(config.responses.values())
    if (design := config.design) is not None:
        possibly_redrawn |= {design.pps} if design.pps else set(design.columns or ())
        if probability := _response_probability(loaded):
            possibly_redrawn |= probability.columns
        add_design_needs(design, binding.needs, loaded.source, possibly_redrawn)
        binding.needs.optional |= possibly_redrawn - set(config.responses.values())
    population = steps.load_population(loaded, binding)
    columns = tuple(name for name in population.frame.column_names if name != "domain") if columns is None else columns
    generator = ByFunction(function, population.frame, columns, config.population.response)
    first_call, second_call = generator(1, 1), generator(1, 1)
    if not all(np.array_equal(first_call[name], second_call[name], equal_nan=True) for name in first_call):
        raise loaded.error(
            key,
            "the function gives different results for the same seed. It must draw only from the random generator that "
            "it is given.",
        )
    other_replicate = generator(1, 2) if function.script else {}
    if other_replicate and all(np.array_equal(first_call[name], other_replicate.get(name, [])) for name in first_call):
        raise loaded.error(
            key,
            "the function gives the same population in every replicate. If it calls set.seed, remove that: simstudy "
            "sets a new seed each time it calls R.",
        )
    return _assemble_study(loaded, binding, population, generator)


def _load_function(
    loaded: LoadedConfig, given: Mapping[str, Any], key: str
) -> tuple[UserFunction, tuple[str, ...] | None]:
    """Load the function of the `redraw` block `given`, and return it with the columns that the block lists for it.

    Any other key of the block is an option. A Python function that has a parameter called `options`, `columns` or
    `timeout` gets that key as an option too.
    """

    def load(own_keys: Collection[str]) -> tuple[UserFunction, tuple[str, ...] | None]:
        own = {name: value for name, value in given.items() if name in own_keys}
        block = validate(_FunctionBlock, own, loaded.source, key, folder=loaded.folder)
        options = {name: value for name, value in given.items() if name not in own}
        return load_function(loaded, key, block, options), block.columns

    all_keys = _FunctionBlock.model_fields.keys()
    function, columns = load(all_keys if is_r_file(given.get("file")) else ("file", "function"))
    shared_keys = (all_keys & function.options.keys()) - set(function.signature.names)
    if shared_keys and not (function.script or function.signature.takes_any):
        function, columns = load({"file", "function", *shared_keys})
    if problem := function.population_problem(OFFERED):
        raise loaded.error(key, f"{problem}.")
    return function, columns


def _response_probability(loaded: LoadedConfig) -> Expression | None:
    """Parse the expression for each unit's response probability, or return None if the design has no nonresponse."""
    design = loaded.config.design
    if not (design and design.nonresponse):
        return None
    return Expression(design.nonresponse.probability, f"{loaded.source}: design.nonresponse")


def _add_and_check_needs(loaded: LoadedConfig, binding: Binding, redrawn: Collection[str]) -> None:
    """Add the design's columns to the needs, and refuse any use of a `redrawn` column that requires fixed values."""
    problem = f"a predictor stays fixed unless `{loaded.block}.redrawn_predictors` lists it. Add it to that list."
    _refuse_redrawn(loaded, binding.needs.for_estimators | binding.needs.optional, redrawn, problem)
    if loaded.config.design:
        add_design_needs(loaded.config.design, binding.needs, loaded.source, redrawn)
    if conflicts := binding.needs.columns.keys() & set(redrawn):
        name = min(conflicts)
        using_key = binding.needs.columns[name].rpartition(": ")[2]
        raise loaded.error(
            f"{loaded.block}.redraw.{name}",
            f"{using_key} is settled once for all replicates, so it cannot use a redrawn column. "
            "Only `design.pps`, `design.nonresponse` and `design.columns` can.",
        )


def _refuse_redrawn(loaded: LoadedConfig, fixed: Collection[str], redrawn: Collection[str], problem: str) -> None:
    """Raise a ConfigError if a `redrawn` column, other than a response, is also among the `fixed` columns."""
    if conflicts := set(redrawn).intersection(fixed) - set(loaded.config.responses.values()):
        raise loaded.error(f"{loaded.block}.redraw.{min(conflicts)}", problem)


def _assemble_study(
    loaded: LoadedConfig, binding: Binding, population: Population, generator: ColumnGenerator
) -> Study:
    """Check the first population that `generator` draws, plan the design on it, and return the study."""
    config = loaded.config
    response_column = (config.areas.truth or "") if config.areas else config.population.response
    source = RedrawnSource(generator, response_column, config.seed)
    first_columns = source.columns(1)
    if config.areas and response_column not in first_columns and response_column in population.table:
        source = replace(source, fixed_truth=population.table.numbers(response_column))
        frame = replace(population.frame, components=population.frame.components | {response_column})
        population = replace(population, frame=frame)
    source.response(1)
    problem = "the population already has a column of this name, which stays fixed. Give the redrawn one another name."
    _refuse_redrawn(loaded, population.table.columns, first_columns, problem)
    population = _with_visible_draws(loaded, binding, population, first_columns)
    if not_drawn := [name for name in config.responses.values() if name not in first_columns]:
        raise loaded.error(f"{loaded.block}.redraw", f"it must draw '{not_drawn[0]}'.")
    sources = [source, *(replace(source, name=response) for response in list(config.responses.values())[1:])]
    design, plan = (
        _plan_area_estimates(loaded, population, first_columns)
        if config.areas
        else _plan_unit_samples(loaded, binding, population, first_columns)
    )
    population = steps.with_inclusion_probabilities(loaded, binding, population, design)
    study = steps.build_study(loaded, binding, population, design, sources, plan)
    study.experiment.sample(1)  # a problem with the first sample is then reported before the run starts
    return study


def _with_visible_draws(
    loaded: LoadedConfig, binding: Binding, population: Population, first_columns: Mapping[str, Any]
) -> Population:
    """Return the population with the redrawn columns that estimators see, as the first replicate has drawn them."""
    config, table = loaded.config.population, population.table
    names = config.redrawn_predictors or ()
    if not_drawn := [name for name in names if name not in first_columns]:
        hint = suggestion(not_drawn[0], first_columns)
        raise loaded.error(f"{loaded.block}.redrawn_predictors", f"`redraw` does not draw '{not_drawn[0]}'. {hint}")
    measured = dict.fromkeys(name for name in config.sample_only or () if name in first_columns)
    if not (names or measured):
        return population
    predictors = {name: np.array(first_columns[name]) for name in names}
    for name, values in predictors.items():
        table.set(name, values)
    frame = population.frame.with_numbers(predictors)
    formulas = {
        key: formula
        for key, formula in binding.needs.models.items()
        if formula.columns & predictors.keys() and formula.columns.isdisjoint(binding.needs.from_design)
    }
    models = frame.models | model_matrices(table, formulas, config.domain, frame)
    frame = replace(frame, models=models, redrawn=frozenset(names), sample_only=frame.sample_only | measured)
    return replace(population, frame=frame)


def _plan_unit_samples(
    loaded: LoadedConfig, binding: Binding, population: Population, first_columns: Mapping[str, Any]
) -> tuple[Design, DrawnSamples]:
    """Plan the design of a unit-level study with `redraw`, and return it with the plan that draws each sample.

    `first_columns` are the first replicate's redrawn columns. If they include the measures of size or the response
    probabilities, every replicate draws its sample with its own values of those.
    """
    config = loaded.config.design
    assert config
    used = set(binding.needs.columns) | {config.pps, *(config.columns or ())}
    size_column = config.pps if config.pps in first_columns else None
    probability_column = _RESPONSE_PROBABILITY_COLUMN if _RESPONSE_PROBABILITY_COLUMN in first_columns else None
    planning_config = config
    if config.nonresponse and (probability := _response_probability(loaded)):
        used |= probability.columns
        if not probability_column and not probability.columns.isdisjoint(first_columns):
            probability_column = probability.copied
            if not probability_column:
                raise loaded.error(
                    "design.nonresponse",
                    "the probability cannot be computed from columns that the `redraw` function returns. Let the "
                    "function return the response probabilities, and name that column.",
                )
        if probability_column:  # each replicate draws its probabilities, so the design is planned with a placeholder
            placeholder = config.nonresponse.model_copy(update={"probability": "1"})
            planning_config = config.model_copy(update={"nonresponse": placeholder})
    tied_to_response = revealing_columns(loaded.config.responses.values(), cleaning.parse_derive(loaded))
    if stale := used & (tied_to_response - first_columns.keys()):
        raise loaded.error(
            "population.derive",
            f"{listing(sorted(map(str, stale)))} would not follow the redrawn response. Move it to `redraw`.",
        )
    if size_column and config.fixed:
        raise loaded.error(
            "design.fixed", f"the units cannot stay the same while their sizes '{size_column}' are redrawn."
        )
    if config.fixed and (redrawn := [name for name in config.columns or () if name in first_columns]):
        raise loaded.error(
            "design.fixed", f"the units cannot stay the same while the design's column '{redrawn[0]}' is redrawn."
        )
    if (size_column or probability_column) and binding.needs.from_design:
        raise loaded.error(
            "design", "its `inclusion_probability` changes in each replicate, so it cannot be a predictor."
        )
    table = population.table
    if size_column:  # the design is planned with the first population's sizes
        table = table.copy()
        table.notes = population.table.notes
        table.set(size_column, np.array(first_columns[size_column]))
    planning_loaded = replace(loaded, config=loaded.config.model_copy(update={"design": planning_config}))
    design = steps.build_design(planning_loaded, replace(population, table=table), first_columns)
    return design, DrawnSamples(design.sampler, config.fixed, size_column, probability_column)


def _plan_area_estimates(
    loaded: LoadedConfig, population: Population, first_columns: Mapping[str, Any]
) -> tuple[Design, DrawnAreas]:
    """Return the design and the sample plan of an area-level study, in which `redraw` draws the direct estimates.

    `first_columns` are the first replicate's redrawn columns. The design treats each area as a stratum with one unit,
    which counts as sampled if the area has a direct estimate.
    """
    config, table = loaded.config.areas, population.table
    assert config
    require_one_row_each(population, config.domain)
    is_error_redrawn = config.standard_error in first_columns
    fixed_columns = [name for name in (None if is_error_redrawn else config.standard_error, config.sample_size) if name]
    cleaning.require_columns(table, fixed_columns, f"{loaded.source}: areas")
    sizes = table.numbers(config.sample_size) if config.sample_size else np.full(len(table), np.nan)
    fixed_errors = None if is_error_redrawn else table.numbers(config.standard_error)
    plan = DrawnAreas(config.estimate, config.standard_error, fixed_errors, sizes)
    domains = population.frame.domains
    has_estimate = plan.sample(population.frame, first_columns[config.estimate], first_columns, 0, 1).domains.sizes
    units = population.frame.domain_sizes if config.population_size else np.nan
    allocation = pd.DataFrame({"domain": domains.labels, "population_size": units, "sample_size": sizes})
    return Design(StratifiedSampler(domains, has_estimate), allocation), plan
