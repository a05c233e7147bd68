"""The estimators on one real sample."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from simstudy.base.terminal import progress, say
from simstudy.errors import DataError, FitError, InputError, RunError, UnsupportedError, listing
from simstudy.estimation.estimability import check_weights
from simstudy.estimation.model_diagnostics import diagnose, statistics
from simstudy.estimation.validation import ValidatedOutcome, validated, validated_ratio
from simstudy.fits.unit_model import UnitModel
from simstudy.parallel.workers import Workers
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import estimate_of
from simstudy.plugins.mse import Spread
from simstudy.preparation.prepared import Survey
from simstudy.publication.result_tables import survey_results
from simstudy.publication.results import SurveyResults
from simstudy.publication.workbook import workbook_library
from simstudy.readers.boundaries import Rings, read_boundaries
from simstudy.simulation.experiment import one_thread, run_block
from simstudy.simulation.outcome import Escaping, evaluate
from simstudy.simulation.ratios import evaluate_ratio


def estimate_survey(survey: Survey, workers: Workers, debug: bool = False) -> SurveyResults:
    config = survey.loaded.config
    boundaries = _boundaries(survey)
    if config.report.workbook:
        workbook_library()
    warnings = check_weights(survey)
    escaping = (BaseException,) if debug else (InputError, RunError)
    found: dict[str, dict[str, ValidatedOutcome]] = {
        name: {} for name in [*survey.samples, *(item.name for item in survey.ratios)]
    }
    for estimator in survey.binding.estimators:
        try:
            for variable, figures in _apply(survey, estimator, escaping, workers).items():
                found[variable][estimator.name] = figures
        except UnsupportedError:
            raise
        except InputError as error:
            raise type(error)(f"{survey.loaded.source}: estimator '{estimator.name}': {error}") from None
        if estimator.name in warnings:
            found[next(iter(found))][estimator.name].whole.events.append(warnings[estimator.name])
    for variable in survey.samples:
        _tell_failures(survey, variable, found[variable])
    diagnoses = {name: _diagnose(survey.of(name), found[name]) for name in survey.samples}
    return survey_results(survey, found, diagnoses, boundaries)


def _apply(
    survey: Survey, estimator: BoundEstimator, escaping: Escaping, workers: Workers
) -> dict[str, ValidatedOutcome]:
    def spread(name: str) -> Spread:
        return partial(_spread, workers, f" for {name}" if survey.loaded.config.variables else "")

    with one_thread():
        outcomes = {
            name: evaluate(sample, estimator, estimator.mse is not None, escaping, spread(name))
            for name, sample in survey.samples.items()
        }
        ratios = [
            evaluate_ratio(item, survey.samples, outcomes, estimator, escaping, spread(item.name))
            for item in survey.ratios
        ]
    found = {name: validated(survey.of(name), estimator, outcome) for name, outcome in outcomes.items()}
    for item, outcome in zip(survey.ratios, ratios, strict=True):
        found[item.name] = validated_ratio(survey.sample, outcome, [found[name] for name in item.variables])
    return found


def _tell_failures(survey: Survey, variable: str, found: dict[str, ValidatedOutcome]) -> None:
    config = survey.loaded.config
    of = f" on {variable}" if config.variables else ""
    failures = [
        f"'{name}' failed{of}: {event.message}" for name, item in found.items() for event in item.whole.failures
    ]
    if failures and all(np.isnan(item.whole.estimates).all() for item in found.values()):
        raise DataError(
            f"{survey.loaded.source}: no estimator works on the response '{config.responses[variable]}'. {failures[0]}."
        )
    for failure in failures:
        say(failure)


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
    workers: Workers,
    of: str,
    function: Callable[..., Any],
    sample: Any,
    estimator: ConfiguredMethod,
    blocks: Sequence[range],
) -> Iterator[Any]:
    """A bootstrap's blocks of draws go to the workers."""
    draws = sum(map(len, blocks))
    calls = ((function, sample, estimator, block, workers.count > 1) for block in blocks)
    with progress(f"Bootstrap of {estimator.name}{of}", draws, draws) as advance:
        for result, block in zip(workers.map(run_block, calls, ordered=True), blocks, strict=True):
            advance(len(block), len(block))
            yield result


def _diagnose(survey: Survey, found: dict[str, ValidatedOutcome]) -> list[pd.DataFrame]:
    """Adds each model's statistics to its estimator's parameters. Estimators that share a model share its plots."""
    sample = survey.sample
    outcomes = {name: item.whole for name, item in found.items()}
    config = survey.loaded.config.report.diagnostics
    working = [name for name, outcome in outcomes.items() if not np.isnan(outcome.estimates).all()]
    for name in working:
        if isinstance(model := estimate_of(sample, name).model, UnitModel):
            # A check that cannot be made must not cost the estimates.
            with one_thread(), np.errstate(all="ignore"), suppress(FitError, np.linalg.LinAlgError):
                outcomes[name].parameters |= statistics(sample, model)
    return list(diagnose(sample, working, config.estimators if config else ()) or ())
