"""Reading the published values to which an estimator is benchmarked, and checking options that name groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simstudy.config.loader import LoadedConfig
from simstudy.config.schema import FileConfig
from simstudy.config.validation import validate
from simstudy.errors import DataError, listing
from simstudy.indicators.definitions import SUMS
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.options import options_of
from simstudy.population import cleaning
from simstudy.population.frame import Frame
from simstudy.population.side_tables import read_side_table
from simstudy.readers.table import Table

BenchmarkTargets = tuple[tuple[str, tuple[tuple[str, float], ...]], ...]
"""For each indicator, each group's label and published value. They are plain tuples, so they can be fingerprinted."""


def read_benchmark_targets(
    loaded: LoadedConfig, key: str, given: Any, by: tuple[str, ...], register: Table
) -> BenchmarkTargets:
    """Read and check a file of published values to which estimates are benchmarked.

    `given` is the value of the option at `key`: a file name, or a block with `file`. The file has the columns in `by`,
    one row for each of their groups, and a column for each indicator. Either `total` or `mean` is enough for both of
    those indicators.
    """
    where = f"{loaded.source}: {key}"
    file_keys = given if isinstance(given, Mapping) else {"file": given}
    options = validate(FileConfig, file_keys, loaded.source, key, folder=loaded.folder)
    if options.file is None:
        raise loaded.error(key, "needs `file`.")
    requested = set(loaded.config.indicators) & set(SUMS)
    rates = requested - {"total", "mean"}
    needs_total_or_mean = bool(requested - rates)
    optional = ("total", "mean") if needs_total_or_mean else ()
    table = read_side_table(options, register, by, rates, where, optional=optional)
    columns = set(rates)
    if needs_total_or_mean:
        prefers_total = "total" in table and "total" in requested
        target = "mean" if "mean" in table and not prefers_total else "total"
        columns.add(target)
        if "mean" in table and "total" in table:
            register.note(f"{table.source} has both a total and a mean. The target is its '{target}'.")
        cleaning.require_columns(table, columns, where)
    if "mean" in columns and loaded.config.areas and not loaded.config.areas.population_size:
        raise loaded.error(
            key,
            "a published mean weights each area by its size, so name the column of the sizes in "
            "`areas.population_size`. If the areas' estimates are totals, call the published column `total`.",
        )
    for name in sorted(rates):
        if (faulty := (table.numbers(name) < 0) | (table.numbers(name) > 1)).any():
            raise DataError(
                f"{table.source}: a {name} lies between 0 and 1, "
                f"but the value is outside that range in {table.where(faulty, name)}. "
                "For a value in per cent, write 48.5% or 0.485."
            )
    for name in sorted(columns):
        if (faulty := ~np.isfinite(table.numbers(name))).any():
            raise DataError(f"{table.source}: '{name}' is not a finite number in {table.where(faulty, name)}.")
    cells = table.cells(by)
    if (repeated := cells.spread(cells.sizes) > 1).any():
        raise DataError(f"{table.source} must have one row for each group of `by`; see {table.where(repeated)}.")
    labels = cells.unit_labels().tolist()
    return tuple((name, tuple(zip(labels, table.numbers(name).tolist(), strict=True))) for name in sorted(columns))


def benchmark_targets_of(
    loaded: LoadedConfig, key: str, estimator: BoundEstimator, register: Table
) -> dict[str, BenchmarkTargets]:
    """Read each file of published values that the estimator's options name, and return the values by option."""
    options = estimator.options
    names = [option.name for option in options_of(estimator.method) if option.role == "figures"]
    return {
        name: read_benchmark_targets(loaded, f"{key}.{name}", options[name], options["by"], register)
        for name in names
        if options[name] is not None
    }


def check_group_options(loaded: LoadedConfig, key: str, estimator: BoundEstimator, frame: Frame) -> None:
    """Raise a ConfigError if the groups that an estimator's options define do not fit the population.

    The groups of a further random effect must lie inside the domains or contain them, and must differ from them. Groups
    of domains must not split a domain. A file of published values must have the same groups as the population.
    """
    for option in options_of(estimator.method):
        if not (value := estimator.options[option.name]):
            continue
        problem = None
        if option.role == "levels":
            cells = frame.groups(value)
            lie_inside_domains = cells.parents_in(frame.domains) is not None
            contain_domains = frame.domains.parents_in(cells) is not None
            if lie_inside_domains and contain_domains:
                problem = "its groups are the domains themselves, which already have a random effect"
            elif not (lie_inside_domains or contain_domains):
                domain = loaded.config.population.domain
                problem = f"its groups cut across the domains. For groups inside the domains, add the column '{domain}'"
        elif option.role == "domain groups":
            levels = [frame.domains]
            if set(loaded.config.indicators) - {"total", "mean"} or frame.weights is not None:
                levels.append(frame.areas)
            if any(level.parents_in(frame.groups(value)) is None for level in levels):
                problem = "some domains or areas lie in more than one of its groups"
        elif option.role == "figures":
            population_labels = frame.groups(estimator.options["by"]).labels
            file_labels = [label for label, _ in value[0][1]]
            if unmatched := sorted(set(population_labels) ^ set(file_labels)):
                shown = listing(label if label.isprintable() else repr(label) for label in unmatched)
                problem = f"the file and the population must have the same groups, but only one has {shown}"
        if problem:
            raise loaded.error(f"{key}.{option.name}", f"{problem}.")
