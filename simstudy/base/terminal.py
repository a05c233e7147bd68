"""Notes and progress, on stderr."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

from simstudy.base.notes import Note

_SECONDS_BETWEEN_LINES = 10
"""A log gets a line of progress no more often than this, so that a long run does not flood it."""
_LARGEST_COUNT = 100
"""A duration moves on to the next unit at so many seconds or minutes, which keeps it short to read."""


def say(message: str | Note) -> None:
    print(message, file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    if seconds < 1:
        return f"{1000 * seconds:.0f} ms"
    if seconds < _LARGEST_COUNT:
        return f"{seconds:.0f} s"
    if seconds < 60 * _LARGEST_COUNT:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


@contextmanager
def progress(label: str, count: int, work: float) -> Iterator[Callable[[int, float], None]]:
    """Yields advance(items, their share of `work`). A terminal gets a bar, and a log a line now and then."""
    console = Console(stderr=True)
    started = time.monotonic()
    columns = [TextColumn("{task.description}", markup=False), BarColumn(), TimeRemainingColumn(), TextColumn("left")]
    bar = Progress(*columns, console=console, transient=True, disable=not (console.is_terminal or console.is_jupyter))
    task = bar.add_task(f"{label} 0/{count:,}", total=work)
    items = 0
    worked = 0.0
    last_line = started - _SECONDS_BETWEEN_LINES / 2  # so that the first line comes sooner

    def advance(more_items: int, more_work: float) -> None:
        nonlocal items, worked, last_line
        items += more_items
        worked += more_work
        now = time.monotonic()
        bar.update(task, completed=worked, description=f"{label} {items:,}/{count:,}")
        if bar.disable and 1 < items < count and now - last_line >= _SECONDS_BETWEEN_LINES:
            say(f"{label} {items:,}/{count:,}, about {duration((now - started) * (work - worked) / worked)} left")
            last_line = now

    with bar:
        yield advance
    say(f"{label} {count:,}/{count:,} in {duration(time.monotonic() - started)}")
