"""A Dask cluster, whose workers may come and go."""

import itertools
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from simstudy.base.child_processes import stop_own_companions
from simstudy.base.extras import require
from simstudy.base.terminal import say
from simstudy.errors import InputError, RunError
from simstudy.parallel.workers import WORKER_DIED, Parcel, Workers

T = TypeVar("T")
_SECONDS_WITHOUT_WORKERS = 600
_SECONDS_BETWEEN_LOOKS = 0.5


@dataclass(frozen=True)
class ClusterWorkers(Workers):
    """`count` is what the cluster had at the start."""

    distributed: Any
    client: Any
    shared: Parcel
    delivery: Any
    """The task that gives `shared`. The scheduler keeps its recipe, so it outlives every worker."""

    def map(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]], ordered: bool = False) -> Iterator[T]:
        """Two tasks for each thread are kept in hand, so that a new worker finds work and results do not pile up."""
        calls = iter(calls)
        pending: list[Any] = []
        threads = 1
        next_look = last_seen = time.monotonic()
        try:
            while True:
                if (now := time.monotonic()) >= next_look:
                    had_workers = threads > 0
                    threads = sum(self.client.nthreads().values())
                    next_look = now + _SECONDS_BETWEEN_LOOKS
                    if threads:
                        last_seen = now
                    if had_workers and not threads:
                        say(f"The cluster has no workers. Waiting {_SECONDS_WITHOUT_WORKERS // 60} minutes for one.")
                    if now - last_seen > _SECONDS_WITHOUT_WORKERS:
                        raise RunError(WORKER_DIED)
                for arguments in itertools.islice(calls, max(2 * max(threads, 1) - len(pending), 0)):
                    arguments = tuple(self.delivery if item is self.shared else item for item in arguments)
                    pending.append(self.client.submit(function, *arguments, pure=False))
                if not pending:
                    return
                candidates = pending[:1] if ordered else list(pending)
                with suppress(TimeoutError):
                    self.distributed.wait(candidates, _SECONDS_BETWEEN_LOOKS, return_when="FIRST_COMPLETED")
                for future in (future for future in candidates if future.done()):
                    try:
                        result = future.result(timeout=15)
                    except TimeoutError:  # its worker died with it, and another will compute it again
                        continue
                    pending.remove(future)
                    yield result
        except Exception as error:
            if not (isinstance(error, CancelledError | OSError) or type(error).__module__.startswith("distributed")):
                raise
            raise RunError(WORKER_DIED) from error


@contextmanager
def cluster_workers(address: str, shared: Parcel) -> Iterator[Workers]:
    """`shared` goes to each worker once, however many tasks take it as an argument."""
    distributed = require("distributed", "cluster", "--scheduler")
    with ExitStack() as stack:
        try:
            client = stack.enter_context(distributed.Client(address, timeout=15))
            client.wait_for_workers(1, timeout=_SECONDS_WITHOUT_WORKERS)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler with workers answers at {address}: {error}") from error
        with warnings.catch_warnings():
            # Dask advises scattering large data, but what is scattered dies with its workers.
            warnings.filterwarnings("ignore", "Sending large graph")
            delivery = client.submit(_deliver, shared, pure=False)
        try:
            yield ClusterWorkers(max(2, sum(client.nthreads().values())), distributed, client, shared, delivery)
        finally:
            with suppress(Exception):  # a cluster that has gone has taken them along
                client.run(stop_own_companions, on_error="ignore")


def _deliver(parcel: Parcel) -> Parcel:
    return parcel
