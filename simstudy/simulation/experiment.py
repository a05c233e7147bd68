"""All that a worker needs to run replicates: arrays and functions, no files."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from simstudy.base.arrays import Array, ReadOnly
from simstudy.base.versions import versions
from simstudy.design.samplers.base import Sampler
from simstudy.indicators.targets import Targets
from simstudy.parallel.workers import Parcel
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.configured import ConfiguredMethod, with_estimators
from simstudy.plugins.files import packed
from simstudy.plugins.mse import Pair
from simstudy.population.frame import Frame
from simstudy.population.source import Source
from simstudy.sample.drawing import SamplePlan
from simstudy.sample.sample import Sample
from simstudy.simulation.outcome import Outcome
from simstudy.simulation.variables import StudyVariables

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
    table: StudyVariables
    sampler: Sampler
    estimators: tuple[BoundEstimator, ...]
    seed: int
    plan: SamplePlan
    facts: tuple[str, ...] = ()
    """What differs between the replicates, and is stored with each: the `truth`, and the `sample_size`."""

    # The first variable's, which is the only one unless the config has `variables`.

    @property
    def frame(self) -> Frame:
        return self.table.variables[0].frame

    @property
    def source(self) -> Source:
        return self.table.variables[0].source

    @property
    def targets(self) -> Targets:
        return self.table.variables[0].targets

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

    def replicate(self, number: int, names: Sequence[str], debug: bool = False) -> list[Outcome]:
        return self.with_facts(number, names, debug)[0]

    def samples(self, replicate: int) -> dict[str, Sample]:
        """The same units for each variable."""
        first = self.sample(replicate)
        samples = {self.table.variables[0].name: first}
        for item in self.table.variables[1:]:
            response = item.source.response(replicate)
            sample = first.of_variable(item.frame, response[first.index], item.targets, self.table.own_names)
            samples[item.name] = with_estimators(sample, self.estimators, response)
        return samples

    def with_facts(self, number: int, names: Sequence[str], debug: bool) -> tuple[list[Outcome], dict[str, Array]]:
        samples = self.samples(number)
        escaping = (BaseException,) if debug else ()
        outcomes = {
            item.name: self.table.evaluate(samples, item, item.has_mse_in(number), escaping)
            for item in self._wrapped_first
            if item.name in names
        }
        for sample in samples.values():
            sample.release()
        facts = {}
        if "truth" in self.facts:
            facts["truth"] = self.table.truth(number)
        if "sample_size" in self.facts:
            sizes = np.concatenate([view.areas.sizes for view, _ in samples[self.table.variables[0].name].views()])
            facts["sample_size"] = np.tile(sizes, (len(self.table.rows), 1))
        return [outcomes[name] for name in names], facts

    @cached_property
    def _wrapped_first(self) -> list[BoundEstimator]:
        """So that an estimator's time is not charged to one that wraps it."""
        names = {item.name for item in self.estimators}

        def wraps(item: BoundEstimator) -> bool:
            return any(isinstance(value, str) and value in names - {item.name} for value in item.options.values())

        return sorted(self.estimators, key=wraps)


def run_task(work: Experiment | Parcel, task: Task, debug: bool = False) -> Chunk:
    experiment: Experiment = work.content if isinstance(work, Parcel) else work
    with one_thread():
        done = [experiment.with_facts(number, task.estimators, debug) for number in task.replicates]
    return Chunk(task, [outcomes for outcomes, _ in done], versions(), [facts for _, facts in done])


def run_block(
    function: Callable[..., T], sample: Sample | Pair, estimator: ConfiguredMethod, block: range, is_copy: bool
) -> T:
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
