"""Tables for the terminal."""

import shutil

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from simstudy.report.output.formats import columns_of
from simstudy.report.parts import Table

_PIPE_WIDTH = 200
"""The line width used when the output is not a terminal. It is wide enough that no cell is wrapped."""


def show(table: Table) -> None:
    """Print a table on the terminal, under its caption."""
    columns = columns_of(table)
    grid = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for column in columns:
        grid.add_column(Text(column.heading), justify="right" if column.is_number else "left", overflow="fold")
    for row in zip(*(column.texts for column in columns), strict=True):
        grid.add_row(*map(Text, row))
    print(f"\n{table.caption}")
    width = shutil.get_terminal_size((_PIPE_WIDTH, 0)).columns
    Console(width=width, highlight=False).print(grid)
