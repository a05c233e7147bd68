"""Turning direct estimates with known standard errors into a sample with one row per estimated domain."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.base.arrays import Array
from simstudy.base.hashing import digest
from simstudy.config.loader import LoadedConfig
from simstudy.design.selection import Selection
from simstudy.errors import DataError, UnsupportedError
from simstudy.population import cleaning
from simstudy.population.frame import Frame
from simstudy.population.register import Population
from simstudy.sample.sample import Sample
from simstudy.survey_data.unlinked_samples import AreaSample, GivenErrors


@dataclass(frozen=True, eq=False)
class DrawnAreas:
    """Builds each replicate's area-level sample in a simulation, from the direct estimates that `redraw` draws."""

    estimate: str
    """The name of the column of direct estimates."""
    standard_error: str
    """The name of the column of their standard errors."""
    fixed_errors: Array | None
    """Each domain's standard error if it is the same in all replicates; None if the standard errors are drawn too."""
    sizes: Array
    """Each domain's sample size, or NaN if it is unknown."""

    def sample(self, frame: Frame, y: Array, columns: Mapping[str, Array], seed: int, replicate: int) -> Sample:
        """Return the sample of direct estimates in one replicate's drawn `columns`.

        A domain has no estimate if its standard error is missing or its sample size is 0.
        """
        errors = columns[self.standard_error] if self.fixed_errors is None else self.fixed_errors
        direct = np.where(np.isnan(errors) | (self.sizes == 0), np.nan, columns[self.estimate])
        if np.isnan(direct).all() or np.isinf(direct).any() or (errors < 0).any():
            raise UnsupportedError(
                f"replicate {replicate} has no usable direct estimates, or a negative standard error"
            )
        return _area_sample(frame, direct, errors, self.sizes)

    def fingerprint(self) -> object:
        return digest(self.estimate, self.standard_error, self.fixed_errors, self.sizes)


def _area_sample(frame: Frame, direct: Array, errors: Array, sizes: Array) -> AreaSample:
    """Build an `AreaSample` from each domain's direct estimate, standard error and sample size.

    Domains whose estimate is NaN count as unsampled.
    """
    rows = np.flatnonzero(~np.isnan(direct))
    given = GivenErrors(np.where(np.isnan(direct), np.nan, errors**2), sizes)
    selection = Selection(
        rows, np.ones(len(rows)), frame.domains.take(rows), np.ones(frame.size), has_given_weights=False
    )
    return AreaSample(frame, selection, direct[rows], errors=given)


def require_one_row_each(population: Population, domain: str) -> None:
    """Raise a DataError if any domain has more than one row in the population's table."""
    domains, table = population.frame.domains, population.table
    if (repeated := domains.spread(domains.sizes) > 1).any():
        raise DataError(f"{table.source}: a domain must have one row; see {table.where(repeated, domain)}.")


def read_areas(loaded: LoadedConfig, population: Population) -> tuple[Sample, Population, dict[str, Any]]:
    """Check the direct estimates in the table that `areas` names, and return them as a sample.

    The result has the same form as that of `read_survey`, but with one sample: the sample, the population, and an empty
    summary.
    """
    config = loaded.config.areas
    table, frame = population.table, population.frame
    assert config
    names = {name for name in (config.estimate, config.standard_error, config.sample_size) if name}
    cleaning.require_columns(table, names, f"{loaded.source}: areas")
    table.number_columns = table.number_columns | names
    table.quantities = table.quantities | names
    require_one_row_each(population, config.domain)
    has_estimate = ~np.isnan(table.numbers(config.estimate))
    lowest = {config.estimate: -np.inf, config.standard_error: 0, config.sample_size: 1}
    for name in sorted(names):
        values = table.numbers(name)
        faulty = has_estimate & ~(np.isfinite(values) & (values >= lowest[name]))
        remedy = "Correct those rows, or leave them out with `keep`."
        if name == config.standard_error and (is_missing := faulty & np.isnan(values)).any():
            remedy += " With `areas.sample_size`, `smooth: true` estimates a missing standard error."
            if config.sample_size:
                faulty &= ~is_missing
                table.note(
                    f"{table.source}: '{name}' is missing in {table.where(is_missing)}. `smooth: true` supplies it; "
                    "without that, the direct estimate stands and has no MSE."
                )
        if faulty.any():
            raise DataError(
                f"{table.source}: column '{name}' has no usable value in {table.where(faulty, name)}. {remedy}"
            )
    if not has_estimate.any():
        raise DataError(f"{table.source}: column '{config.estimate}' holds no estimate.")
    sizes = table.numbers(config.sample_size) if config.sample_size else np.full(len(table), np.nan)
    if config.population_size and (exceeds_population := sizes > frame.domain_sizes).any():
        table.warn(
            f"{table.source}: '{config.sample_size}' is above '{config.population_size}' in "
            f"{table.where(exceeds_population)}. Check that both count the same units."
        )
    sample = _area_sample(frame, table.numbers(config.estimate), table.numbers(config.standard_error), sizes)
    return sample, population, {}
