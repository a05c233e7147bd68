"""The estimators on one real sample."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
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
from simstudy.config.schema import DOMAIN
from simstudy.design.context import Event
from simstudy.design.sample import Sample
from simstudy.errors import DataError, FitError, InputError, RunError, UnservedError, listing
from simstudy.fits.unit_model import UnitModel
from simstudy.indicators.definitions import RATIO, is_rate
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.interface import estimate_of
from simstudy.plugins.mse import Spread
from simstudy.population.preparation import parse_derive, sources_of
from simstudy.report.measures.against_direct import COLUMNS, FEWEST_DOMAINS, Comparison
from simstudy.report.output.workbook import workbook_library
from simstudy.report.sections.published import Layout
from simstudy.results import SurveyResults
from simstudy.runner.experiment import one_thread, run_block
from simstudy.runner.outcome import Escaping, Outcome, evaluate
from simstudy.runner.ratios import evaluate_ratio
from simstudy.runner.workers import Workers
from simstudy.study.description import resolved_config
from simstudy.study.prepared import Survey
from simstudy.tables.boundaries import Rings, read_boundaries


@dataclass
class _Found:
    """One estimator's figures for one variable or ratio, with a part for each breakdown."""

    whole: Outcome
    parts: list[Outcome]
    is_doubted: list[Array]
    compared: list[Comparison] = field(default_factory=list)
    """Of the domains."""


def estimate_survey(survey: Survey, workers: Workers, debug: bool = False) -> SurveyResults:
    config = survey.loaded.config
    boundaries = _boundaries(survey)
    if config.report.workbook:
        workbook_library()
    warnings = check_weights(survey)
    escaping = (BaseException,) if debug else (InputError, RunError)
    found: dict[str, dict[str, _Found]] = {
        name: {} for name in [*survey.samples, *(item.name for item in survey.ratios)]
    }
    for estimator in survey.binding.estimators:
        try:
            for variable, figures in _apply(survey, estimator, escaping, partial(_spread, workers)).items():
                found[variable][estimator.name] = figures
        except UnservedError:
            raise
        except InputError as error:
            raise type(error)(f"{survey.loaded.source}: estimator '{estimator.name}': {error}") from None
        if estimator.name in warnings:
            found[next(iter(found))][estimator.name].whole.events.append(warnings[estimator.name])
    for variable in survey.samples:
        _tell_failures(survey, variable, found[variable])
    diagnoses = {name: _diagnose(survey.of(name), found[name]) for name in survey.samples}
    return _results(survey, found, diagnoses, boundaries)


def _apply(survey: Survey, estimator: BoundEstimator, escaping: Escaping, spread: Spread) -> dict[str, _Found]:
    with one_thread():
        outcomes = {
            name: evaluate(sample, estimator, estimator.mse is not None, escaping, spread)
            for name, sample in survey.samples.items()
        }
        ratios = [evaluate_ratio(item, survey.samples, outcomes, estimator, escaping, spread) for item in survey.ratios]
    found = {name: _judged(survey.of(name), estimator, outcome) for name, outcome in outcomes.items()}
    for item, outcome in zip(survey.ratios, ratios, strict=True):
        found[item.name] = _judged_ratio(survey.sample, outcome, [found[name] for name in item.variables])
    return found


def _judged(survey: Survey, estimator: BoundEstimator, outcome: Outcome) -> _Found:
    """With what the sample cannot support withheld, and what it speaks against marked."""
    found = _Found(outcome, [], [])
    is_all_doubted = False
    for view, own in survey.sample.views():
        part, is_main = outcome.within(own), not found.parts
        withhold_unsupported(view, estimator, part)
        compared = _comparisons(survey, view, estimator, part) if is_main or view.has_units else []
        doubts = doubts_about(survey, view, estimator, part, compared)
        outcome.events += [doubt.event for doubt in doubts if doubt.event not in outcome.events]
        if is_main:
            found.compared = compared
            is_all_doubted = any(doubt.is_of_all for doubt in doubts)
            note_negative_ends(view, part)
        found.parts.append(part)
        found.is_doubted.append(
            np.any([np.full(len(view.areas), is_all_doubted), *(item.areas for item in doubts)], axis=0)
        )
    return found


def _judged_ratio(sample: Sample, outcome: Outcome, sides: list[_Found]) -> _Found:
    """It is no better supported than its totals."""
    found = _Found(outcome, [], [])
    row = sample.targets.names.index("total")
    for number, (_, own) in enumerate(sample.views()):
        part, totals = outcome.within(own), [side.parts[number] for side in sides]
        part.estimates = np.where(np.isnan(sum(item.estimates[row] for item in totals)), np.nan, part.estimates)
        if part.mse is not None:
            is_unknown = np.isnan(sum(item.uncertainty.mse[row] for item in totals))
            part.mse = np.where(is_unknown, np.nan, part.mse)
            part.interval = None if part.interval is None else np.where(is_unknown, np.nan, part.interval)
        found.parts.append(part)
        found.is_doubted.append(np.any([side.is_doubted[number] for side in sides], axis=0))
    return found


def _tell_failures(survey: Survey, variable: str, found: dict[str, _Found]) -> None:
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


def _results(
    survey: Survey,
    found: dict[str, dict[str, _Found]],
    diagnoses: dict[str, list[pd.DataFrame]],
    boundaries: dict[str, Rings] | None,
) -> SurveyResults:
    config = survey.loaded.config
    estimates, parameters, events, direct, checks = [], [], [], [], []
    for variable, by_estimator in found.items():
        sample = survey.samples.get(variable) or replace(
            survey.sample, targets=replace(survey.sample.targets, indicators=(RATIO,))
        )
        for name, item in by_estimator.items():
            for (view, _), part, is_doubted in zip(sample.views(), item.parts, item.is_doubted, strict=True):
                rows = _rows(view, name, part, config.report.cv_limit, is_doubted)
                estimates.append(rows.assign(variable=variable, breakdown=view.frame.breakdown or DOMAIN))
            parameters += [(name, *pair, variable) for pair in item.whole.parameters.items()]
            events += [(name, event.level, event.kind, event.message, variable) for event in item.whole.events]
            checks += [
                {"estimator": name, **comparison.row(), "variable": variable}
                for comparison in item.compared
                if comparison.is_compared.sum() >= FEWEST_DOMAINS
            ]
        if variable in survey.samples:
            direct.append(_direct(sample).assign(variable=variable, breakdown=DOMAIN))
    all_rows = pd.concat(estimates, ignore_index=True)
    tables = [
        all_rows.drop(columns="is_doubted"),
        pd.DataFrame(parameters, columns=["estimator", "parameter", "value", "variable"]),
        pd.DataFrame(events, columns=["estimator", "level", "kind", "message", "variable"]),
        pd.concat(direct, ignore_index=True),
        pd.DataFrame(checks, columns=[*COLUMNS, "variable"]),
    ]
    if not config.is_table or survey.loaded.adds_sum_alone:
        tables = [table.drop(columns=["variable", "breakdown"], errors="ignore") for table in tables]
    layout = Layout(all_rows[["variable", "breakdown", "is_doubted"]], _cell_labels(survey))
    return SurveyResults(*tables[:4], _joined(diagnoses), boundaries, _about(survey), tables[4], layout)  # type: ignore[call-arg, arg-type]


def _joined(diagnoses: dict[str, list[pd.DataFrame]]) -> list[pd.DataFrame]:
    """With several variables, each model goes by its estimator and its variable."""
    if len(diagnoses) == 1:
        return next(iter(diagnoses.values()))
    named = [
        [table.assign(estimator=table["estimator"] + f", {variable}") for table in tables]
        for variable, tables in diagnoses.items()
        if tables
    ]
    return [pd.concat(tables) for tables in zip(*named, strict=True)]


def _cell_labels(survey: Survey) -> dict[str, pd.DataFrame]:
    """For each breakdown, its cells' codes in each of its columns."""
    config, table = survey.loaded.config, survey.population.table
    columns = {DOMAIN: (config.population.aggregate_to or config.population.domain,), **(config.breakdowns or {})}
    labels = {}
    for view in survey.sample.frame.views:
        filled = np.flatnonzero(view.areas.sizes)
        firsts, name = view.areas.firsts[filled], view.breakdown or DOMAIN
        codes = {column: table.codes(column).take(firsts) for column in columns[name]}
        categories = {
            column: pd.Categorical.from_codes(item.codes, pd.Index(item.labels)) for column, item in codes.items()
        }
        labels[name] = pd.DataFrame(categories, np.array(view.areas.labels)[filled])
    return labels


def _about(survey: Survey) -> dict[str, Any]:
    config, sample = survey.loaded.config, survey.sample
    lines = {name: item.targets.threshold_column or item.targets.threshold for name, item in survey.samples.items()}
    return {
        "name": config.name,
        "subject": subject_of(survey),
        "units": round(sample.frame.domain_sizes.sum()),
        "sampled_units": sample.size,
        "domains": int(np.count_nonzero(sample.frame.domains.sizes)),
        "sampled_domains": int(np.count_nonzero(sample.domains.sizes * sample.frame.domains.sizes)),
        "threshold": next(iter(lines.values())),
        "thresholds": lines,
        "synthetic": survey.population.synthetic,
        "notes": survey.population.table.notes.lines(),
        "population": survey.population.summary,
        "sample": survey.summary,
        "config": resolved_config(config),
        "versions": versions(),
    }


def _comparisons(survey: Survey, view: Sample, estimator: BoundEstimator, outcome: Outcome) -> list[Comparison]:
    """An estimator that is the direct one has nothing to check."""
    if np.isnan(outcome.estimates).all():
        return []
    try:
        with one_thread(), np.errstate(all="ignore"):
            estimate = estimate_of(survey.sample, estimator.name)
            direct = dict(zip(view.targets.names, _direct_values(view)[0], strict=True))
            return [
                item
                for item in comparisons(view, estimate, outcome, predictors_of(survey, estimator))
                if not np.allclose(direct[item.indicator][item.is_compared], item.estimates[item.is_compared], 1e-9, 0)
            ]
    except Exception as error:  # a plugin's predictions are its own code, and a check must not cost the estimates
        outcome.events.append(Event("not_checked", f"its estimates were not checked against the sample: {error}"))
        return []


def subject_of(survey: Survey) -> dict[str, str]:
    """What the table is of. One of something else does not replace it unasked."""
    config = survey.loaded.config
    lines = parse_derive(survey.loaded)
    responses = []
    for response in config.responses.values():
        made_by = [f"{name} = {lines[name].text}" for name in lines if name in sources_of([response], lines)]
        responses.append(f"'{response}' ({', '.join(made_by)})" if made_by else f"'{response}'")
    domains = config.population.aggregate_to or config.population.domain
    return {"response": ", ".join(responses), "domains": f"'{domains}'"}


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
    workers: Workers, function: Callable[..., Any], sample: Any, estimator: BoundEstimator, blocks: Sequence[range]
) -> Iterator[Any]:
    """A bootstrap's blocks of draws go to the workers."""
    draws = sum(map(len, blocks))
    calls = ((function, sample, estimator, block, workers.count > 1) for block in blocks)
    with progress(f"Bootstrap of {estimator.name}", draws, draws) as advance:
        for result, block in zip(workers.map(run_block, calls, ordered=True), blocks, strict=True):
            advance(len(block), len(block))
            yield result


def _diagnose(survey: Survey, found: dict[str, _Found]) -> list[pd.DataFrame]:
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


def _direct(sample: Sample) -> pd.DataFrame:
    """Design-weighted estimates, with the variances of those that are sums."""
    with one_thread():
        values, variances = _direct_values(sample)
    return _cells(sample).assign(direct=values.ravel(), direct_variance=variances.ravel())


def _direct_values(sample: Sample) -> tuple[Array, Array]:
    return sample.cached(("direct by area", sample.frame.breakdown), sample.direct_by_area)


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
            estimates[row], mse[row], own, indicator is not RATIO and is_rate(indicator, sample.y), sample.targets.level
        )
        if indicator.name == "total" and sample.has_units and np.isin(sample.y, (0, 1)).all():  # a count of units
            ends[:, row] = np.clip(
                ends[:, row], np.minimum(estimates[row], 0), np.maximum(estimates[row], sample.frame.area_masses)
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
    columns["is_doubted"] = is_doubted & ~np.isnan(estimates)
    rows = _cells(sample).assign(
        **{key: np.broadcast_to(item, estimates.shape).flatten() for key, item in columns.items()}
    )
    rows.insert(0, "estimator", name)
    return rows[rows["population_size"] != 0]
