"""All that a worker needs to run replicates: arrays and functions, no files."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from simstudy.base.arrays import Array, ReadOnly
from simstudy.base.versions import versions
from simstudy.design.plans import Plan
from simstudy.design.sample import Sample
from simstudy.design.samplers import Sampler
from simstudy.indicators.targets import Targets
from simstudy.plugins.bound import BoundEstimator, with_estimators
from simstudy.plugins.files import packed
from simstudy.population.frame import Frame
from simstudy.population.source import Source
from simstudy.runner.outcome import Outcome, evaluate
from simstudy.runner.workers import Parcel

T = TypeVar("T")


class Task(NamedTuple):
    replicates: range
    estimators: tuple[str, ...]


class Chunk(NamedTuple):
    task: Task
    outcomes: list[list[Outcome]]
    """For each replicate, each estimator's outcome."""
    versions: dict[str, str]
    """The versions of the libraries where it was computed."""
    facts: Sequence[Mapping[str, Array]] = ()
    """For each replicate, the experiment's `facts`, as indicators by areas."""


@dataclass(frozen=True, eq=False)
class Experiment(ReadOnly):
    frame: Frame
    source: Source
    sampler: Sampler
    targets: Targets
    estimators: tuple[BoundEstimator, ...]
    seed: int
    plan: Plan
    facts: tuple[str, ...] = ()
    """What differs between the replicates, and is stored with each: the `truth`, and the `sample_size`."""

    def parcel(self) -> Parcel:
        """The experiment with its plugins' code and files, for workers on other machines."""
        functions = [item.method.function for item in self.estimators]
        estimators = tuple(replace(item, options=packed(item.options)) for item in self.estimators)
        return Parcel(
            replace(self, estimators=estimators),
            [*functions, *(item.function for item in self.targets.shapes if item.function)],
        )

    def sample(self, replicate: int) -> Sample:
        """This replicate's sample, which depends on the seed and the replicate's number alone."""
        response = self.source.response(replicate)
        sample = self.plan.sample(self.frame, response, self.source.columns(replicate), self.seed, replicate)
        sample = replace(sample, targets=self.targets, context=sample.context.changed(seed=(self.seed, replicate)))
        return with_estimators(sample, self.estimators, response)

    def truth(self, replicate: int) -> dict[str, Array]:
        """Each indicator's true values in this replicate, by area."""
        frame = self.frame
        return self.targets.of(self.source.response(replicate), frame.weights, frame.areas, frame)

    def replicate(self, number: int, names: Sequence[str], debug: bool = False) -> list[Outcome]:
        return self.with_facts(number, names, debug)[0]

    def with_facts(self, number: int, names: Sequence[str], debug: bool) -> tuple[list[Outcome], dict[str, Array]]:
        sample = self.sample(number)
        by_name = {estimator.name: estimator for estimator in self.estimators}
        escaping = (BaseException,) if debug else ()
        outcomes = [evaluate(sample, by_name[name], by_name[name].has_mse_in(number), escaping) for name in names]
        sample.release()
        facts = {}
        if "truth" in self.facts:
            facts["truth"] = np.array(list(self.truth(number).values()))
        if "sample_size" in self.facts:
            facts["sample_size"] = np.tile(sample.areas.sizes, (len(self.targets.indicators), 1))
        return outcomes, facts


def run_task(work: Experiment | Parcel, task: Task, debug: bool = False) -> Chunk:
    experiment: Experiment = work.content if isinstance(work, Parcel) else work
    with one_thread():
        done = [experiment.with_facts(number, task.estimators, debug) for number in task.replicates]
    return Chunk(task, [outcomes for outcomes, _ in done], versions(), [facts for _, facts in done])


def run_block(function: Callable[..., T], sample: Sample, estimator: BoundEstimator, block: range, is_copy: bool) -> T:
    """A task of a real survey's bootstrap."""
    with one_thread(), np.errstate(all="ignore"):
        result = function(sample, estimator, block)
    if is_copy:  # its fits would keep the shared memory in use, and joblib waits a second for that to end
        sample.release()
    return result


def one_thread() -> Any:
    """Threads would compete with the workers, and their number changes how sums are rounded."""
    return _controller(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _controller(modules: int) -> ThreadpoolController:
    """It is made again after an import, which may have loaded another library with threads."""
    return ThreadpoolController()
