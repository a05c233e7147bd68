"""Published figures that an estimator is benchmarked to, and the checks of options that name groups of units."""

from pathlib import Path

import numpy as np

from simstudy.config.loader import LoadedConfig
from simstudy.config.schema import FileConfig
from simstudy.config.validation import validate
from simstudy.errors import DataError, listing
from simstudy.indicators.definitions import SUMS
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.options import options_of
from simstudy.population import preparation
from simstudy.population.frame import Frame
from simstudy.tables.reading import read_table

FigureRows = tuple[tuple[str, tuple[tuple[str, float], ...]], ...]
"""For each indicator, the groups' labels and figures. As plain values they are part of the fingerprint."""


def read_figures(loaded: LoadedConfig, key: str, file: str | Path, by: tuple[str, ...]) -> FigureRows:
    """The file has the columns of `by`, and one for each indicator; `total` and `mean` stand in for each other."""
    table = read_table(
        validate(FileConfig, {"file": file}, loaded.source, key, folder=loaded.folder), {*by, *SUMS}, "figures"
    )
    table.code_columns = set(by)
    names = set(loaded.config.indicators) & set(SUMS)
    if names & {"total", "mean"}:
        names = names - {"total", "mean"} | {"mean" if "mean" in table and "total" not in table else "total"}
    table.number_columns = names
    preparation.require(table, {*by, *names}, f"{loaded.source}: {key}")
    for name in (*by, *names):
        if (gaps := table.is_missing(name)).any():
            raise DataError(f"{table.source}: column '{name}' is missing in {table.where(gaps)}.")
    cells = table.cells(by)
    if (repeated := cells.spread(cells.sizes) > 1).any():
        raise DataError(f"{table.source} must have one row for each group of `by`; see {table.where(repeated)}.")
    labels = cells.unit_labels().tolist()
    return tuple((name, tuple(zip(labels, table.numbers(name).tolist(), strict=True))) for name in sorted(names))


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
            if set(loaded.config.indicators) - {"total", "mean"}:
                levels.append(frame.areas)
            if any(level.parents_in(frame.groups(value)) is None for level in levels):
                problem = "some domains or areas lie in more than one of its groups"
        elif option.role == "figures":
            known = frame.groups(estimator.options["by"]).labels
            given = [label for label, _ in value[0][1]]
            if len(unmatched := np.setxor1d(known, given)):
                problem = (
                    f"the file and the population must have the same groups, and only one has {listing(unmatched)}"
                )
        if problem:
            raise loaded.error(f"{key}.{option.name}", f"{problem}.")
