"""Reading the additional tables that a config names, such as an allocation or benchmark totals."""

from collections.abc import Collection

from simstudy.config.schema import FileConfig
from simstudy.errors import DataError
from simstudy.population import cleaning
from simstudy.population.missing_value_codes import note_sentinels
from simstudy.readers.formats import read_table
from simstudy.readers.table import Table


def read_side_table(
    options: FileConfig,
    register: Table,
    codes: Collection[str],
    numbers: Collection[str],
    where: str,
    optional: Collection[str] = (),
) -> Table:
    """Read an additional table by the same rules as the population, and match its codes to the register's.

    The columns `codes` and `numbers` must exist and be complete. The numeric columns in `optional` may be absent, but
    must be complete if present. `where` gives the config's file and key, for messages. Any notes are added to the
    register's.
    """
    table = read_table(options, {*codes, *numbers, *optional}, where.rpartition(".")[2])
    present = {*numbers, *(name for name in optional if name in table)}
    table.code_columns = set(codes)
    table.number_columns = table.quantities = present
    cleaning.require_columns(table, {*codes, *numbers}, where)
    cleaning.match_labels(table, register, set(codes))
    totals_row = cleaning.find_totals_row(table, options, {*codes, *present})
    # One stratum may be as large as all the others together, so a row with the population's codes is not a total.
    if totals_row and not _has_register_codes(table, register, codes, totals_row[0]):
        cleaning.refuse_totals_row(table, totals_row)
    for name in (*codes, *sorted(present)):
        if (is_missing := table.is_missing(name)).any():
            raise DataError(f"{table.source}: column '{name}' is missing in {table.where(is_missing)}.")
    for name in sorted(present):
        note_sentinels(table, name)
    for note in table.notes:
        register.notes.add(note)
    return table


def _has_register_codes(table: Table, register: Table, codes: Collection[str], row: int) -> bool:
    """Whether the codes in the file's row number `row` all occur in the register, in the columns that it shares."""
    return all(
        name not in register or table.text(name)[table.rows == row][0] in register.codes(name).labels for name in codes
    )
