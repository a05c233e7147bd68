"""The estimators on one real sample."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, ratio
from simstudy.base.intervals import published_interval
from simstudy.base.terminal import progress, say
from simstudy.base.versions import versions
from simstudy.commands.diagnostics import diagnose, statistics
from simstudy.commands.differences import comparisons
from simstudy.commands.doubts import doubts_about, predictors_of
from simstudy.commands.support import check_weights, note_negative_ends, withhold_unsupported
from simstudy.design.context import Event
from simstudy.design.sample import Sample
from simstudy.errors import DataError, FitError, InputError, RunError, UnservedError, listing
from simstudy.fits.unit_model import UnitModel
from simstudy.indicators.definitions import is_rate
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.interface import estimate_of
from simstudy.population.preparation import parse_derive, sources_of
from simstudy.report.measures.against_direct import COLUMNS, FEWEST_DOMAINS, Comparison
from simstudy.report.output.workbook import workbook_library
from simstudy.results import SurveyResults
from simstudy.runner.experiment import one_thread, run_block
from simstudy.runner.outcome import Outcome, evaluate
from simstudy.runner.workers import Workers
from simstudy.study.description import resolved_config
from simstudy.study.prepared import Survey
from simstudy.tables.boundaries import Rings, read_boundaries


def estimate_survey(survey: Survey, workers: Workers, debug: bool = False) -> SurveyResults:
    config, sample = survey.loaded.config, survey.sample
    boundaries = _boundaries(survey)
    if config.report.workbook:
        workbook_library()
    outcomes: dict[str, Outcome] = {}
    is_doubted: dict[str, Array] = {}
    compared: dict[str, list[Comparison]] = {}
    warnings = check_weights(survey)
    escaping = (BaseException,) if debug else (InputError, RunError)
    spread = partial(_spread, workers)
    for estimator in survey.binding.estimators:
        try:
            with one_thread():
                outcomes[estimator.name] = evaluate(sample, estimator, estimator.mse is not None, escaping, spread)
        except UnservedError:
            raise
        except InputError as error:
            raise type(error)(f"{survey.loaded.source}: estimator '{estimator.name}': {error}") from None
        withhold_unsupported(sample, estimator, outcomes[estimator.name])
        if estimator.name in warnings:
            outcomes[estimator.name].events.append(warnings[estimator.name])
        compared[estimator.name] = _comparisons(survey, estimator, outcomes[estimator.name])
        doubts = doubts_about(survey, estimator, outcomes[estimator.name], compared[estimator.name])
        outcomes[estimator.name].events += [
            doubt.event for doubt in doubts if doubt.event not in outcomes[estimator.name].events
        ]
        is_doubted[estimator.name] = np.logical_or.reduce([doubt.areas for doubt in doubts], initial=False)
        note_negative_ends(sample, outcomes[estimator.name])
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
    estimates = pd.concat(
        [_rows(sample, name, outcome, config.report.cv_limit, is_doubted[name]) for name, outcome in outcomes.items()],
        ignore_index=True,
    )
    direct = _direct(sample)
    return SurveyResults(
        estimates,
        pd.DataFrame(parameters, columns=["estimator", "parameter", "value"]),
        pd.DataFrame(events, columns=["estimator", "level", "kind", "message"]),
        direct,
        diagnosis,
        boundaries,
        {
            "name": config.name,
            "subject": subject_of(survey),
            "units": round(sample.frame.domain_sizes.sum()),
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
        _checks(compared, direct),
    )


def _comparisons(survey: Survey, estimator: BoundEstimator, outcome: Outcome) -> list[Comparison]:
    if np.isnan(outcome.estimates).all():
        return []
    try:
        with one_thread(), np.errstate(all="ignore"):
            estimate = estimate_of(survey.sample, estimator.name)
            return list(comparisons(survey.sample, estimate, outcome, predictors_of(survey, estimator)))
    except Exception as error:  # a plugin's predictions are its own code, and a check must not cost the estimates
        outcome.events.append(Event("not_checked", f"its estimates were not checked against the sample: {error}"))
        return []


def _checks(compared: dict[str, list[Comparison]], direct: pd.DataFrame) -> pd.DataFrame:
    """An estimator that is the direct one has nothing to check."""
    rows = []
    for name, items in compared.items():
        for item in items:
            own = direct.loc[direct["indicator"] == item.indicator, "direct"].to_numpy()
            is_direct = np.allclose(own[item.is_compared], item.estimates[item.is_compared], rtol=1e-9, atol=0)
            if item.is_compared.sum() >= FEWEST_DOMAINS and not is_direct:
                rows.append({"estimator": name, **item.row()})
    return pd.DataFrame(rows, columns=COLUMNS)


def subject_of(survey: Survey) -> dict[str, str]:
    """What the table is of. One of something else does not replace it unasked."""
    config = survey.loaded.config.population
    lines = parse_derive(survey.loaded)
    made_by = [f"{name} = {lines[name].text}" for name in lines if name in sources_of([config.response], lines)]
    response = f"'{config.response}' ({', '.join(made_by)})" if made_by else f"'{config.response}'"
    return {"response": response, "domains": f"'{config.aggregate_to or config.domain}'"}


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


def _rows(sample: Sample, name: str, outcome: Outcome, cv_limit: float | None, is_doubted: Array) -> pd.DataFrame:
    estimates = outcome.estimates
    mse = np.full(estimates.shape, np.nan) if outcome.mse is None else outcome.mse
    root = np.sqrt(np.where(mse < 0, np.nan, mse))
    ends = np.empty((2, *estimates.shape))
    for row, indicator in enumerate(sample.targets.indicators):
        own = None if outcome.interval is None else outcome.interval[:, row]
        ends[:, row] = published_interval(
            estimates[row], mse[row], own, is_rate(indicator, sample.y), sample.targets.level
        )
    lower, upper = np.where(np.isnan(estimates) | (mse < 0), np.nan, ends)
    cv = ratio(100 * root, np.abs(estimates), np.nan)
    sample_sizes, population_sizes = sample.published_sizes()
    columns = {
        "estimate": estimates,
        "mse": mse,
        "cv": cv,
        "lower": lower,
        "upper": upper,
        "sample_size": sample_sizes,
        "population_size": population_sizes,
    }
    if cv_limit is not None:  # an estimate whose precision is unknown does not pass
        is_low = (cv > cv_limit) | (is_doubted & ~np.isnan(estimates))
        columns["reliability"] = np.select([is_low, cv <= cv_limit], ["low", "ok"], "unknown")
    rows = _cells(sample).assign(
        **{key: np.broadcast_to(item, estimates.shape).flatten() for key, item in columns.items()}
    )
    rows.insert(0, "estimator", name)
    return rows[rows["population_size"] != 0]
