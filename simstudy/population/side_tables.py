"""The further tables that a config names, read as the population is, and matched to it."""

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
    """The columns must be complete; of the `optional` numbers, those that are there. Notes go to the register's.

    `where` is the config's file and key, for messages.
    """
    table = read_table(options, {*codes, *numbers, *optional}, where.rpartition(".")[2])
    present = {*numbers, *(name for name in optional if name in table)}
    table.code_columns = set(codes)
    table.number_columns = table.quantities = present
    cleaning.require(table, {*codes, *numbers}, where)
    cleaning.match_labels(table, register, set(codes))
    suspect = cleaning.find_totals_row(table, options, {*codes, *present})
    # One stratum may well be as large as the others together. A total is no group of the population.
    if suspect and not _is_known(table, register, codes, suspect[0]):
        cleaning.refuse_totals_row(table, suspect)
    for name in (*codes, *sorted(present)):
        if (gaps := table.is_missing(name)).any():
            raise DataError(f"{table.source}: column '{name}' is missing in {table.where(gaps)}.")
    for name in sorted(present):
        note_sentinels(table, name)
    for note in table.notes:
        register.notes.add(note)
    return table


def _is_known(table: Table, register: Table, codes: Collection[str], row: int) -> bool:
    return all(
        name not in register or table.text(name)[table.rows == row][0] in register.codes(name).labels for name in codes
    )
