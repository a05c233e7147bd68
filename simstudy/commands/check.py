"""Trying a study before it is run."""

import itertools
from collections.abc import Mapping
from typing import Any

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

_MOST_STRATA_SHOWN = 400
_Row = tuple[str, str, float, str]


@stopping_child_processes()
def check_config(config: ConfigLike, settings: Mapping[str, Any], jobs: int | None, debug: bool) -> None:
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
    """Without the MSEs, which can take as long as the real thing."""
    sample = survey.sample
    escaping = (BaseException,) if debug else ()
    rows = []
    _show_reading(population=survey.population.summary, sample=survey.summary)
    check_weights(survey)
    print(
        f"{sample.size:,} units of {sample.frame.domain_sizes.sum():,}, in {np.count_nonzero(sample.domains.sizes):,} "
        "domains."
    )
    for (variable, own), estimator in itertools.product(survey.samples.items(), survey.binding.estimators):
        with one_thread():
            tries = [evaluate(own.with_response(own.y), estimator, False, escaping) for _ in range(2)]
        rows.append(_row(f"{estimator.name}, {variable}" if len(survey.samples) > 1 else estimator.name, *tries))
    _show_trial("The sample", rows)
    _refuse_faults(survey.loaded, rows)


def _show_reading(**summaries: Mapping[str, Any]) -> None:
    for role, summary in summaries.items():
        for table in reading_tables(summary, role):
            show(table)
    print()


def _show_trial(caption: str, rows: list[_Row]) -> None:
    show(Table("", caption, pd.DataFrame(rows, columns=["estimator", "result", "milliseconds", "remarks"])))


def _refuse_faults(loaded: LoadedConfig, rows: list[_Row]) -> None:
    if faulty := [f"'{name}' {result} ({remarks})" for name, result, _, remarks in rows if result != "ok"]:
        raise loaded.error("estimators", f"{listing(faulty, 3)}.")


def _check_study(study: Study, workers: int, debug: bool) -> None:
    experiment = study.experiment
    rule = study.loaded.config.replicates
    allocation = study.design.allocation
    _show_reading(population=study.population.summary, sample=study.sample_summary)
    sizes = experiment.frame.areas.sum(experiment.sampler.inclusion_probabilities())
    print(
        f"{experiment.frame.size:,} units in {len(sizes):,} domains and {len(allocation):,} strata. The sample has "
        f"{sizes.sum():,.0f} units, from {sizes.min():,.0f} to {sizes.max():,.0f} in a domain."
    )
    caption = "Allocation"
    if len(allocation) > _MOST_STRATA_SHOWN:
        caption += f" (the first {_MOST_STRATA_SHOWN} strata)"
    show(Table("", caption, allocation.head(_MOST_STRATA_SHOWN), verbatim=tuple(allocation.columns)))
    if (targets := study.design.targets) is not None:
        caption = "The targets that drive the size, and the units that a CV smaller by a hundredth would add"
        show(Table("", caption, targets.sort_values("units_per_hundredth", ascending=False, kind="stable").head(20)))

    names = tuple(estimator.name for estimator in experiment.estimators)
    # Twice: the second is timed without first-call costs, and must repeat the first.
    first, second = (run_task(experiment, Task(range(1, 2), names), debug) for _ in range(2))
    rows = [_row(*items) for items in zip(names, first.outcomes[0], second.outcomes[0], strict=True)]
    _show_trial("Replicate 1", rows)
    replicates = rule if isinstance(rule, int) else rule.max
    costs = Costs({estimator.name: estimator for estimator in experiment.estimators}, second)
    seconds = costs.of_task(Task(range(1, replicates + 1), names)) / workers
    bound = "about" if isinstance(rule, int) else "at most"
    print(f"\nForecast run time: {bound} {duration(seconds)} for {replicates:,} replicates on {workers} worker(s).")
    _refuse_faults(study.loaded, rows)


def _row(name: str, first: Outcome, second: Outcome) -> _Row:
    milliseconds = 1000 * (second.seconds + second.mse_seconds)
    if first.failures:
        return name, "failed", milliseconds, first.failures[0].message
    if np.isnan(first.estimates).all():
        return name, "ok", milliseconds, "it gave no estimate in any domain"
    pairs = [(first.estimates, second.estimates), (first.uncertainty.mse, second.uncertainty.mse)]
    if not all(np.array_equal(one, other, equal_nan=True) for one, other in pairs):
        return (
            name,
            "is not repeatable",
            milliseconds,
            "draw random numbers from sample.rng alone, or in R from its own generator, and keep nothing between calls",
        )
    return name, "ok", milliseconds, "; ".join(event.message for event in first.events)
