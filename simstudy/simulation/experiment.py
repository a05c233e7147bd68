"""The experiment that workers run: drawing each replicate's sample and applying the estimators to it."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from simstudy.base.arrays import Array, Groups, ReadOnly, take_columns
from simstudy.base.file_states import FileStates
from simstudy.base.versions import versions
from simstudy.design.samplers.base import Sampler
from simstudy.indicators.targets import Targets
from simstudy.parallel.workers import Parcel
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.configured import ConfiguredMethod, with_estimators
from simstudy.plugins.mse import RatioSamples
from simstudy.population.frame import Frame
from simstudy.population.source import Source
from simstudy.r_bridge.session import take_files_read
from simstudy.sample.drawing import SamplePlan
from simstudy.sample.sample import Sample
from simstudy.simulation.outcome import Outcome
from simstudy.simulation.variables import StudyVariables
from simstudy.user_functions.files import with_file_contents

T = TypeVar("T")


class Task(NamedTuple):
    """A piece of work for one worker: a range of replicate numbers, and the names of the estimators to apply."""

    replicates: range
    estimators: tuple[str, ...]


class Chunk(NamedTuple):
    """The results of one task, as a worker returns them."""

    task: Task
    outcomes: list[list[Outcome]]
    """The outcomes, indexed first by the task's replicates and then by its estimators."""
    versions: dict[str, str]
    """The version of each library on the worker that computed the results."""
    facts: Sequence[Mapping[str, Array]] = ()
    """For each replicate, the arrays that `Experiment.facts` names. Each has the shape (indicators, areas)."""
    files_read: Mapping[str, FileStates] | None = None
    """The files on which the calls of each R script depended, by the script's path."""


@dataclass(frozen=True, eq=False)
class Experiment(ReadOnly):
    """Everything that a worker needs to run the replicates of a study.

    It is sent to the workers, so it holds arrays and functions rather than open files.
    """

    table: StudyVariables
    """The variables and ratios that the study estimates. There is one variable unless the config has `variables`."""
    sampler: Sampler
    estimators: tuple[BoundEstimator, ...]
    seed: int
    plan: SamplePlan
    facts: tuple[str, ...] = ()
    """The names of the values that vary between replicates and are stored with each: "truth", "sample_size" and
    "weight_sum".
    """
    sample_only: Mapping[str, Array | Groups] = field(default_factory=dict)
    """Every unit's values of the fixed columns that estimators get for the sampled units alone."""
    with_predictors: Callable[[Frame, Mapping[str, Array]], Frame] | None = None
    """Returns the frame with the predictors that a replicate has drawn. It is None if they are all fixed."""

    @property
    def frame(self) -> Frame:
        """The population frame of the study's first variable."""
        return self.table.variables[0].frame

    @property
    def source(self) -> Source:
        """The source of the first variable's response in each replicate."""
        return self.table.variables[0].source

    @property
    def targets(self) -> Targets:
        """The indicators that are estimated for the study's first variable."""
        return self.table.variables[0].targets

    def parcel(self) -> Parcel:
        """Pack the experiment with its plugins' code and files, for workers on other machines."""
        method_functions = [estimator.method.function for estimator in self.estimators]
        indicator_functions = [indicator.function for indicator in self.targets.shapes if indicator.function]
        estimators = tuple(
            replace(estimator, options=with_file_contents(estimator.options)) for estimator in self.estimators
        )
        return Parcel(replace(self, estimators=estimators), [*method_functions, *indicator_functions])

    def sample(self, replicate: int) -> Sample:
        """Return a replicate's sample of the first variable. It depends only on the seed and the replicate's number."""
        response = self.source.response(replicate)
        drawn = self.source.columns(replicate)
        frame = self.with_predictors(self.frame, drawn) if self.with_predictors else self.frame
        sample = self.plan.sample(frame, response, drawn, self.seed, replicate)
        if frame.sample_only:
            columns = {name: drawn[name] if name in drawn else self.sample_only[name] for name in frame.sample_only}
            sample = replace(sample, measured=take_columns(columns, sample.index))
        sample = replace(sample, targets=self.targets, context=sample.context.changed(seed=(self.seed, replicate)))
        return with_estimators(sample, self.estimators, response)

    def replicate(self, number: int, names: Sequence[str], debug: bool = False) -> list[Outcome]:
        """Apply the named estimators to one replicate's sample, and return their outcomes in the order of `names`."""
        return self.run_replicate(number, names, debug)[0]

    def samples(self, replicate: int) -> dict[str, Sample]:
        """Return a replicate's sample for each variable, by name. All the samples have the same units."""
        first = self.sample(replicate)
        samples = {self.table.variables[0].name: first}
        for variable in self.table.variables[1:]:
            response = variable.source.response(replicate)
            frame = first.frame if self.with_predictors else variable.frame
            sample = first.of_variable(frame, response[first.index], variable.targets, self.table.own_names)
            samples[variable.name] = with_estimators(sample, self.estimators, response)
        return samples

    def run_replicate(self, number: int, names: Sequence[str], debug: bool) -> tuple[list[Outcome], dict[str, Array]]:
        """Run one replicate, and return the named estimators' outcomes and the arrays that `facts` names.

        With `debug`, an estimator's exception is raised rather than recorded as a failure.
        """
        samples = self.samples(number)
        escaping = (BaseException,) if debug else ()
        outcomes = {
            estimator.name: self.table.evaluate(samples, estimator, estimator.has_mse_in(number), escaping)
            for estimator in self._evaluation_order
            if estimator.name in names
        }
        for sample in samples.values():
            sample.release()
        facts = {}
        if "truth" in self.facts:
            facts["truth"] = self.table.truth(number)
        if "sample_size" in self.facts:
            views = [view for view, _ in samples[self.table.variables[0].name].views()]
            repeats = (len(self.table.rows), 1)
            facts["sample_size"] = np.tile(np.concatenate([view.areas.sizes for view in views]), repeats)
            if "weight_sum" in self.facts:
                facts["weight_sum"] = np.tile(np.concatenate([view.areas.sum(view.weights) for view in views]), repeats)
        return [outcomes[name] for name in names], facts

    @cached_property
    def _evaluation_order(self) -> list[BoundEstimator]:
        """The estimators, with those that wrap another estimator last.

        In this order, an estimator's computing time is not charged to one that wraps it.
        """
        names = {estimator.name for estimator in self.estimators}

        def wraps_another(estimator: BoundEstimator) -> bool:
            other_names = names - {estimator.name}
            return any(isinstance(value, str) and value in other_names for value in estimator.options.values())

        return sorted(self.estimators, key=wraps_another)


def run_task(work: Experiment | Parcel, task: Task, debug: bool = False) -> Chunk:
    """Run a task's replicates on one thread, and return their results. This is the function that workers call."""
    experiment: Experiment = work.content if isinstance(work, Parcel) else work
    take_files_read()  # what is left there belongs to earlier work
    with one_thread():
        results = [experiment.run_replicate(number, task.estimators, debug) for number in task.replicates]
    outcomes, facts = zip(*results, strict=True)
    return Chunk(task, list(outcomes), versions(), facts, take_files_read())


def run_block(
    function: Callable[..., T], sample: Sample | RatioSamples, estimator: ConfiguredMethod, block: range, is_copy: bool
) -> T:
    """Run one block of draws of a real survey's bootstrap, by calling `function(sample, estimator, block)`.

    `is_copy` says that `sample` is a worker's copy, whose cached fits are then released.
    """
    with one_thread(), np.errstate(all="ignore"):
        result = function(sample, estimator, block)
    if is_copy:  # cached fits would keep the shared memory in use, and joblib would wait a second for it
        sample.release()
    return result


def one_thread() -> Any:
    """Return a context manager that limits numerical libraries such as BLAS to one thread.

    More threads would compete with the workers, and their number changes how sums are rounded.
    """
    return _thread_controller(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _thread_controller(module_count: int) -> ThreadpoolController:
    """Return the controller of the loaded libraries' thread pools.

    `module_count` serves only as the cache key. The controller is rebuilt after an import, which may have loaded
    another library that uses threads.
    """
    return ThreadpoolController()
