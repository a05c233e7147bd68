"""Cutting the outstanding work into tasks."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from simstudy.plugins.bound import BoundEstimator
from simstudy.simulation.experiment import Chunk, Task

_TASK_SECONDS = 2.0
"""Long enough to dwarf the cost of a file, short enough to lose little to an interruption."""
_LAST_TASK_SECONDS = 0.2
_MOST_REPLICATES = 200
_DRAWING_SECONDS = 1e-3
"""About what a replicate costs before any estimator has run."""


@dataclass(frozen=True)
class Costs:
    """Seconds for each estimator, as timed on one replicate."""

    estimators: Mapping[str, BoundEstimator]
    trial: Chunk

    def of(self, replicate: int, names: Sequence[str]) -> float:
        timed = dict(zip(self.trial.task.estimators, self.trial.outcomes[0], strict=True))
        return _DRAWING_SECONDS + sum(
            timed[name].seconds + (timed[name].mse_seconds if self.estimators[name].has_mse_in(replicate) else 0)
            for name in names
            if name in timed
        )

    def of_task(self, task: Task) -> float:
        return sum(self.of(replicate, task.estimators) for replicate in task.replicates)


def outstanding(done: Mapping[str, set[int]], replicates: int) -> list[Task]:
    """Stretches of replicates that lack the same estimators."""

    def lacking(replicate: int) -> tuple[str, ...]:
        return tuple(name for name, numbers in done.items() if replicate not in numbers)

    stretches = ((names, list(numbers)) for names, numbers in itertools.groupby(range(1, replicates + 1), lacking))
    return [Task(range(numbers[0], numbers[-1] + 1), names) for names, numbers in stretches if names]


def split(stretches: Sequence[Task], costs: Costs, workers: int) -> Iterator[Task]:
    """Tasks shrink towards the end, so that the workers finish together."""
    remaining = sum(map(costs.of_task, stretches))
    for replicates, names in stretches:
        first = replicates.start
        seconds = 0.0
        for number in replicates:
            seconds += costs.of(number, names)
            is_full = seconds >= min(_TASK_SECONDS, max(remaining / (3 * workers), _LAST_TASK_SECONDS))
            if is_full or number + 1 - first == _MOST_REPLICATES or number == replicates[-1]:
                yield Task(range(first, number + 1), names)
                first = number + 1
                remaining -= seconds
                seconds = 0.0
