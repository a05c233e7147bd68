"""Preparing a sample design that is a function of the user's own."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, Groups
from simstudy.base.randomness import random_stream
from simstudy.config.loader import LoadedConfig
from simstudy.config.schema import FunctionConfig
from simstudy.design.planning import Design, with_nonresponse
from simstudy.design.samplers.base import DesignVariance
from simstudy.design.samplers.by_function import ANSWER_COLUMNS, FunctionSampler
from simstudy.design.selection import Selection
from simstudy.errors import UnsupportedError, listing
from simstudy.population import cleaning
from simstudy.population.frame import Frame
from simstudy.population.register import Population
from simstudy.survey_data.declared_design import varies_within
from simstudy.user_functions.base import UserFunction
from simstudy.user_functions.loading import load_function


def plan_function_design(loaded: LoadedConfig, population: Population, drawn: Mapping[str, Array]) -> Design:
    """Load the design's function, try it, and return the design.

    `drawn` has the first replicate's values of the columns that differ between replicates.
    """
    config = loaded.config.design
    assert config
    columns, response = config.columns or (), loaded.config.population.response
    sampler = FunctionSampler(
        _load(loaded),
        _frame_for_design(loaded, population, drawn),
        columns,
        FunctionSampler.variance_for(config),
        config.size,
        response if response in columns and not loaded.config.variables else None,
        np.zeros(0, dtype=np.intp),
    )
    try:
        first, again, second = (sampler.draw(random_stream(loaded.config.seed, k, "sample")) for k in (1, 1, 2))
    except UnsupportedError as error:
        raise loaded.error("design", f"{error}.") from None
    _check_trial_samples(loaded, population, sampler, first, again, second)
    sampler = replace(sampler, first_rows=first.rows)
    allocation = pd.DataFrame({"population_size": [sampler.frame.size], "sample_size": [np.nan]})
    design = Design(sampler, allocation, first_sample=first)
    if config.nonresponse:
        return replace(design, sampler=with_nonresponse(sampler, config, population.table, None, loaded.source))
    return design


def _load(loaded: LoadedConfig) -> UserFunction:
    config = loaded.config.design
    assert config
    keys = {key: value for key in FunctionConfig.model_fields if (value := getattr(config, key)) is not None}
    function = load_function(loaded, "design", FunctionConfig.model_construct(**keys))
    if config.size and not function.asks_for("size"):
        raise loaded.error(
            "design.size", f"'{function.name}' has no parameter `size` to take it. Add one, or remove the key."
        )
    if problem := function.population_problem(["size"] if config.size else []):
        raise loaded.error("design", f"{problem}.")
    return function


def _frame_for_design(loaded: LoadedConfig, population: Population, drawn: Mapping[str, Array]) -> Frame:
    """Return the frame with every column of `design.columns`, including those that are hidden from estimators."""
    assert loaded.config.design
    frame, table = population.frame, population.table
    names = loaded.config.design.columns or ()
    numbers = {name: drawn[name] for name in names if name in drawn}
    codes: dict[str, Groups] = {}
    for name in (name for name in names if name not in {*drawn, *frame.numbers, *frame.codes}):
        cleaning.require_columns(table, [name], f"{loaded.source}: design.columns")
        values = population.sample_only.get(name, table.numbers_if_clean(name))
        if isinstance(values, np.ndarray):
            numbers[name] = values
        else:
            codes[name] = table.codes(name)
    return replace(
        frame.with_numbers(numbers),
        codes=frame.codes | codes,
        components=frame.components - set(names),
        sample_only={},
        redrawn=frozenset(drawn),
    )


def _check_trial_samples(
    loaded: LoadedConfig,
    population: Population,
    sampler: FunctionSampler,
    first: Selection,
    again: Selection,
    second: Selection,
) -> None:
    """Refuse or warn of what the first replicate's sample, drawn twice, and the second replicate's sample show."""

    def is_same(other: Selection) -> bool:
        pairs = (first.rows, other.rows), (first.weights, other.weights), (first.observed, other.observed)
        return all(one is another or np.array_equal(one, another) for one, another in pairs)  # type: ignore[arg-type]

    if not is_same(again):
        generator = "R's own generator" if sampler.function.script else "the generator that it is given"
        raise loaded.error(
            "design", f"the function gives different samples for the same seed. It must draw only from {generator}."
        )
    if first.observed is not None and loaded.config.variables:
        raise loaded.error("design", "the function's `y` is one response, so it cannot be combined with `variables`.")
    if is_same(second) and len(first.rows) < sampler.frame.size and not sampler.frame.redrawn & set(sampler.columns):
        population.table.warn(
            "the design's function gave the same sample for two seeds. If it sets a seed of its own, remove that."
        )
    answer = sampler.answer(random_stream(loaded.config.seed, 1, "sample"))
    if unused := [f"`{name}`" for name in answer if name not in ANSWER_COLUMNS]:
        population.table.warn(
            f"the design's function returns {listing(unused)}, which is not used. Only the columns "
            f"{listing(ANSWER_COLUMNS, 5)} are, so strata and clusters must have exactly those names."
        )
    if first.stages and first.stages.clusters and (draws := first.stages.draws):
        entries = draws.first_stage.cross(Groups.of_numbers(draws.units))
        if len(entries) < len(draws.units):
            population.table.warn(
                "the design's function lists some rows of a `cluster` more often than others. If it draws a cluster "
                "twice, give each draw its own value of `cluster`, or else the design variance is too large."
            )
    is_stratified = sampler.declared_variance is DesignVariance.STRATIFIED and not first.stages
    if is_stratified and len(first.rows) and varies_within(first.weights, first.strata):
        population.table.warn(
            "`design.variance: stratified` assumes equal weights within each `stratum`, but those of the design's "
            "function vary. Return the column `stratum`, or declare another variance."
        )
