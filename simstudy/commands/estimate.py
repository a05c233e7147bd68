"""The command `estimate`: applying the estimators to one real sample."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from simstudy.base.masking import without_numbers
from simstudy.base.terminal import progress, say
from simstudy.errors import DataError, FitError, InputError, RunError, UnsupportedError, listing
from simstudy.estimation.estimability import check_weights
from simstudy.estimation.model_diagnostics import diagnose, model_statistics
from simstudy.estimation.ratios import estimate_ratio
from simstudy.estimation.validation import ValidatedOutcome, validate
from simstudy.fits.unit_model import UnitModel
from simstudy.parallel.workers import Workers
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import estimate_of
from simstudy.plugins.mse import BlockRunner
from simstudy.preparation.prepared import Survey
from simstudy.publication.confidential_cells import check_rules_apply, with_confidential_marks
from simstudy.publication.result_tables import survey_results
from simstudy.publication.results import SurveyResults
from simstudy.publication.workbook import workbook_library
from simstudy.readers.boundaries import Rings, read_boundaries
from simstudy.simulation.experiment import one_thread, run_block
from simstudy.simulation.outcome import Escaping, evaluate


def estimate_survey(survey: Survey, workers: Workers, debug: bool = False) -> SurveyResults:
    """Apply every estimator to a real sample, validate the results against the sample, and return them as tables.

    An estimator's failure is recorded as an event, unless `debug` is true, when its exception is raised.
    """
    config = survey.loaded.config
    check_rules_apply(survey)
    boundaries = _read_map_boundaries(survey)
    if config.report.workbook:
        workbook_library()  # a missing library is reported before the estimation, not after it
    weight_warnings = check_weights(survey)
    escaping = (BaseException,) if debug else (InputError, RunError)
    outcomes: dict[str, dict[str, ValidatedOutcome]] = {
        name: {} for name in [*survey.samples, *(ratio.name for ratio in survey.ratios)]
    }
    for estimator in survey.binding.estimators:
        try:
            for variable, validated in _apply_estimator(survey, estimator, escaping, workers).items():
                outcomes[variable][estimator.name] = validated
        except UnsupportedError:
            raise
        except InputError as error:
            raise type(error)(f"{survey.loaded.source}: estimator '{estimator.name}': {error}") from None
    for (variable, name), event in weight_warnings.items():
        outcomes[variable][name].outcome.events.append(event)
    for variable in survey.samples:
        _report_failures(survey, variable, outcomes[variable])
    diagnoses = {name: _diagnose_models(survey.of(name), outcomes[name]) for name in survey.samples}
    return with_confidential_marks(survey, survey_results(survey, outcomes, diagnoses, boundaries))


def _apply_estimator(
    survey: Survey, estimator: BoundEstimator, escaping: Escaping, workers: Workers
) -> dict[str, ValidatedOutcome]:
    """Apply one estimator to every variable and ratio, and return the validated outcomes by their names.

    Exceptions of the types in `escaping` are raised. Any others are recorded as failures.
    """

    def bootstrap_runner(name: str) -> BlockRunner:
        return partial(_bootstrap_on_workers, workers, f" for {name}" if survey.loaded.config.variables else "")

    with one_thread():
        outcomes = {
            name: evaluate(sample, estimator, estimator.mse is not None, escaping, bootstrap_runner(name))
            for name, sample in survey.samples.items()
        }
    validated = {name: validate(survey.of(name), estimator, outcome) for name, outcome in outcomes.items()}
    with one_thread():
        for ratio in survey.ratios:
            spread = bootstrap_runner(ratio.name)
            validated[ratio.name] = estimate_ratio(survey, ratio, estimator, validated, escaping, spread)
    return validated


def _report_failures(survey: Survey, variable: str, outcomes: dict[str, ValidatedOutcome]) -> None:
    """Print the estimators' failures on one variable, or raise a DataError if failures left it without any estimate."""
    config = survey.loaded.config
    on_variable = f" on {variable}" if config.variables else ""
    failures = [
        f"'{name}' failed{on_variable}: {event.message}"
        for name, validated in outcomes.items()
        for event in validated.outcome.failures
    ]
    if failures and all(np.isnan(validated.outcome.estimates).all() for validated in outcomes.values()):
        raise DataError(
            f"{survey.loaded.source}: no estimator works on the response '{config.responses[variable]}'. {failures[0]}."
        )
    for failure in failures:
        say(without_numbers(failure) if config.report.confidential else failure)


def _read_map_boundaries(survey: Survey) -> dict[str, Rings] | None:
    """Read the domains' outlines from the file in `report.map`, or return None if the config asks for no map."""
    if (config := survey.loaded.config.report.map) is None:
        return None
    domains = survey.sample.frame.areas.labels
    boundaries = read_boundaries(config.file, config.key, domains)
    if absent := [domain for domain in domains if domain not in boundaries]:
        survey.population.table.note(f"The map has no outline for {listing(absent)}.")
        say(survey.population.table.notes[-1])
    return boundaries


def _bootstrap_on_workers(
    workers: Workers,
    label_ending: str,
    function: Callable[..., Any],
    sample: Any,
    estimator: ConfiguredMethod,
    blocks: Sequence[range],
) -> Iterator[Any]:
    """Run `function` on each block of bootstrap draws on the workers, and yield the results in order.

    A progress bar is shown, whose label ends with `label_ending`.
    """
    draws = sum(map(len, blocks))
    calls = ((function, sample, estimator, block, workers.count > 1) for block in blocks)
    with progress(f"Bootstrap of {estimator.name}{label_ending}", draws, draws) as advance:
        for result, block in zip(workers.map(run_block, calls, ordered=True), blocks, strict=True):
            advance(len(block), len(block))
            yield result


def _diagnose_models(survey: Survey, by_estimator: dict[str, ValidatedOutcome]) -> list[pd.DataFrame]:
    """Add each mixed model's summary statistics to its estimator's parameters, and return the tables for its plots.

    Estimators that share a model share one set of diagnostic plots.
    """
    sample = survey.sample
    outcomes = {name: validated.outcome for name, validated in by_estimator.items()}
    config = survey.loaded.config.report.diagnostics
    working = [name for name, outcome in outcomes.items() if not np.isnan(outcome.estimates).all()]
    for name in working:
        if isinstance(model := estimate_of(sample, name).model, UnitModel):
            # A statistic that cannot be computed must not lose the estimates.
            with one_thread(), np.errstate(all="ignore"), suppress(FitError, np.linalg.LinAlgError):
                outcomes[name].parameters |= model_statistics(sample, model)
    return list(diagnose(sample, working, config.estimators if config else ()) or ())
