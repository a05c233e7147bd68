"""Running or resuming a simulation study."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from simstudy.base import bundled
from simstudy.base.terminal import progress, say
from simstudy.commands.user_measures import own_measures
from simstudy.config.schema import PrecisionConfig
from simstudy.errors import listing
from simstudy.estimation.model_diagnostics import diagnose
from simstudy.parallel.cluster import cluster_workers
from simstudy.parallel.workers import Parcel, Workers, local_workers, worker_count
from simstudy.preparation import fingerprints
from simstudy.preparation.prepare import prepare_study
from simstudy.preparation.prepared import Study
from simstudy.report.measures import metrics
from simstudy.simulation.experiment import Chunk, Experiment, Task, run_task
from simstudy.simulation.schedule import Costs, outstanding, split
from simstudy.store.lock import locked
from simstudy.store.manifest import LostManifestError, has_manifest, read_manifest, scenario_folder
from simstudy.store.reader import StoredStudy
from simstudy.store.writer import SET_ASIDE, Writer, open_scenarios, set_aside_whole

_FIRST_LOOK = 100
"""Replicates before a precision target is first tested: fewer say too little about the tails."""
_STEP = 50
"""After that, the number of replicates is a multiple of this."""
_WORTH_WORKERS = 2.0
"""Seconds of work below which starting workers costs more than it saves."""


@dataclass(frozen=True)
class RunOptions:
    jobs: int | None = None
    scheduler: str | None = None
    overwrite: bool = False
    debug: bool = False


def run_study(study: Study, folder: Path, options: RunOptions) -> None:
    """The caller holds the folder's lock."""
    rule = study.loaded.config.replicates
    first_aim = rule if isinstance(rule, int) else min(_FIRST_LOOK, rule.max)
    manifest = fingerprints.describe(study, first_aim)
    if not options.overwrite:
        _leave_superseded_recipe(study, folder)
    tables = fingerprints.tables(study) | _diagnostics(study)
    writer = Writer(folder, manifest, tables, options.overwrite, partial(run_task, study.experiment))
    if writer.stray_notice:
        say(writer.stray_notice)
    if writer.outdated:
        say(
            f"The options, files or code of {listing(writer.outdated)} have changed, or simstudy has corrected them. "
            f"The stored results move to {SET_ASIDE}/."
        )
    if writer.damaged:
        say(f"{writer.damaged} damaged chunk(s) will be computed again.")
    payload: Experiment | Parcel
    if options.scheduler and not options.debug:
        payload = study.experiment.parcel()
        pool = cluster_workers(options.scheduler, payload)
    else:
        payload = study.experiment
        pool = local_workers(1 if options.debug else worker_count(options.jobs))
    with pool as workers:
        _fill(study.experiment, payload, writer, workers, options)
        while isinstance(rule, PrecisionConfig) and (more := _next_aim(StoredStudy(folder), rule)):
            writer.aim_at(more)
            _fill(study.experiment, payload, writer, workers, options)
    if study.binding.measures or manifest.redraw:
        stored = StoredStudy(folder)
        summaries = {"truth": stored.truth} if manifest.redraw else {}
        writer.keep_summaries(summaries)  # first, so that a measure that fails does not cost the truth
        if study.binding.measures:
            writer.keep_summaries(
                summaries
                | {"measures": pd.concat([own_measures(part, study.binding.measures) for part in stored.parts])}
            )


def run_scenarios(first: Study, folder: Path, options: RunOptions) -> None:
    """Each scenario is a study of its own, in a folder below this one."""
    loaded = first.loaded
    open_scenarios(folder, fingerprints.describe_scenarios(first), options.overwrite)
    for number, (scenario, config) in enumerate(loaded.scenarios, 1):
        say(f"\nScenario {number} of {len(loaded.scenarios)}: {scenario.label}")
        with locked(home := scenario_folder(folder, scenario.folder)):
            run_study(prepare_study(config), home, options)


def _leave_superseded_recipe(study: Study, folder: Path) -> None:
    """A bundled study that has moved to another recipe goes on in its old folder."""
    config = study.loaded.config
    if not (has_manifest(folder) and Path(study.loaded.source).resolve() in bundled.studies().values()):
        return
    with suppress(LostManifestError):
        old = read_manifest(folder)
        recipe = old.config["population"].get("synthetic")
        if (
            isinstance(recipe, str)
            and old.name == config.name
            and bundled.SUPERSEDED.get(recipe, "") == config.population.synthetic
        ):
            home = set_aside_whole(folder, recipe)
            say(
                f"This study now runs on `{config.population.synthetic}`. Its results on `{recipe}` are kept in {home}."
            )


def _report_failures(chunk: Chunk) -> None:
    for name, outcome in zip(chunk.task.estimators, chunk.outcomes[0], strict=True):
        for event in outcome.failures:
            say(f"'{name}' failed on replicate {chunk.task.replicates[0]}: {event.message}")


def _fill(
    experiment: Experiment, payload: Experiment | Parcel, writer: Writer, workers: Workers, options: RunOptions
) -> None:
    aim = writer.manifest.replicates
    if not (stretches := outstanding(writer.done, aim)):
        say(f"All {aim:,} replicates are already stored.")
        return
    count = sum(len(stretch.replicates) for stretch in stretches)
    if count < aim or len(stretches[0].estimators) < len(experiment.estimators):
        names = {name for stretch in stretches for name in stretch.estimators}
        say(f"Resuming: {count:,} of {aim:,} replicates are to do, for {len(names)} of {len(writer.done)} estimators.")
    # One replicate here, to show a broken estimator at once and to size the tasks.
    trial = run_task(experiment, Task(stretches[0].replicates[:1], stretches[0].estimators), options.debug)
    writer.add(trial)
    _report_failures(trial)
    costs = Costs({estimator.name: estimator for estimator in experiment.estimators}, trial)
    tasks = list(split(outstanding(writer.done, aim), costs, workers.count))
    work = sum(map(costs.of_task, tasks))
    if work < _WORTH_WORKERS and options.jobs is None and not options.scheduler:
        workers = Workers(1)
    with progress("Replicates", count, work + 1e-9) as advance:
        advance(1, 1e-9)
        for chunk in workers.map(run_task, ((payload, task, options.debug) for task in tasks)):
            writer.add(chunk)
            advance(len(chunk.task.replicates), costs.of_task(chunk.task))


def _next_aim(stored: StoredStudy, rule: PrecisionConfig) -> int | None:
    """Decided from the stored numbers alone, so neither the workers nor an interruption can change it."""
    done = stored.replicates
    worst = 0.0
    for part, indicator in [(item, name) for item in stored.parts for name in item.indicators]:
        truth = part.truth_of(indicator)
        for errors in part.errors(indicator):
            mean = metrics.rrmse(errors, truth).mean()
            if mean.value > 1e-9 and np.isfinite(mean.mcse):
                worst = max(worst, float(mean.mcse / mean.value))
    say(f"After {done:,} replicates the largest relative Monte Carlo error of a mean RRMSE is {worst:.2g}.")
    if worst <= rule.precision:
        return None
    if done >= rule.max:
        say(f"The precision of {rule.precision:g} was not reached within the maximum of {rule.max:,} replicates.")
        return None
    needed = min(done * (worst / rule.precision) ** 2, 2 * done)
    return min(_STEP * math.ceil(needed / _STEP + 1e-9), rule.max)


def _diagnostics(study: Study) -> dict[str, pd.DataFrame]:
    """Stored with the study, since the report sees no population."""
    if (config := study.loaded.config.report.diagnostics) is None:
        return {}
    names = [estimator.name for estimator in study.experiment.estimators]
    found = diagnose(study.experiment.sample(config.replicate), names, config.estimators)
    return {f"diagnostics/{name}": table for name, table in found._asdict().items()} if found else {}
