"""A new population in each replicate, of units or of areas."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simstudy.base.hashing import hash_of
from simstudy.config.fields import File, Section, Text, require_file
from simstudy.config.loader import LoadedConfig
from simstudy.config.validation import validate
from simstudy.design.planning import Design, add_needs
from simstudy.design.samplers.stratified import StratifiedSampler
from simstudy.errors import UnsupportedError, listing, suggestion
from simstudy.expressions.expression import Expression
from simstudy.plugins.catalogue import run_module
from simstudy.population import cleaning
from simstudy.population.hidden_columns import revealing_columns
from simstudy.population.redraw import ByExpressions, ByFunction, ColumnGenerator, RedrawnSource
from simstudy.population.register import Population
from simstudy.preparation import steps
from simstudy.preparation.binding import Binding
from simstudy.preparation.prepared import Study
from simstudy.sample.drawing import DrawnSamples
from simstudy.survey_data.area_estimates import DrawnAreas, require_one_row_each

KEY = "population.redraw"
PLANS_DESIGN = True
_CHANCES = "chance of responding"
"""The line that `design.nonresponse` becomes, if it uses a redrawn column."""


class _Lines(Section):
    redraw: dict[Text, Text]


class _FunctionFile(Section):
    file: File
    function: Text


def prepare(loaded: LoadedConfig, binding: Binding) -> Study:
    config = loaded.config
    given = config.population.redraw or {}
    for key in ("drop_influential", "contaminate"):
        if getattr(config.population, key):
            raise loaded.error(f"population.{key}", "it needs a response that stays. Write outliers into `redraw`.")
    binding.needs.is_simulated = True
    if config.areas:
        binding.needs.may_be_missing |= {
            name for name in (config.areas.standard_error, config.areas.sample_size) if name
        }
    try:
        if "function" in given:
            return _with_function(loaded, binding, given)
        texts = validate(_Lines, {"redraw": given}, loaded.source, loaded.block).redraw
        return _with_lines(loaded, binding, texts)
    except UnsupportedError as error:
        raise loaded.error(loaded.block, f"{error}.") from None


def _with_lines(loaded: LoadedConfig, binding: Binding, texts: Mapping[str, str]) -> Study:
    needs = binding.needs
    lines = {name: Expression(text, loaded.where(f"redraw.{name}"), can_draw=True) for name, text in texts.items()}
    _plan_needs(loaded, binding, lines)
    if (chance := _chance_of_responding(loaded)) and not chance.columns.isdisjoint(lines):
        lines[_CHANCES] = chance
    earlier: set[str] = set()
    for name, line in lines.items():
        if early := line.columns & lines.keys() - earlier - set(loaded.config.responses.values()):
            raise line.error(f"'{min(early)}' is not drawn yet. The lines are worked out in order.")
        needs.any_type |= dict.fromkeys(line.columns - earlier - needs.may_be_missing, loaded.where(f"redraw.{name}"))
        needs.optional |= line.quantities - earlier - needs.may_be_missing
        earlier.add(name)
    population = steps.population_of(loaded, binding)
    maker = ByExpressions.compile(lines, population.table)
    if not maker.is_random:
        raise loaded.error(f"{loaded.block}.redraw", "no line makes a draw, such as normal().")
    return _study(loaded, binding, population, maker)


def _with_function(loaded: LoadedConfig, binding: Binding, given: Mapping[str, Any]) -> Study:
    """Which columns it makes is known only once it has run, so those of the design are looked for then."""
    config, key = loaded.config, f"{loaded.block}.redraw"
    options = {name: value for name, value in given.items() if name not in ("file", "function")}
    function, source = (given["function"], "") if callable(given["function"]) else _load(loaded, given, key)
    try:
        inspect.signature(function).bind(None, None, **options)
    except TypeError as error:
        raise loaded.error(
            key, f"the function must take the frame, a generator and the other keys here: {error}."
        ) from None
    perhaps_made = set(config.responses.values())
    if (design := config.design) is not None:
        perhaps_made |= {design.pps} if design.pps else set()
        if chance := _chance_of_responding(loaded):
            perhaps_made |= chance.columns
        add_needs(design, binding.needs, loaded.source, perhaps_made)
        binding.needs.optional |= perhaps_made - set(config.responses.values())
    population = steps.population_of(loaded, binding)
    maker = ByFunction(function, options, population.frame, config.population.response, source)
    once, again = maker(1, 1), maker(1, 1)
    if not all(np.array_equal(once[name], again[name], equal_nan=True) for name in once):
        raise loaded.error(key, "the function does not repeat itself. Draw from the generator that it is given alone.")
    return _study(loaded, binding, population, maker)


def _load(loaded: LoadedConfig, given: Mapping[str, Any], key: str) -> tuple[Callable[..., Any], str]:
    named = {name: given[name] for name in ("file", "function") if name in given}
    config = validate(_FunctionFile, named, loaded.source, key, folder=loaded.folder)
    try:
        code = require_file(config.file).read_bytes()
    except ValueError as error:
        raise loaded.error(f"{key}.file", f"{error}.") from None
    functions = {name: item for name, item in vars(run_module(config.file)).items() if inspect.isfunction(item)}
    if config.function not in functions:
        raise loaded.error(
            key, f"{config.file} has no function '{config.function}'. {suggestion(config.function, functions)}"
        )
    return functions[config.function], hash_of(code) + config.function


def _chance_of_responding(loaded: LoadedConfig) -> Expression | None:
    design = loaded.config.design
    if not (design and design.nonresponse):
        return None
    return Expression(design.nonresponse.probability, f"{loaded.source}: design.nonresponse")


def _plan_needs(loaded: LoadedConfig, binding: Binding, redrawn: Collection[str]) -> None:
    _refuse_predictors(loaded, binding.needs.for_estimators | binding.needs.optional, redrawn)
    if loaded.config.design:
        add_needs(loaded.config.design, binding.needs, loaded.source, redrawn)
    for name in sorted(binding.needs.columns.keys() & set(redrawn)):
        raise loaded.error(
            f"{loaded.block}.redraw.{name}",
            f"{binding.needs.columns[name].rpartition(': ')[2]} is settled once for all replicates, so it cannot use a "
            "redrawn column. Only `design.pps` and `design.nonresponse` can.",
        )


def _refuse_predictors(loaded: LoadedConfig, fixed: Collection[str], redrawn: Collection[str]) -> None:
    for name in sorted(set(redrawn).intersection(fixed) - set(loaded.config.responses.values())):
        raise loaded.error(
            f"{loaded.block}.redraw.{name}",
            "a predictor stays fixed, because the register and its model matrices are built once, and estimators never "
            "see a redrawn column. Draw it once, in a recipe or the file, or give this line another name.",
        )


def _study(loaded: LoadedConfig, binding: Binding, population: Population, maker: ColumnGenerator) -> Study:
    config = loaded.config
    source = RedrawnSource(maker, config.areas.truth or "" if config.areas else config.population.response, config.seed)
    source.response(1)
    first = source.columns(1)
    _refuse_predictors(loaded, population.table.columns, first)
    for response in (name for name in config.responses.values() if name not in first):
        raise loaded.error(f"{loaded.block}.redraw", f"it must draw '{response}'.")
    sources = [source, *(replace(source, name=response) for response in list(config.responses.values())[1:])]
    design, plan = (
        _for_areas(loaded, population, first) if config.areas else _for_units(loaded, binding, population, first)
    )
    population = steps.augmented(loaded, binding, population, design)
    study = steps.study_of(loaded, binding, population, design, sources, plan)
    study.experiment.sample(1)  # so that a fault in it is told before the run
    return study


def _for_units(
    loaded: LoadedConfig, binding: Binding, population: Population, first: Mapping[str, Any]
) -> tuple[Design, DrawnSamples]:
    config = loaded.config.design
    assert config
    used = set(binding.needs.columns) | {config.pps}
    sizes = config.pps if config.pps in first else None
    probabilities = _CHANCES if _CHANCES in first else None
    planned = config
    if config.nonresponse and (chance := _chance_of_responding(loaded)):
        used |= chance.columns
        if not probabilities and not chance.columns.isdisjoint(first):
            probabilities = chance.copied
            if not probabilities:
                raise loaded.error("design.nonresponse", "let the function return the chances, and name that column.")
        if probabilities:  # each replicate has its own
            planned = config.model_copy(
                update={"nonresponse": config.nonresponse.model_copy(update={"probability": "1"})}
            )
    if (
        stale := used
        & revealing_columns(loaded.config.responses.values(), cleaning.parse_derive(loaded)) - first.keys()
    ):
        raise loaded.error(
            "population.derive",
            f"{listing(sorted(map(str, stale)))} would not follow the redrawn response. Move it to `redraw`.",
        )
    if sizes and config.fixed:
        raise loaded.error("design.fixed", f"the units cannot stay the same while their sizes '{sizes}' are redrawn.")
    if (sizes or probabilities) and binding.needs.from_design:
        raise loaded.error("design", "its `inclusion_probability` changes in each replicate, and a predictor cannot.")
    table = population.table
    if sizes:  # the first population's stand in while the design is planned
        table = table.copy()
        table.notes = population.table.notes
        table.set(sizes, np.array(first[sizes]))
    planning = replace(loaded, config=loaded.config.model_copy(update={"design": planned}))
    design = steps.design_of(planning, replace(population, table=table))
    return design, DrawnSamples(design.sampler, config.fixed, sizes, probabilities)


def _for_areas(loaded: LoadedConfig, population: Population, first: Mapping[str, Any]) -> tuple[Design, DrawnAreas]:
    config, table = loaded.config.areas, population.table
    assert config
    require_one_row_each(population, config.domain)
    is_drawn = config.standard_error in first
    fixed = [name for name in (None if is_drawn else config.standard_error, config.sample_size) if name]
    cleaning.require_columns(table, fixed, f"{loaded.source}: areas")
    sizes = table.numbers(config.sample_size) if config.sample_size else np.full(len(table), np.nan)
    plan = DrawnAreas(
        config.estimate, config.standard_error, None if is_drawn else table.numbers(config.standard_error), sizes
    )
    domains = population.frame.domains
    has_estimate = plan.sample(population.frame, first[config.estimate], first, 0, 1).domains.sizes
    allocation = pd.DataFrame({"domain": domains.labels, "population_size": 1, "sample_size": has_estimate})
    return Design(StratifiedSampler(domains, has_estimate), allocation), plan
