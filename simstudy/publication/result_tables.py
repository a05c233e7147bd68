"""The judged figures of `estimate`, as the tables of its results."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, ratio
from simstudy.base.intervals import published_interval
from simstudy.base.versions import versions
from simstudy.config.schema import DOMAIN
from simstudy.estimation.comparison import COLUMNS, FEWEST_DOMAINS
from simstudy.estimation.validation import ValidatedOutcome, direct_values
from simstudy.indicators.definitions import RATIO, is_rate
from simstudy.population.cleaning import parse_derive, sources_of
from simstudy.preparation.fingerprints import resolved_config
from simstudy.preparation.prepared import Survey
from simstudy.publication.results import SurveyResults
from simstudy.publication.rounded_tables import Layout
from simstudy.readers.boundaries import Rings
from simstudy.sample.sample import Sample
from simstudy.simulation.experiment import one_thread
from simstudy.simulation.outcome import Outcome


def survey_results(
    survey: Survey,
    found: dict[str, dict[str, ValidatedOutcome]],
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
    is_table = config.is_table and not survey.loaded.only_adds_grand_total

    def published(table: pd.DataFrame) -> pd.DataFrame:
        return table if is_table else table.drop(columns=["variable", "breakdown"], errors="ignore")

    return SurveyResults(
        estimates=published(all_rows.drop(columns="is_doubted")),
        parameters=published(pd.DataFrame(parameters, columns=["estimator", "parameter", "value", "variable"])),
        events=published(pd.DataFrame(events, columns=["estimator", "level", "kind", "message", "variable"])),
        direct=published(pd.concat(direct, ignore_index=True)),
        diagnosis=_joined(diagnoses),
        boundaries=boundaries,
        about=_about(survey),
        checks=published(pd.DataFrame(checks, columns=[*COLUMNS, "variable"])),
        layout=Layout(all_rows[["variable", "breakdown", "is_doubted"]], _cell_labels(survey)),
    )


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


def _direct(sample: Sample) -> pd.DataFrame:
    """Design-weighted estimates, with the variances of those that are sums."""
    with one_thread():
        values, variances = direct_values(sample)
    return _cells(sample).assign(direct=values.ravel(), direct_variance=variances.ravel())


def _cells(sample: Sample) -> pd.DataFrame:
    domains, indicators = sample.frame.areas.labels, sample.targets.names
    return pd.DataFrame({"domain": np.tile(domains, len(indicators)), "indicator": np.repeat(indicators, len(domains))})


def _rows(sample: Sample, name: str, outcome: Outcome, cv_limit: float | None, is_doubted: Array) -> pd.DataFrame:
    estimates = outcome.estimates
    mse = outcome.uncertainty.mse
    is_doubted = is_doubted & ~np.isnan(estimates)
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
        is_low = (cv > cv_limit) | is_doubted
        columns["reliability"] = np.select([is_low, cv <= cv_limit], ["low", "ok"], "unknown")
    columns["is_doubted"] = is_doubted
    rows = _cells(sample).assign(
        **{key: np.broadcast_to(item, estimates.shape).flatten() for key, item in columns.items()}
    )
    rows.insert(0, "estimator", name)
    return rows[rows["population_size"] != 0]
