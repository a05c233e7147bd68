"""Giving each column one spelling, so that the letter case of headers and flags changes none of the choices.

A study finds a column whatever its letter case in the header, but the config must spell it in one way throughout. So
`init` settles on one spelling as it reads the files, and its other modules can compare names exactly. Two columns of
one file whose names differ only in letter case stay apart.
"""

from collections.abc import Collection
from dataclasses import replace

from simstudy.commands.init.options import NONE, InitOptions
from simstudy.readers.header import normalised_name
from simstudy.readers.table import Table


def matching_column(name: str, columns: Collection[str]) -> str:
    """Return the only one of `columns` that differs from `name` just in letter case, or else `name` itself."""
    if name in columns:
        return name
    matches = [column for column in columns if normalised_name(column) == normalised_name(name)]
    return matches[0] if len(matches) == 1 else name


def respell_columns(table: Table, spellings: Collection[str], fixed: Collection[str] = ()) -> None:
    """Rename the columns of a newly read table to the `spellings` from which they differ only in letter case.

    A column keeps its name if that is in `fixed`, or is itself one of the `spellings`.
    """
    new_names: dict[str, str] = {}
    for spelling in sorted(spellings):
        column = matching_column(spelling, table.columns)
        if column not in spellings and column not in fixed:
            new_names.setdefault(column, spelling)
    table.columns = {new_names.get(name, name): column for name, column in table.columns.items()}
    table.quantities = {new_names.get(name, name) for name in table.quantities}
    table.origin = replace(table.origin, repeated={new_names.get(name, name) for name in table.origin.repeated})


def respell_options(options: InitOptions, register: Table, observed: Table) -> InitOptions:
    """Return the options with every column name spelt as in the tables. `observed` is the table with the response."""

    def respell(name: str | None, table: Table) -> str | None:
        return name if name is None or name == NONE else matching_column(name, table.columns)

    all_columns = register.columns | observed.columns
    return replace(
        options,
        response=matching_column(options.response, observed.columns),
        other_responses=tuple(matching_column(name, observed.columns) for name in options.other_responses),
        domain=matching_column(options.domain, register.columns),
        auxiliary=respell(options.auxiliary, register),
        size=respell(options.size, register),
        id=respell(options.id, register),
        weights=respell(options.weights, observed),
        strata=options.strata and tuple(matching_column(name, all_columns) for name in options.strata),
    )
