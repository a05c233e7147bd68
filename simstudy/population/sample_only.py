"""The columns of `population.sample_only`, which estimators get for the sampled units alone."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from simstudy.base.arrays import Array, Groups
from simstudy.config.loader import LoadedConfig
from simstudy.population import cleaning
from simstudy.population.factors import factors_of, find_codes_among_numbers
from simstudy.population.frame import Frame
from simstudy.population.hidden_columns import with_descendants
from simstudy.population.required_columns import Needs
from simstudy.readers.table import Table


def sample_only_names(loaded: LoadedConfig) -> set[str]:
    """Return the columns of `population.sample_only` and all that are derived from them, except the responses."""
    names = set(loaded.config.population.sample_only or ())
    family = with_descendants(names, cleaning.parse_derive(loaded)) if names else names
    return family - set(loaded.config.responses.values())


def read_columns(table: Table, needs: Needs, names: Collection[str]) -> dict[str, Array | Groups]:
    """Return those of the named columns that the table has, each as numbers or else as codes."""
    present = [name for name in sorted(names) if name in table]
    find_codes_among_numbers(table, needs, present)
    numbers = {name: None if name in needs.as_codes else table.numbers_if_clean(name) for name in present}
    return {name: table.codes(name) if values is None else values for name, values in numbers.items()}


def withhold(frame: Frame, names: Collection[str]) -> Frame:
    """Return the frame without the values of the named columns."""
    return replace(
        frame,
        numbers={name: values for name, values in frame.numbers.items() if name not in names},
        codes={name: groups for name, groups in frame.codes.items() if name not in names},
        components=frame.components.difference(names),
    )


def announce(frame: Frame, table: Table, needs: Needs, columns: Mapping[str, Array | Groups]) -> Frame:
    """Return the frame with the names and levels of the `columns` that the sample has. They were read from `table`."""
    codes = {name: values for name, values in columns.items() if isinstance(values, Groups)}
    labels = {name: codes[name].labels if name in codes else None for name in columns}
    factors = factors_of(table, needs, codes, (), domain="")
    return replace(frame, sample_only=frame.sample_only | labels, factors=frame.factors | factors)
