"""Timing, memory, and the rows of the result."""

import contextlib
import io
import os
import statistics
import subprocess
import sys
import tarfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

from simstudy.config.loader import load_config
from simstudy.preparation.prepare import prepare_study


@dataclass(frozen=True)
class Row:
    what: str
    value: float
    at_most: float | None = None
    at_least: float | None = None
    detail: str = ""

    def __str__(self):
        if self.at_most is None and self.at_least is None:
            target = ""
        elif self.at_most is not None:
            target = f"at most {self.at_most:g}: {'met' if self.value <= self.at_most else 'MISSED'}"
        else:
            target = f"at least {self.at_least:g}: {'met' if self.value >= self.at_least else 'MISSED'}"
        return f"{self.what:<62}{self.value:>9.2f}   {target:<22}{self.detail}"


def build_study(config, **settings):
    return prepare_study(
        load_config(config, {key.replace("__", "."): value for key, value in settings.items()}), quietly=True
    )


def median_seconds(function, times):
    function()
    seconds = []
    for _ in range(times):
        started = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds)


def require_agreement(what, ours, theirs, tolerance):
    if not abs(ours / theirs - 1) <= tolerance:
        raise SystemExit(f"{what} disagrees, so the times cannot be compared: {ours} here, {theirs} there.")


@dataclass(frozen=True)
class Usage:
    seconds: float
    total_mb: float
    """The peak over all processes together, with shared pages counted once."""
    worker_mb: float
    """The peak resident size of any one worker."""


def whole_process(*arguments, watch_memory=True, environment=None):
    """Run `simstudy` with these arguments, start-up and all."""
    started, total, worker = time.perf_counter(), 0, 0
    command = [sys.executable, "-P", "-m", "simstudy", *map(str, arguments)]
    process = psutil.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    while watch_memory and process.poll() is None:
        with contextlib.suppress(psutil.Error):
            sizes = [member.memory_full_info() for member in [process, *process.children(recursive=True)]]
            total = max(total, sum(getattr(size, "pss", size.rss) for size in sizes))
            worker = max([worker, *(size.rss for size in sizes[1:])])
        time.sleep(0.25)
    stderr = process.communicate()[1]
    if process.returncode:
        raise SystemExit(stderr)
    return Usage(time.perf_counter() - started, total / 1e6, worker / 1e6)


RELEASED = "012be71"


def released(scratch):
    """An environment in which Python runs the last release, whose files come from git."""
    if not (folder := scratch / "released").exists():
        archive = subprocess.check_output(["git", "archive", RELEASED], cwd=Path(__file__).parent.parent)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return os.environ | {"PYTHONPATH": str(folder)}


def alternating(measure, scratch, rounds):
    """The median of `measure(environment)` now and in the last release, taken in turns."""
    environments = [dict(os.environ), released(scratch)]
    figures = [[measure(environment) for environment in environments] for _ in range(rounds)]
    return tuple(map(statistics.median, zip(*figures, strict=True)))
