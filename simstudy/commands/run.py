"""The command `run`: running or resuming a simulation study."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from simstudy.base import bundled
from simstudy.base.terminal import progress, say
from simstudy.commands.user_measures import evaluate_user_measures
from simstudy.config.schema import PrecisionConfig
from simstudy.errors import RunError, listing
from simstudy.estimation.model_diagnostics import diagnose
from simstudy.parallel.cluster import cluster_workers
from simstudy.parallel.workers import Parcel, Workers, local_workers, worker_count
from simstudy.preparation import manifests
from simstudy.preparation.prepare import prepare_study
from simstudy.preparation.prepared import Study
from simstudy.report.measures import metrics
from simstudy.simulation.experiment import Chunk, Experiment, Task, run_task
from simstudy.simulation.schedule import Costs, remaining_tasks, split_tasks
from simstudy.store.files_read import FilesRead, stored_files_read
from simstudy.store.lock import locked
from simstudy.store.manifest import LostManifestError, has_manifest, read_manifest, scenario_folder
from simstudy.store.reader import StoredStudy
from simstudy.store.writer import SET_ASIDE, Writer, open_scenarios, set_aside_study

_INITIAL_REPLICATES = 100
"""The number of replicates run before a precision target is first tested.

Fewer say too little about rare large errors.
"""
_REPLICATE_STEP = 50
"""When more replicates are needed to reach a precision target, their total is rounded up to a multiple of this."""
_MIN_SECONDS_FOR_WORKERS = 2.0
"""Work that takes fewer seconds than this runs in one process, because starting workers would take longer."""


@dataclass(frozen=True)
class RunOptions:
    """The options of `run` that say how a study is executed. They do not affect its numbers."""

    jobs: int | None = None
    scheduler: str | None = None
    overwrite: bool = False
    debug: bool = False


def run_study(study: Study, folder: Path, options: RunOptions) -> None:
    """Run the replicates of a study that `folder` does not hold yet, and store their results there.

    With a precision target, replicates are added until the target or the maximum is reached. The caller must hold the
    folder's lock.
    """
    rule = study.loaded.config.replicates
    initial_count = rule if isinstance(rule, int) else min(_INITIAL_REPLICATES, rule.max)
    files_read = FilesRead() if options.overwrite else stored_files_read(folder)
    manifest = manifests.build_manifest(study, initial_count, files_read)
    if not options.overwrite:
        _set_aside_superseded_results(study, folder)
    tables = manifests.tables(study) | _diagnostic_tables(study)
    writer = Writer(folder, manifest, tables, options.overwrite, partial(run_task, study.experiment), files_read)
    if writer.stray_notice:
        say(writer.stray_notice)
    if writer.outdated:
        say(
            f"The options, files or code of {listing(writer.outdated)} have changed, or simstudy has corrected them. "
            f"The stored results move to {SET_ASIDE}/."
        )
    if writer.damaged:
        say(f"{writer.damaged} damaged chunk(s) of stored results will be computed again.")
    payload: Experiment | Parcel
    if options.scheduler and not options.debug:
        payload = study.experiment.parcel()
        pool = cluster_workers(options.scheduler, payload)
    else:
        payload = study.experiment
        pool = local_workers(1 if options.debug else worker_count(options.jobs))
    with pool as workers:
        _run_missing_replicates(study.experiment, payload, writer, workers, options)
        while isinstance(rule, PrecisionConfig) and (next_count := _next_replicate_count(StoredStudy(folder), rule)):
            writer.set_replicate_count(next_count)
            _run_missing_replicates(study.experiment, payload, writer, workers, options)
    if changed := files_read.changed:
        raise RunError(
            f"{listing(map(str, changed))}, which R reads, changed during the run or differs between the machines. "
            "The results that rest on it are mixed. Run the same command again to compute them anew."
        )
    if study.binding.measures or manifest.redraw:
        stored = StoredStudy(folder)
        summaries = {"truth": stored.truth} if manifest.redraw else {}
        writer.write_summaries(summaries)  # stored first, so that the true values survive if a user's measure fails
        if study.binding.measures:
            measures = [evaluate_user_measures(part, study.binding.measures) for part in stored.parts]
            writer.write_summaries(summaries | {"measures": pd.concat(measures)})


def run_scenarios(first: Study, folder: Path, options: RunOptions) -> None:
    """Run each scenario as a separate study, in a subfolder of `folder`. `first` is the first scenario, prepared."""
    loaded = first.loaded
    open_scenarios(folder, manifests.build_scenarios_manifest(first), options.overwrite)
    for number, (scenario, config) in enumerate(loaded.scenarios, 1):
        say(f"\nScenario {number} of {len(loaded.scenarios)}: {scenario.label}")
        with locked(subfolder := scenario_folder(folder, scenario.folder)):
            run_study(prepare_study(config), subfolder, options)


def _set_aside_superseded_results(study: Study, folder: Path) -> None:
    """Move a bundled study's stored results to set_aside/ if their synthetic population has since been replaced.

    The study can then continue in the same folder. The results of a user's config are never moved.
    """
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
            destination = set_aside_study(folder, recipe)
            say(
                f"This study now runs on `{config.population.synthetic}`. Its results on `{recipe}` are kept in "
                f"{destination}."
            )


def _report_failures(chunk: Chunk) -> None:
    """Print the estimators' failures on the first replicate of `chunk`."""
    for name, outcome in zip(chunk.task.estimators, chunk.outcomes[0], strict=True):
        for event in outcome.failures:
            say(f"'{name}' failed on replicate {chunk.task.replicates[0]}: {event.message}")


def _run_missing_replicates(
    experiment: Experiment, payload: Experiment | Parcel, writer: Writer, workers: Workers, options: RunOptions
) -> None:
    """Run and store every replicate of every estimator that is still missing, up to the manifest's number.

    `payload` is what the workers receive: the experiment itself, or its packed form for a cluster.
    """
    target = writer.manifest.replicates
    if not (stretches := remaining_tasks(writer.done, target)):
        say(f"All {target:,} replicates are already stored.")
        return
    count = sum(len(stretch.replicates) for stretch in stretches)
    if count < target or len(stretches[0].estimators) < len(experiment.estimators):
        names = {name for stretch in stretches for name in stretch.estimators}
        say(
            f"Resuming: {count:,} of {target:,} replicates are to do, for {len(names)} of {len(writer.done)} "
            "estimators."
        )
    # One replicate runs in this process first. It shows a broken estimator at once, and its time sizes the tasks.
    trial = run_task(experiment, Task(stretches[0].replicates[:1], stretches[0].estimators), options.debug)
    writer.add(trial)
    _report_failures(trial)
    costs = Costs({estimator.name: estimator for estimator in experiment.estimators}, trial)
    tasks = list(split_tasks(remaining_tasks(writer.done, target), costs, workers.count))
    seconds = sum(map(costs.of_task, tasks))
    if seconds < _MIN_SECONDS_FOR_WORKERS and options.jobs is None and not options.scheduler:
        workers = Workers(1)
    with progress("Replicates", count, seconds + 1e-9) as advance:
        advance(1, 1e-9)
        for chunk in workers.map(run_task, ((payload, task, options.debug) for task in tasks)):
            writer.add(chunk)
            advance(len(chunk.task.replicates), costs.of_task(chunk.task))


def _next_replicate_count(stored: StoredStudy, rule: PrecisionConfig) -> int | None:
    """Return the total number of replicates to run next for a precision target, or None if the study should stop.

    The target applies to the largest relative Monte Carlo error of any mean RRMSE. The number is decided from the
    stored results alone, so neither the workers nor an interruption can change it.
    """
    done = stored.replicates
    largest_error = 0.0
    for part, indicator in [(study_part, name) for study_part in stored.parts for name in study_part.indicators]:
        truth = part.truth_of(indicator)
        for errors in part.errors(indicator):
            mean = metrics.rrmse(errors, truth).mean()
            if mean.value > 1e-9 and np.isfinite(mean.mcse):
                largest_error = max(largest_error, float(mean.mcse / mean.value))
    say(f"After {done:,} replicates the largest relative Monte Carlo error of a mean RRMSE is {largest_error:.2g}.")
    if largest_error <= rule.precision:
        return None
    if done >= rule.max:
        say(f"The precision of {rule.precision:g} was not reached within the maximum of {rule.max:,} replicates.")
        return None
    needed = min(done * (largest_error / rule.precision) ** 2, 2 * done)
    return min(_REPLICATE_STEP * math.ceil(needed / _REPLICATE_STEP + 1e-9), rule.max)


def _diagnostic_tables(study: Study) -> dict[str, pd.DataFrame]:
    """Return the tables of model diagnostics that `report.diagnostics` asks for, by the names to store them under.

    They are computed during the run, because the report has no access to the population.
    """
    if (config := study.loaded.config.report.diagnostics) is None:
        return {}
    names = [estimator.name for estimator in study.experiment.estimators]
    diagnosis = diagnose(study.experiment.sample(config.replicate), names, config.estimators)
    return {f"diagnostics/{name}": table for name, table in diagnosis._asdict().items()} if diagnosis else {}
