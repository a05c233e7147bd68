"""Notes and progress, on stderr."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

from simstudy.base.notes import Note

_SECONDS_BETWEEN_LINES = 10


def say(message: str | Note) -> None:
    print(message, file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    if seconds < 1:
        return f"{1000 * seconds:.0f} ms"
    return (
        f"{seconds:.0f} s"
        if seconds < 100
        else f"{seconds / 60:.0f} min"
        if seconds < 6000
        else f"{seconds / 3600:.1f} h"
    )


@contextmanager
def progress(label: str, count: int, work: float) -> Iterator[Callable[[int, float], None]]:
    """Yields advance(items, their share of `work`). A terminal gets a bar, and a log a line now and then."""
    console, started = Console(stderr=True), time.monotonic()
    columns = [TextColumn("{task.description}", markup=False), BarColumn(), TimeRemainingColumn(), TextColumn("left")]
    bar = Progress(*columns, console=console, transient=True, disable=not (console.is_terminal or console.is_jupyter))
    task, items, worked, last_line = (
        bar.add_task(f"{label} 0/{count:,}", total=work),
        0,
        0.0,
        started - _SECONDS_BETWEEN_LINES / 2,
    )

    def advance(more_items: int, more_work: float) -> None:
        nonlocal items, worked, last_line
        items, worked, now = items + more_items, worked + more_work, time.monotonic()
        bar.update(task, completed=worked, description=f"{label} {items:,}/{count:,}")
        if bar.disable and 1 < items < count and now - last_line >= _SECONDS_BETWEEN_LINES:
            say(f"{label} {items:,}/{count:,}, about {duration((now - started) * (work - worked) / worked)} left")
            last_line = now

    with bar:
        yield advance
    say(f"{label} {count:,}/{count:,} in {duration(time.monotonic() - started)}")
