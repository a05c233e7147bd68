"""The estimators on one real sample."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.base.arrays import ratio
from simstudy.base.terminal import progress, say
from simstudy.base.versions import versions
from simstudy.commands.diagnostics import diagnose, statistics
from simstudy.commands.support import check_weights, withhold_unsupported
from simstudy.design.sample import Sample
from simstudy.errors import DataError, FitError, InputError, RunError, StoreError, listing
from simstudy.fits.unit_model import UnitModel
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.interface import estimate_of
from simstudy.report.measures.metrics import normal_interval
from simstudy.report.output.publishing import publish
from simstudy.report.output.workbook import workbook, workbook_library
from simstudy.report.pages.survey import survey_page
from simstudy.results import SurveyResults
from simstudy.runner.experiment import one_thread, run_block
from simstudy.runner.outcome import Outcome, evaluate
from simstudy.runner.workers import Workers
from simstudy.store import manifest
from simstudy.store.files import HeldOpenError, owners, replace_files, to_csv
from simstudy.store.lock import locked
from simstudy.store.writer import refuse_foreign_files
from simstudy.study.description import resolved_config
from simstudy.study.prepared import Survey
from simstudy.tables.boundaries import Rings, read_boundaries


def estimate_survey(survey: Survey, workers: Workers, debug: bool = False) -> SurveyResults:
    config, sample = survey.loaded.config, survey.sample
    boundaries = _boundaries(survey)
    if config.report.workbook:
        workbook_library()
    outcomes: dict[str, Outcome] = {}
    warnings = check_weights(survey)
    escaping = (BaseException,) if debug else (InputError, RunError)
    spread = partial(_spread, workers)
    for estimator in survey.binding.estimators:
        try:
            with one_thread():
                outcomes[estimator.name] = evaluate(sample, estimator, estimator.mse is not None, escaping, spread)
        except InputError as error:
            raise type(error)(f"{survey.loaded.source}: estimator '{estimator.name}': {error}") from None
        withhold_unsupported(sample, estimator, outcomes[estimator.name])
        if estimator.name in warnings:
            outcomes[estimator.name].events.append(warnings[estimator.name])
    failures = [f"'{name}' failed: {event.message}" for name, outcome in outcomes.items() for event in outcome.failures]
    if failures and all(np.isnan(outcome.estimates).all() for outcome in outcomes.values()):
        raise DataError(
            f"{survey.loaded.source}: no estimator works on the response '{config.population.response}'. {failures[0]}."
        )
    for failure in failures:
        say(failure)

    diagnosis = _diagnose(survey, outcomes)
    parameters = [(name, *pair) for name, outcome in outcomes.items() for pair in outcome.parameters.items()]
    events = [
        (name, event.level, event.kind, event.message) for name, outcome in outcomes.items() for event in outcome.events
    ]
    estimates = pd.concat([_rows(sample, name, outcome) for name, outcome in outcomes.items()], ignore_index=True)
    if (limit := config.report.cv_limit) is not None:  # an estimate whose precision is unknown does not pass
        estimates["reliability"] = np.select(
            [estimates["cv"] <= limit, estimates["cv"] > limit], ["ok", "low"], "unknown"
        )
    return SurveyResults(
        estimates,
        pd.DataFrame(parameters, columns=["estimator", "parameter", "value"]),
        pd.DataFrame(events, columns=["estimator", "level", "kind", "message"]),
        _direct(sample),
        diagnosis,
        boundaries,
        {
            "name": config.name,
            "units": int(sample.frame.domain_sizes.sum()),
            "sampled_units": sample.size,
            "domains": int(np.count_nonzero(sample.frame.domains.sizes)),
            "sampled_domains": int(np.count_nonzero(sample.domains.sizes * sample.frame.domains.sizes)),
            "threshold": sample.targets.threshold_column or sample.targets.threshold,
            "synthetic": survey.population.synthetic,
            "notes": survey.population.table.notes.lines(),
            "population": survey.population.summary,
            "sample": survey.summary,
            "config": resolved_config(config),
            "versions": versions(),
        },
    )


def check_folder(folder: Path, overwrite: bool) -> None:
    """Before the work, so that a long bootstrap is not lost to a folder that cannot be used."""
    with locked(folder):
        if manifest.has_manifest(folder):
            raise StoreError(f"{folder} holds a simulation study. Choose another folder with --out.")
        if not (overwrite or "estimate" in owners(folder)):
            refuse_foreign_files(folder)


def write_survey(results: SurveyResults, folder: Path, workers: Workers, with_report: bool) -> None:
    tables = {"estimates": results.estimates, "parameters": results.parameters, "events": results.events}
    if results.about["synthetic"]:
        tables["estimates"] = results.estimates.assign(population="synthetic")

    def files() -> Iterator[tuple[str, bytes | str]]:
        """The slowest and least essential last."""
        yield "estimates.parquet", tables["estimates"].to_parquet(index=False)
        yield from ((f"{name}.csv", to_csv(table)) for name, table in tables.items())
        if results.about["config"]["report"]["workbook"]:
            yield "estimates.xlsx", workbook(tables)

    def write_report() -> None:
        if with_report:
            publish(survey_page(results), folder, workers)
        else:
            replace_files(folder, "report", [])

    with locked(folder):
        try:
            replace_files(folder, "estimate", files())
        except HeldOpenError:
            write_report()
            raise
        write_report()


def _boundaries(survey: Survey) -> dict[str, Rings] | None:
    if (config := survey.loaded.config.report.map) is None:
        return None
    domains = survey.sample.frame.areas.labels
    boundaries = read_boundaries(config.file, config.key, domains)
    if absent := [domain for domain in domains if domain not in boundaries]:
        survey.population.table.note(f"The map has no outline for {listing(absent)}.")
        say(survey.population.table.notes[-1])
    return boundaries


def _spread(
    workers: Workers, function: Callable[..., Any], sample: Sample, estimator: BoundEstimator, blocks: Sequence[range]
) -> Iterator[Any]:
    """A bootstrap's blocks of draws go to the workers."""
    draws = sum(map(len, blocks))
    calls = ((function, sample, estimator, block, workers.count > 1) for block in blocks)
    with progress(f"Bootstrap of {estimator.name}", draws, draws) as advance:
        for result, block in zip(workers.map(run_block, calls, ordered=True), blocks, strict=True):
            advance(len(block), len(block))
            yield result


def _diagnose(survey: Survey, outcomes: dict[str, Outcome]) -> list[pd.DataFrame]:
    """Adds each model's statistics to its estimator's parameters. Estimators that share a model share its plots."""
    sample = survey.sample
    config = survey.loaded.config.report.diagnostics
    working = [name for name, outcome in outcomes.items() if not np.isnan(outcome.estimates).all()]
    for name in working:
        if isinstance(model := estimate_of(sample, name).model, UnitModel):
            # A check that cannot be made must not cost the estimates.
            with one_thread(), np.errstate(all="ignore"), suppress(FitError, np.linalg.LinAlgError):
                outcomes[name].parameters |= statistics(sample, model)
    return list(diagnose(sample, working, config.estimators if config else ()) or ())


def _direct(sample: Sample) -> pd.DataFrame:
    """Design-weighted estimates, with the variances of those that are sums."""
    with one_thread():
        values, variances = sample.direct_by_area()
    return _cells(sample).assign(direct=values.ravel(), direct_variance=variances.ravel())


def _cells(sample: Sample) -> pd.DataFrame:
    domains, indicators = sample.frame.areas.labels, sample.targets.names
    return pd.DataFrame({"domain": np.tile(domains, len(indicators)), "indicator": np.repeat(indicators, len(domains))})


def _rows(sample: Sample, name: str, outcome: Outcome) -> pd.DataFrame:
    estimate = outcome.estimates.ravel()
    mse = np.full(len(estimate), np.nan) if outcome.mse is None else outcome.mse.ravel()
    root = np.sqrt(np.where(mse < 0, np.nan, mse))
    repeats = len(sample.targets.names)
    sample_sizes, population_sizes = sample.published_sizes()
    interval = normal_interval(estimate, mse) if outcome.interval is None else outcome.interval.reshape(2, -1)
    lower, upper = np.where(np.isnan(root), np.nan, interval)
    rows = _cells(sample).assign(
        estimate=estimate,
        mse=mse,
        cv=ratio(100 * root, np.abs(estimate), np.nan),
        lower=lower,
        upper=upper,
        sample_size=np.tile(sample_sizes, repeats),
        population_size=np.tile(population_sizes, repeats),
    )
    rows.insert(0, "estimator", name)
    return rows[rows["population_size"] != 0]
