"""Running tasks in this process or in local worker processes, and packing the data that is sent to workers."""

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

from simstudy.base.memory import import_and_freeze, keep_freed_memory
from simstudy.base.user_code import is_built_in, pickle_with_code, user_file_stamps
from simstudy.errors import InputError, RunError

T = TypeVar("T")
_last_environment: dict[str, tuple[object, ...]] = {}
_environment_changes = 0
WORKER_DIED = (
    "A worker died, perhaps for lack of memory or in a plugin. "
    "Finished replicates are stored, and the same command resumes."
)


@dataclass(frozen=True)
class Workers:
    """A pool of `count` local worker processes. With a count of 1, tasks run in this process."""

    count: int

    def map(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]], ordered: bool = False) -> Iterator[T]:
        """Call `function` with each tuple of arguments in `calls`, and yield the results.

        Results come as they finish, unless `ordered` is set. Large arrays among the arguments reach local workers as
        shared memory.
        """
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


class _ForkedWorkers(Workers):
    """Workers that are forked from this process, and so have nothing to import. Their results always come in order."""

    def map(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]], ordered: bool = False) -> Iterator[T]:
        calls = list(calls)
        if min(self.count, len(calls)) <= 1:
            yield from Workers(1).map(function, calls)
            return
        context = multiprocessing.get_context("fork")
        pool = ProcessPoolExecutor(min(self.count, len(calls)), context, _start_worker, (os.getpid(), 0))
        try:
            with warnings.catch_warnings():  # forking is safe here: the other threads are idle, and no fork needs them
                warnings.filterwarnings("ignore", ".*multi-threaded.*", DeprecationWarning)
                futures = [pool.submit(function, *arguments) for arguments in calls]
            yield from (future.result() for future in futures)
        except BrokenExecutor as error:
            raise RunError(WORKER_DIED) from error
        finally:
            with _ignoring_interrupts():  # a pool whose shutdown is cut short never lets this process end
                pool.shutdown(cancel_futures=True)


@contextmanager
def _ignoring_interrupts() -> Iterator[None]:
    """Ignore Ctrl-C and termination signals inside the `with` block."""
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def worker_count(jobs: int | None) -> int:
    """Return the number of workers that the option `jobs` asks for.

    None means one for each core. A negative number counts back from there, as in joblib: -1 is every core, and -2 is
    all but one.
    """
    if jobs == 0:
        raise InputError("jobs must be at least 1, or -1 for every core.")
    cores = int(joblib.cpu_count())
    if jobs is None:
        return cores
    return jobs if jobs > 0 else max(cores + 1 + jobs, 1)


@contextmanager
def local_workers(count: int, preload: Sequence[str] = ()) -> Iterator[Workers]:
    """Provide `count` local worker processes for the `with` block.

    If `preload` names modules, the workers start at once and import them, while this process continues with its
    imports.
    """
    with joblib.parallel_config(
        "loky",
        n_jobs=count,
        inner_max_num_threads=1,
        max_nbytes="200K",
        initializer=_start_worker,
        initargs=(os.getpid(), _environment_version()),
    ):
        calls = [joblib.delayed(import_and_freeze)(*preload)] * count
        starting = joblib.Parallel(batch_size=1, return_as="generator")(calls) if preload and count > 1 else ()
        try:
            yield Workers(count)
        finally:
            with suppress(BrokenExecutor, CancelledError):
                list(starting)


@contextmanager
def plotting_workers(count: int) -> Iterator[Workers]:
    """Provide the workers with which the command line draws a report's figures.

    Drawing takes less time than starting new processes, so on Linux the workers are forked. Other systems cannot fork
    safely, and get ordinary local workers.
    """
    with local_workers(count) as workers:
        yield _ForkedWorkers(count) if sys.platform == "linux" else workers


def _environment_version() -> int:
    """Return a number that increases when the working folder, the import path or a user's module file has changed.

    joblib reuses its workers as long as their start-up arguments stay the same. Passing this number makes it replace
    workers that are out of date. Importing a further module does not count as a change.
    """
    global _environment_changes
    environment: dict[str, tuple[object, ...]] = {"folder": (Path.cwd(),), "path": tuple(sys.path)}
    environment |= {path: (modified, size) for path, modified, size in user_file_stamps()}
    if any(_last_environment.get(key, value) != value for key, value in environment.items()):
        _environment_changes += 1
    _last_environment.update(environment)
    return _environment_changes


class Parcel:
    """An object that is pickled for sending to workers, together with the code of the plugins that it uses.

    The modules of `functions` are included in the pickle, because a remote worker may not have them.
    """

    def __init__(self, content: object, functions: Iterable[Callable[..., Any]]) -> None:
        names = {function.__module__ for function in functions if not is_built_in(function)}
        modules = {module for name in names if (module := sys.modules.get(name))}
        self._bytes = pickle_with_code(content, modules)

    @cached_property
    def content(self) -> Any:
        """The object that was packed. It is unpickled on first use."""
        return cloudpickle.loads(self._bytes)

    def __getstate__(self) -> dict[str, bytes]:
        return {"_bytes": self._bytes}


def _start_worker(parent_pid: int, environment_version: int) -> None:
    """Set up a new worker process: it leaves Ctrl-C to its parent, and exits if the parent is killed.

    `environment_version` is not read. It is an argument so that joblib starts new workers when it changes.
    """

    def exit_when_orphaned() -> None:
        while os.getppid() == first_parent_pid and psutil.pid_exists(parent_pid):
            time.sleep(0.5)
        os._exit(1)

    first_parent_pid = os.getppid()
    keep_freed_memory()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_when_orphaned, daemon=True).start()
