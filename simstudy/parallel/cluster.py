"""Running tasks on a Dask cluster, whose workers may join or leave during a run."""

import itertools
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from simstudy.base.child_processes import stop_child_processes
from simstudy.base.extras import require
from simstudy.base.terminal import say
from simstudy.errors import InputError, RunError
from simstudy.parallel.workers import WORKER_DIED, Parcel, Workers

T = TypeVar("T")
_MAX_SECONDS_WITHOUT_WORKERS = 600
_POLL_SECONDS = 0.5


@dataclass(frozen=True)
class ClusterWorkers(Workers):
    """The workers of a Dask cluster. `count` is the number of threads that the cluster had at the start, at least 2."""

    distributed: Any
    """The module `distributed`, which is an optional dependency."""
    client: Any
    shared: Parcel
    """The data that many tasks take as an argument, and that each worker receives only once."""
    shared_future: Any
    """The Dask future whose result is `shared`. The scheduler can compute it again, so it outlives every worker."""

    def map(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]], ordered: bool = False) -> Iterator[T]:
        """Call `function` on the cluster with each tuple of arguments in `calls`, and yield the results.

        Results come as they finish, unless `ordered` is set. Two tasks for each thread are submitted at a time, so that
        a new worker finds work and results do not pile up.
        """
        calls = iter(calls)
        pending: list[Any] = []
        threads = 1
        next_poll = last_seen = time.monotonic()
        try:
            while True:
                if (now := time.monotonic()) >= next_poll:
                    had_workers = threads > 0
                    threads = sum(self.client.nthreads().values())
                    next_poll = now + _POLL_SECONDS
                    if threads:
                        last_seen = now
                    if had_workers and not threads:
                        say(
                            f"The cluster has no workers. Waiting {_MAX_SECONDS_WITHOUT_WORKERS // 60} minutes for one."
                        )
                    if now - last_seen > _MAX_SECONDS_WITHOUT_WORKERS:
                        raise RunError(WORKER_DIED)
                free_slots = max(2 * max(threads, 1) - len(pending), 0)
                for arguments in itertools.islice(calls, free_slots):
                    arguments = tuple(
                        self.shared_future if argument is self.shared else argument for argument in arguments
                    )
                    pending.append(self.client.submit(function, *arguments, pure=False))
                if not pending:
                    return
                candidates = pending[:1] if ordered else list(pending)
                with suppress(TimeoutError):
                    self.distributed.wait(candidates, _POLL_SECONDS, return_when="FIRST_COMPLETED")
                for future in (future for future in candidates if future.done()):
                    try:
                        result = future.result(timeout=15)
                    except TimeoutError:  # the worker that held the result died, and another will compute it again
                        continue
                    pending.remove(future)
                    yield result
        except Exception as error:
            if not (isinstance(error, CancelledError | OSError) or type(error).__module__.startswith("distributed")):
                raise
            raise RunError(WORKER_DIED) from error


@contextmanager
def cluster_workers(address: str, shared: Parcel) -> Iterator[Workers]:
    """Connect to the Dask scheduler at `address`, and provide its workers for the `with` block.

    `shared` is sent to each worker only once, however many tasks take it as an argument.
    """
    distributed = require("distributed", "cluster", "--scheduler")
    with ExitStack() as stack:
        try:
            client = stack.enter_context(distributed.Client(address, timeout=15))
            client.wait_for_workers(1, timeout=_MAX_SECONDS_WITHOUT_WORKERS)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler with workers answers at {address}: {error}") from error
        with warnings.catch_warnings():
            # Dask advises scattering large data, but what is scattered dies with its workers.
            warnings.filterwarnings("ignore", "Sending large graph")
            shared_future = client.submit(_deliver, shared, pure=False)
        try:
            yield ClusterWorkers(max(2, sum(client.nthreads().values())), distributed, client, shared, shared_future)
        finally:
            with suppress(Exception):  # if the cluster is gone, so are its child processes
                client.run(stop_child_processes, on_error="ignore")


def _deliver(parcel: Parcel) -> Parcel:
    """Return the parcel unchanged. Running this as a task puts the parcel on the cluster."""
    return parcel
