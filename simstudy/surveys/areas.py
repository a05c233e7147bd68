"""Direct estimates with known errors, as a sample with one row for each domain that has an estimate."""

from typing import Any

import numpy as np

from simstudy.config.loader import LoadedConfig
from simstudy.design.sample import Sample
from simstudy.design.samplers import Selection
from simstudy.errors import DataError
from simstudy.population import preparation
from simstudy.population.register import Population
from simstudy.surveys.samples import AreaSample, GivenErrors


def read_areas(loaded: LoadedConfig, population: Population) -> tuple[Sample, Population, dict[str, Any]]:
    config = loaded.config.areas
    table, frame = population.table, population.frame
    assert config
    names = {name for name in (config.estimate, config.standard_error, config.sample_size) if name}
    preparation.require(table, names, f"{loaded.source}: areas")
    table.number_columns = table.number_columns | names
    table.quantities = table.quantities | names
    if (repeated := frame.domains.spread(frame.domains.sizes) > 1).any():
        raise DataError(f"{table.source}: a domain must have one row; see {table.where(repeated, config.domain)}.")
    has_estimate = ~np.isnan(table.numbers(config.estimate))
    lowest = {config.estimate: -np.inf, config.standard_error: 0, config.sample_size: 1}
    for name in sorted(names):
        values = table.numbers(name)
        faulty = has_estimate & ~(np.isfinite(values) & (values >= lowest[name]))
        remedy = "Mend those rows, or leave them out with `keep`."
        if name == config.standard_error and (gaps := faulty & np.isnan(values)).any():
            remedy += " With `areas.sample_size`, `smooth: true` gives an area the error that it lacks."
            if config.sample_size:
                faulty &= ~gaps
                table.note(
                    f"{table.source}: '{name}' is missing in {table.where(gaps)}. `smooth: true` supplies it; without "
                    "that, the direct estimate stands and has no MSE."
                )
        if faulty.any():
            raise DataError(
                f"{table.source}: column '{name}' has no usable value in {table.where(faulty, name)}. {remedy}"
            )
    if not has_estimate.any():
        raise DataError(f"{table.source}: column '{config.estimate}' holds no estimate.")
    rows = np.flatnonzero(has_estimate)
    sizes = table.numbers(config.sample_size) if config.sample_size else np.full(len(table), np.nan)
    given = GivenErrors(np.where(has_estimate, table.numbers(config.standard_error) ** 2, np.nan), sizes)
    selection = Selection(rows, np.ones(len(rows)), frame.domains.take(rows), np.ones(len(table)), is_stated=False)
    sample = AreaSample(frame, selection, table.numbers(config.estimate)[rows], errors=given)
    return sample, population, {}
