"""All that a worker needs to run replicates: arrays and functions, no files."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from simstudy.base.arrays import Array, ReadOnly
from simstudy.base.versions import versions
from simstudy.design.sample import Sample, random_stream
from simstudy.design.samplers import Sampler
from simstudy.fits.neighbours import BuiltPopulations
from simstudy.indicators.targets import Targets
from simstudy.plugins.bound import BoundEstimator, with_estimators
from simstudy.population.frame import Frame
from simstudy.runner.outcome import Outcome, evaluate
from simstudy.runner.workers import Parcel
from simstudy.uncertainty.bootstrap import block_errors


class Task(NamedTuple):
    replicates: range
    estimators: tuple[str, ...]


class Chunk(NamedTuple):
    task: Task
    outcomes: list[list[Outcome]]
    """By replicate, then by estimator."""
    versions: dict[str, str]
    """Of the libraries where it was computed."""


@dataclass(frozen=True, eq=False)
class Experiment(ReadOnly):
    frame: Frame
    response: Array
    sampler: Sampler
    targets: Targets
    estimators: tuple[BoundEstimator, ...]
    seed: int
    built: BuiltPopulations | None = None
    """In a study from one sample. `response` is then the first one's."""

    def parcel(self) -> Parcel:
        """For workers on other machines."""
        functions = [item.method.function for item in self.estimators if not item.method.is_built_in]
        return Parcel(self, [*functions, *(item.function for item in self.targets.shapes if item.function)])

    def sample(self, replicate: int) -> Sample:
        """Depends on the seed and the replicate's number alone."""
        selection = self.sampler.draw(random_stream(self.seed, replicate, "sample"))
        response, seed = self.response_in(replicate), (self.seed, replicate)
        sample = Sample(self.frame, selection, response[selection.rows], self.targets, sampler=self.sampler, seed=seed)
        return with_estimators(sample, self.estimators, response)

    def response_in(self, replicate: int) -> Array:
        return self.built.response(replicate) if self.built else self.response

    def replicate(self, number: int, names: Sequence[str], debug: bool = False) -> list[Outcome]:
        sample, by_name = self.sample(number), {estimator.name: estimator for estimator in self.estimators}
        escaping = (BaseException,) if debug else ()
        outcomes = [evaluate(sample, by_name[name], by_name[name].has_mse_in(number), escaping) for name in names]
        sample.release()
        return outcomes


def run_task(work: Experiment | Parcel, task: Task, debug: bool = False) -> Chunk:
    experiment: Experiment = work.content if isinstance(work, Parcel) else work
    with one_thread():
        outcomes = [experiment.replicate(number, task.estimators, debug) for number in task.replicates]
    return Chunk(task, outcomes, versions())


def run_block(sample: Sample, estimator: BoundEstimator, first: int, is_copy: bool) -> list[Array | str]:
    """A task of a real survey's bootstrap."""
    with one_thread(), np.errstate(all="ignore"):
        errors = block_errors(sample, estimator, first)
    if is_copy:  # its fits would keep the shared memory in use, and joblib waits a second for that to end
        sample.release()
    return errors


def one_thread() -> Any:
    """Threads would compete with the workers, and their number changes how sums are rounded."""
    return _controller().limit(limits=1)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
