"""The command `check`: validating a config and trying its estimators before a full run."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.base.child_processes import stopping_child_processes
from simstudy.base.terminal import duration
from simstudy.config.loader import ConfigLike, LoadedConfig, load_config
from simstudy.errors import listing
from simstudy.estimation.estimability import check_weights
from simstudy.parallel.workers import worker_count
from simstudy.preparation.prepare import prepare_study, prepare_survey
from simstudy.preparation.prepared import Study, Survey
from simstudy.report.output.console import show
from simstudy.report.parts import Table
from simstudy.report.sections.input_summary import reading_tables
from simstudy.simulation.experiment import Task, one_thread, run_task
from simstudy.simulation.outcome import Outcome, evaluate
from simstudy.simulation.schedule import Costs

_MAX_STRATA_SHOWN = 400
_OK = "ok"


class _Trial(NamedTuple):
    """The result of trying one estimator twice on one sample, as a row of the table that `check` prints."""

    estimator: str
    result: str
    milliseconds: float
    remarks: str


@stopping_child_processes()
def check_config(config: ConfigLike, settings: Mapping[str, Any], jobs: int | None, debug: bool) -> None:
    """Load a config and its data, print what was read, and try each estimator on one sample.

    For a simulation study, also print the allocation and a forecast of the run time, for each scenario. An error is
    raised if an estimator fails, or gives different numbers when it is run again.
    """
    loaded = load_config(config, settings)
    if loaded.scenarios:
        for scenario, variant in loaded.scenarios:
            print(f"\nScenario: {scenario.label}")
            _check_study(prepare_study(variant), worker_count(jobs), debug)
    elif loaded.config.is_study:
        _check_study(prepare_study(loaded), worker_count(jobs), debug)
    else:
        _check_survey(prepare_survey(loaded), debug)


def _check_survey(survey: Survey, debug: bool) -> None:
    """Print what was read for a real survey, and try each estimator on each variable.

    The MSEs are not estimated, because they can take as long as `estimate` itself.
    """
    sample = survey.sample
    escaping = (BaseException,) if debug else ()
    trials = []
    _show_input_summaries(population=survey.population.summary, sample=survey.summary)
    check_weights(survey)
    print(
        f"{sample.size:,} units of {sample.frame.domain_sizes.sum():,}, in {np.count_nonzero(sample.domains.sizes):,} "
        "domains."
    )
    for (variable, variable_sample), estimator in itertools.product(survey.samples.items(), survey.binding.estimators):
        with one_thread():  # with_response clears the cached fits, so that the second run repeats the work
            outcomes = [
                evaluate(variable_sample.with_response(variable_sample.y), estimator, False, escaping) for _ in range(2)
            ]
        trials.append(
            _summarise_trial(f"{estimator.name}, {variable}" if len(survey.samples) > 1 else estimator.name, *outcomes)
        )
    _show_trials("The sample", trials)
    _raise_if_any_failed(survey.loaded, trials)


def _show_input_summaries(**summaries: Mapping[str, Any]) -> None:
    """Print the tables that describe each input file. The keywords name the files' roles: population or sample."""
    for role, summary in summaries.items():
        for table in reading_tables(summary, role):
            show(table)
    print()


def _show_trials(caption: str, trials: list[_Trial]) -> None:
    show(Table("", caption, pd.DataFrame(trials, columns=list(_Trial._fields))))


def _raise_if_any_failed(loaded: LoadedConfig, trials: list[_Trial]) -> None:
    """Raise a config error that names the estimators which failed or were not repeatable, if there are any."""
    if faulty := [f"'{name}' {result} ({remarks})" for name, result, _, remarks in trials if result != _OK]:
        raise loaded.error("estimators", f"{listing(faulty, 3)}.")


def _check_study(study: Study, workers: int, debug: bool) -> None:
    """Print a study's data and allocation, try its first replicate, and forecast its run time with `workers`."""
    experiment = study.experiment
    rule = study.loaded.config.replicates
    _show_input_summaries(population=study.population.summary, sample=study.sample_summary)
    if study.loaded.config.areas:
        print(f"{experiment.frame.size:,} areas, whose direct estimates are drawn anew in each replicate.")
    else:
        _show_design(study)

    names = tuple(estimator.name for estimator in experiment.estimators)
    # The replicate runs twice. The second run is timed without start-up costs, and must give the same numbers.
    first, second = (run_task(experiment, Task(range(1, 2), names), debug) for _ in range(2))
    trials = [_summarise_trial(*items) for items in zip(names, first.outcomes[0], second.outcomes[0], strict=True)]
    _show_trials("Replicate 1", trials)
    replicates = rule if isinstance(rule, int) else rule.max
    costs = Costs({estimator.name: estimator for estimator in experiment.estimators}, second)
    seconds = costs.of_task(Task(range(1, replicates + 1), names)) / workers
    bound = "about" if isinstance(rule, int) else "at most"
    print(f"\nForecast run time: {bound} {duration(seconds)} for {replicates:,} replicates on {workers} worker(s).")
    _raise_if_any_failed(study.loaded, trials)


def _summarise_trial(name: str, first: Outcome, second: Outcome) -> _Trial:
    """Report whether an estimator worked, and gave the same numbers, in two runs on the same sample."""
    milliseconds = 1000 * (second.seconds + second.mse_seconds)
    if first.failures:
        return _Trial(name, "failed", milliseconds, first.failures[0].message)
    if np.isnan(first.estimates).all():
        return _Trial(name, _OK, milliseconds, "it gave no estimate in any domain")
    pairs = [(first.estimates, second.estimates), (first.uncertainty.mse, second.uncertainty.mse)]
    if not all(np.array_equal(before, after, equal_nan=True) for before, after in pairs):
        remedy = (
            "draw random numbers from sample.rng alone, or in R from its own generator, and keep nothing between calls"
        )
        return _Trial(name, "is not repeatable", milliseconds, remedy)
    return _Trial(name, _OK, milliseconds, "; ".join(event.message for event in first.events))


def _show_design(study: Study) -> None:
    """Print the sizes of the population and the sample, the allocation, and any targets for the precision."""
    experiment, allocation = study.experiment, study.design.allocation
    if first := study.design.first_sample:
        sizes = experiment.frame.areas.take(first.rows).sizes
        print(
            f"{experiment.frame.size:,} units in {len(sizes):,} domains. The design's first sample has {sizes.sum():,} "
            f"units, from {sizes.min():,} to {sizes.max():,} in a domain, and its weights add up to "
            f"{first.weights.sum():,.0f}."
        )
        return
    sizes = experiment.frame.areas.sum(experiment.sampler.inclusion_probabilities())
    print(
        f"{experiment.frame.size:,} units in {len(sizes):,} domains and {len(allocation):,} strata. The sample has "
        f"{sizes.sum():,.0f} units, from {sizes.min():,.0f} to {sizes.max():,.0f} in a domain."
    )
    caption = "Allocation"
    if len(allocation) > _MAX_STRATA_SHOWN:
        caption += f" (the first {_MAX_STRATA_SHOWN} strata)"
    show(Table("", caption, allocation.head(_MAX_STRATA_SHOWN), verbatim=tuple(allocation.columns)))
    if (targets := study.design.targets) is not None:
        caption = "The targets that drive the size, and the units to add if a target's CV is cut by 1% of its value"
        show(Table("", caption, targets.sort_values("units_per_hundredth", ascending=False, kind="stable").head(20)))
