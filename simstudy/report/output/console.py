"""Tables, and the answer of a study, for the terminal."""

import shutil
import textwrap
from dataclasses import replace

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from simstudy.report.findings.notices import SYNTHETIC_REMARK
from simstudy.report.output.formats import columns_of, for_page
from simstudy.report.parts import Answer, Table

_PIPE_WIDTH = 200
"""The line width used when the output is not a terminal. It is wide enough that no cell is wrapped."""
_ANSWER_WIDTH = 100
_ANSWER_LINES = 26
"""An answer leaves out findings that are not essential, so that with its table it takes at most this many lines."""
_ANSWER_ROWS = 8


def show_answer(answer: Answer, remark: str) -> None:
    """Print the findings of an answer, and then the first rows of its table with `remark` in the caption."""
    width = min(shutil.get_terminal_size((_ANSWER_WIDTH, 0)).columns, _ANSWER_WIDTH)
    table = answer.table and for_page(answer.table)
    table_lines = 0
    if table:
        caption = table.caption
        if len(table.data) > _ANSWER_ROWS:
            caption += f" The report has all {len(table.data):,} rows."
        remark = remark.replace(SYNTHETIC_REMARK, "The population is synthetic.")
        caption = textwrap.fill(f"{caption} {remark}".strip(), width)
        table = replace(table, caption=caption, data=table.data.head(_ANSWER_ROWS))
        table_lines = caption.count("\n") + 4 + len(table.data)
    wrapped = [textwrap.wrap(str(finding), width, break_on_hyphens=False) for finding in answer.findings]
    room = _ANSWER_LINES - table_lines
    room -= sum(len(lines) for finding, lines in zip(answer.findings, wrapped, strict=True) if finding.is_essential)
    print()
    for finding, lines in zip(answer.findings, wrapped, strict=True):
        if not finding.is_essential:
            room -= len(lines)
        if finding.is_essential or room >= 0:
            print(*lines, sep="\n")
    if table:
        show(table, width)


def show(table: Table, width: int | None = None) -> None:
    """Print a table on the terminal, under its caption."""
    columns = columns_of(table)
    grid = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for column in columns:
        grid.add_column(Text(column.heading), justify="right" if column.is_number else "left", overflow="fold")
    for row in zip(*(column.texts for column in columns), strict=True):
        grid.add_row(*map(Text, row))
    print(f"\n{table.caption}")
    width = width or shutil.get_terminal_size((_PIPE_WIDTH, 0)).columns
    console = Console(width=width, highlight=False)
    with console.capture() as captured:
        console.print(grid)
    print(*(line.rstrip() for line in captured.get().splitlines()), sep="\n")
