"""Where tasks run: in this process, in local workers, or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle
import joblib
import psutil

from simstudy.base.memory import import_for_good, keep_freed_memory
from simstudy.base.user_code import by_value, is_ours, state_of_users_files
from simstudy.errors import InputError, RunError

T = TypeVar("T")
_known: dict[str, tuple[object, ...]] = {}
_generation = 0
WORKER_DIED = (
    "A worker died, perhaps for lack of memory or in a plugin. "
    "Finished replicates are stored, and the same command resumes."
)


@dataclass(frozen=True)
class Workers:
    count: int

    def map(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]], ordered: bool = False) -> Iterator[T]:
        """Results as they finish. Large arrays among the arguments reach local workers as shared memory."""
        if self.count == 1:
            yield from (function(*arguments) for arguments in calls)
            return
        parallel = joblib.Parallel(batch_size=1, return_as="generator" if ordered else "generator_unordered")
        results = parallel(joblib.delayed(function)(*arguments) for arguments in calls)
        try:
            for result in results:  # noqa: UP028 - closed below, where joblib's warning can be silenced
                yield result
        except (BrokenExecutor, CancelledError) as error:
            raise RunError(WORKER_DIED) from error
        finally:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*tasks.*", UserWarning)
                results.close()


class _Forks(Workers):
    """Copies of this process, which need import nothing. Their results are always in order."""

    def map(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]], ordered: bool = False) -> Iterator[T]:
        calls = list(calls)
        if min(self.count, len(calls)) <= 1:
            yield from Workers(1).map(function, calls)
            return
        context = multiprocessing.get_context("fork")
        pool = ProcessPoolExecutor(min(self.count, len(calls)), context, _start_worker, (os.getpid(), 0))
        try:
            with warnings.catch_warnings():  # of this process's threads, which are idle and which no copy needs
                warnings.filterwarnings("ignore", ".*multi-threaded.*", DeprecationWarning)
                futures = [pool.submit(function, *arguments) for arguments in calls]
            yield from (future.result() for future in futures)
        except BrokenExecutor as error:
            raise RunError(WORKER_DIED) from error
        finally:
            with _uninterrupted():  # a pool whose shutdown is cut short never lets this process end
                pool.shutdown(cancel_futures=True)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def worker_count(jobs: int | None) -> int:
    """None means every core; a negative number counts back from there, as in joblib."""
    if jobs == 0:
        raise InputError("jobs must be at least 1, or -1 for every core.")
    cores = int(joblib.cpu_count())
    return cores if jobs is None else jobs if jobs > 0 else max(cores + 1 + jobs, 1)


@contextmanager
def local_workers(count: int, early: Sequence[str] = ()) -> Iterator[Workers]:
    """With `early`, they start at once and import those modules, while this process goes on with its own imports."""
    with joblib.parallel_config(
        "loky",
        n_jobs=count,
        inner_max_num_threads=1,
        max_nbytes="200K",
        initializer=_start_worker,
        initargs=(os.getpid(), _surroundings()),
    ):
        calls = [joblib.delayed(import_for_good)(*early)] * count
        starting = joblib.Parallel(batch_size=1, return_as="generator")(calls) if early and count > 1 else ()
        try:
            yield Workers(count)
        finally:
            with suppress(BrokenExecutor, CancelledError):
                list(starting)


@contextmanager
def drawing_workers(count: int) -> Iterator[Workers]:
    """For the command line's figures, which take less time than starting new processes. Only Linux forks safely."""
    with local_workers(count) as workers:
        yield _Forks(count) if sys.platform == "linux" else workers


def _surroundings() -> int:
    """joblib keeps its workers while their arguments stay the same. This one changes when they are out of date.

    Importing a module adds to what is known, and is no change.
    """
    global _generation
    now: dict[str, tuple[object, ...]] = {"folder": (Path.cwd(),), "path": tuple(sys.path)}
    now |= {item[0]: item[1:] for item in state_of_users_files()}
    if any(_known.get(key, value) != value for key, value in now.items()):
        _generation += 1
    _known.update(now)
    return _generation


class Parcel:
    """Carries its content with the code of these functions' modules, which a remote worker may lack."""

    def __init__(self, content: object, functions: Iterable[Callable[..., Any]]) -> None:
        names = {function.__module__ for function in functions if not is_ours(function)}
        modules = {module for name in names if (module := sys.modules.get(name))}
        self._bytes = by_value(content, modules)

    @cached_property
    def content(self) -> Any:
        return cloudpickle.loads(self._bytes)

    def __getstate__(self) -> dict[str, bytes]:
        return {"_bytes": self._bytes}


def _start_worker(parent: int, surroundings: int) -> None:
    """Leave Ctrl-C to the parent, and exit if the parent is killed without a chance to stop its workers."""

    def watch() -> None:
        while os.getppid() == first_parent and psutil.pid_exists(parent):
            time.sleep(0.5)
        os._exit(1)

    first_parent = os.getppid()
    keep_freed_memory()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
