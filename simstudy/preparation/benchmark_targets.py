"""Published figures that an estimator is benchmarked to, and the checks of options that name groups of units."""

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

FigureRows = tuple[tuple[str, tuple[tuple[str, float], ...]], ...]
"""For each indicator, the groups' labels and figures. As plain values they are part of the fingerprint."""


def read_figures(loaded: LoadedConfig, key: str, given: Any, by: tuple[str, ...], register: Table) -> FigureRows:
    """The table has the columns of `by`, and one for each indicator; `total` and `mean` stand in for each other."""
    where = f"{loaded.source}: {key}"
    keys = given if isinstance(given, Mapping) else {"file": given}
    options = validate(FileConfig, keys, loaded.source, key, folder=loaded.folder)
    if options.file is None:
        raise loaded.error(key, "needs `file`.")
    asked = set(loaded.config.indicators) & set(SUMS)
    rates = asked - {"total", "mean"}
    table = read_side_table(options, register, by, rates, where, optional=("total", "mean") if asked - rates else ())
    names = set(rates)
    if asked - rates:
        names.add("mean" if "mean" in table and not ("total" in table and "total" in asked) else "total")
        if "mean" in table and "total" in table:
            register.note(f"{table.source} has both a total and a mean. The target is its '{min(names - rates)}'.")
        cleaning.require_columns(table, names, where)
    if "mean" in names and loaded.config.areas and not loaded.config.areas.population_size:
        raise loaded.error(
            key,
            "a published mean counts each area by its size, so name the column of the sizes in "
            "`areas.population_size`. If the areas' estimates are totals, call the published column `total`.",
        )
    for name in sorted(rates):
        if (faulty := (table.numbers(name) < 0) | (table.numbers(name) > 1)).any():
            raise DataError(
                f"{table.source}: a {name} lies between 0 and 1, "
                f"but this one is not so in {table.where(faulty, name)}. "
                "For a figure in per cent, write 48.5% or 0.485."
            )
    for name in sorted(names):
        if (faulty := ~np.isfinite(table.numbers(name))).any():
            raise DataError(f"{table.source}: '{name}' is no finite number in {table.where(faulty, name)}.")
    cells = table.cells(by)
    if (repeated := cells.spread(cells.sizes) > 1).any():
        raise DataError(f"{table.source} must have one row for each group of `by`; see {table.where(repeated)}.")
    labels = cells.unit_labels().tolist()
    return tuple((name, tuple(zip(labels, table.numbers(name).tolist(), strict=True))) for name in sorted(names))


def figures_for(loaded: LoadedConfig, key: str, estimator: BoundEstimator, register: Table) -> dict[str, FigureRows]:
    """The rows of each table that the estimator's options name."""
    options = estimator.options
    names = [item.name for item in options_of(estimator.method) if item.role == "figures"]
    return {
        name: read_figures(loaded, f"{key}.{name}", options[name], options["by"], register)
        for name in names
        if options[name] is not None
    }


def check_groups(loaded: LoadedConfig, key: str, estimator: BoundEstimator, frame: Frame) -> None:
    for option in options_of(estimator.method):
        if not (value := estimator.options[option.name]):
            continue
        problem = None
        if option.role == "levels":
            cells = frame.groups(value)
            is_inside = cells.parents_in(frame.domains) is not None
            is_around = frame.domains.parents_in(cells) is not None
            if is_inside and is_around:
                problem = "its cells are the domains themselves"
            elif not (is_inside or is_around):
                problem = (
                    f"its cells cut across the domains. For cells inside them, add '{loaded.config.population.domain}'"
                )
        elif option.role == "domain groups":
            levels = [frame.domains]
            if set(loaded.config.indicators) - {"total", "mean"} or frame.weights is not None:
                levels.append(frame.areas)
            if any(level.parents_in(frame.groups(value)) is None for level in levels):
                problem = "some domains or areas lie in more than one of its groups"
        elif option.role == "figures":
            known = frame.groups(estimator.options["by"]).labels
            given = [label for label, _ in value[0][1]]
            if unmatched := sorted(set(known) ^ set(given)):
                shown = listing(label if label.isprintable() else repr(label) for label in unmatched)
                problem = f"the file and the population must have the same groups, and only one has {shown}"
        if problem:
            raise loaded.error(f"{key}.{option.name}", f"{problem}.")
