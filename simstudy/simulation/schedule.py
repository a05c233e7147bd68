"""Dividing the replicates that remain to be run into tasks for the workers."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from simstudy.plugins.bound import BoundEstimator
from simstudy.simulation.experiment import Chunk, Task

_TASK_SECONDS = 2.0
"""The intended duration of a task. It far exceeds the time to write a file, yet an interruption loses little."""
_MIN_TASK_SECONDS = 0.2
"""The duration to which tasks shrink at the end of a run."""
_MAX_REPLICATES_PER_TASK = 200
_DRAWING_SECONDS = 1e-3
"""The approximate time that a replicate takes before any estimator runs."""


@dataclass(frozen=True)
class Costs:
    """Predicts the computing time of replicates and tasks from the estimators' times in one trial replicate."""

    estimators: Mapping[str, BoundEstimator]
    trial: Chunk

    def of_replicate(self, replicate: int, names: Sequence[str]) -> float:
        """Predict the seconds that one replicate takes with the named estimators, including any MSE that is due."""
        timed = dict(zip(self.trial.task.estimators, self.trial.outcomes[0], strict=True))
        return _DRAWING_SECONDS + sum(
            timed[name].seconds + (timed[name].mse_seconds if self.estimators[name].has_mse_in(replicate) else 0)
            for name in names
            if name in timed
        )

    def of_task(self, task: Task) -> float:
        """Predict the seconds that all the replicates of a task take."""
        return sum(self.of_replicate(replicate, task.estimators) for replicate in task.replicates)


def remaining_tasks(done: Mapping[str, set[int]], replicates: int) -> list[Task]:
    """Return the work that remains, as one task for each run of consecutive replicates that lack the same estimators.

    `done` maps each estimator's name to the numbers of its finished replicates, and `replicates` is the number that the
    study should have.
    """

    def missing_estimators(replicate: int) -> tuple[str, ...]:
        return tuple(name for name, numbers in done.items() if replicate not in numbers)

    runs = (
        (names, list(numbers)) for names, numbers in itertools.groupby(range(1, replicates + 1), missing_estimators)
    )
    return [Task(range(numbers[0], numbers[-1] + 1), names) for names, numbers in runs if names]


def split_tasks(tasks: Sequence[Task], costs: Costs, workers: int) -> Iterator[Task]:
    """Split long tasks into tasks of about two seconds each.

    The tasks become shorter towards the end, so that all the workers finish at about the same time.
    """
    remaining = sum(map(costs.of_task, tasks))
    for replicates, names in tasks:
        first = replicates.start
        seconds = 0.0
        for number in replicates:
            seconds += costs.of_replicate(number, names)
            target_seconds = min(_TASK_SECONDS, max(remaining / (3 * workers), _MIN_TASK_SECONDS))
            is_full = seconds >= target_seconds or number + 1 - first == _MAX_REPLICATES_PER_TASK
            if is_full or number == replicates[-1]:
                yield Task(range(first, number + 1), names)
                first = number + 1
                remaining -= seconds
                seconds = 0.0
