"""Printing of messages and progress to standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

from simstudy.base.notes import Note

_SECONDS_BETWEEN_LINES = 10
"""The minimum time between two lines of progress in a log, so that a long run does not flood it."""
_NEXT_UNIT_AT = 100
"""The number of seconds or minutes from which a duration is shown in the next larger unit, to keep it short."""


def say(message: str | Note) -> None:
    """Print a message to standard error at once."""
    print(message, file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    """Format a duration in a convenient unit, such as "250 ms", "12 min" or "2.5 h"."""
    if seconds < 1:
        return f"{1000 * seconds:.0f} ms"
    if seconds < _NEXT_UNIT_AT:
        return f"{seconds:.0f} s"
    if seconds < 60 * _NEXT_UNIT_AT:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


@contextmanager
def progress(label: str, count: int, work: float) -> Iterator[Callable[[int, float], None]]:
    """Show the progress of `count` items: as a bar in a terminal, or as an occasional line in a log.

    `work` is the total amount of work, in any unit, from which the remaining time is estimated. The `with` block gets a
    function to call with the number of items just finished and their amount of work.
    """
    console = Console(stderr=True)
    started = time.monotonic()
    columns = [TextColumn("{task.description}", markup=False), BarColumn(), TimeRemainingColumn(), TextColumn("left")]
    bar = Progress(*columns, console=console, transient=True, disable=not (console.is_terminal or console.is_jupyter))
    task = bar.add_task(f"{label} 0/{count:,}", total=work)
    items_done = 0
    work_done = 0.0
    last_line = started - _SECONDS_BETWEEN_LINES / 2  # so that the first line comes sooner

    def advance(more_items: int, more_work: float) -> None:
        nonlocal items_done, work_done, last_line
        items_done += more_items
        work_done += more_work
        now = time.monotonic()
        bar.update(task, completed=work_done, description=f"{label} {items_done:,}/{count:,}")
        if bar.disable and 1 < items_done < count and now - last_line >= _SECONDS_BETWEEN_LINES:
            seconds_left = (now - started) * (work - work_done) / work_done
            say(f"{label} {items_done:,}/{count:,}, about {duration(seconds_left)} left")
            last_line = now

    with bar:
        yield advance
    say(f"{label} {count:,}/{count:,} in {duration(time.monotonic() - started)}")
