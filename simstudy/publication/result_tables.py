"""Building the result tables of `estimate` from the estimators' validated outcomes."""

from typing import Any

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, ratio
from simstudy.base.intervals import published_interval
from simstudy.base.versions import versions
from simstudy.config.schema import DOMAIN
from simstudy.estimation.comparison import COLUMNS, MIN_DOMAINS
from simstudy.estimation.validation import ValidatedOutcome, direct_values
from simstudy.indicators.definitions import RATIO, is_rate
from simstudy.population.cleaning import parse_derive, sources_of
from simstudy.preparation.manifests import resolved_config
from simstudy.preparation.prepared import Survey
from simstudy.publication.results import SurveyResults
from simstudy.publication.rounded_tables import Layout
from simstudy.readers.boundaries import Rings
from simstudy.sample.sample import Sample
from simstudy.simulation.experiment import one_thread
from simstudy.simulation.outcome import Outcome


def survey_results(
    survey: Survey,
    outcomes: dict[str, dict[str, ValidatedOutcome]],
    diagnoses: dict[str, list[pd.DataFrame]],
    boundaries: dict[str, Rings] | None,
) -> SurveyResults:
    """Collect the validated outcomes into the tables of estimates, parameters, events, direct estimates and checks.

    `outcomes` is keyed by variable or ratio, and then by estimator. `diagnoses` has each variable's tables of model
    diagnostics, and `boundaries` has the domains' outlines for maps.
    """
    config = survey.loaded.config
    estimates, parameters, events, direct, checks = [], [], [], [], []
    cells = _cell_codes(survey)
    for variable, by_estimator in outcomes.items():
        sample = survey.sample_of(variable)
        for name, validated in by_estimator.items():
            breakdowns = zip(sample.views(), validated.by_breakdown, validated.is_flagged, strict=True)
            for (view, _), part, is_flagged in breakdowns:
                rows = _estimate_rows(view, name, part, config.report.cv_limit, is_flagged)
                breakdown = view.frame.breakdown or DOMAIN
                estimates.append(_in_order_of(cells[breakdown], rows).assign(variable=variable, breakdown=breakdown))
            parameters += [(name, *pair, variable) for pair in validated.outcome.parameters.items()]
            events += [(name, event.level, event.kind, event.message, variable) for event in validated.outcome.events]
            checks += [
                {"estimator": name, **comparison.row(), "variable": variable}
                for comparison in validated.comparisons
                if comparison.is_compared.sum() >= MIN_DOMAINS
            ]
        if variable in survey.samples:
            direct.append(_direct_table(sample).assign(variable=variable, breakdown=DOMAIN))
    all_rows = pd.concat(estimates, ignore_index=True)
    names_variable_and_breakdown = config.is_table and not survey.loaded.only_adds_grand_total

    def with_published_columns(table: pd.DataFrame) -> pd.DataFrame:
        """Drop the columns `variable` and `breakdown`, unless the config asks for several variables or breakdowns."""
        if names_variable_and_breakdown:
            return table
        return table.drop(columns=["variable", "breakdown"], errors="ignore")

    return SurveyResults(
        estimates=with_published_columns(all_rows.drop(columns="is_doubted")),
        parameters=with_published_columns(
            pd.DataFrame(parameters, columns=["estimator", "parameter", "value", "variable"])
        ),
        events=with_published_columns(
            pd.DataFrame(events, columns=["estimator", "level", "kind", "message", "variable"])
        ),
        direct=with_published_columns(pd.concat(direct, ignore_index=True)),
        diagnosis=_stack_diagnoses(diagnoses),
        boundaries=boundaries,
        about=_describe_survey(survey),
        checks=with_published_columns(pd.DataFrame(checks, columns=[*COLUMNS, "variable"])),
        layout=Layout(all_rows[["variable", "breakdown", "is_doubted"]], cells),
    )


def _stack_diagnoses(diagnoses: dict[str, list[pd.DataFrame]]) -> list[pd.DataFrame]:
    """Combine the variables' tables of model diagnostics into one set of tables.

    With several variables, the variable's name is added to the `estimator` column.
    """
    if len(diagnoses) == 1:
        return next(iter(diagnoses.values()))
    named = [
        [table.assign(estimator=table["estimator"] + f", {variable}") for table in tables]
        for variable, tables in diagnoses.items()
        if tables
    ]
    return [pd.concat(tables) for tables in zip(*named, strict=True)]


def _cell_codes(survey: Survey) -> dict[str, pd.DataFrame]:
    """Return a table for each breakdown, with a row for each non-empty cell and its code in each defining column.

    If a column is a factor, the cells are in the order of its levels.
    """
    config = survey.loaded.config
    columns = {DOMAIN: (config.population.aggregate_to or config.population.domain,), **(config.breakdowns or {})}
    tables = {}
    for view in survey.sample.frame.views:
        name = view.breakdown or DOMAIN
        table, areas = survey.population.table, view.areas
        if survey.rows and not view.knows_areas:
            table, areas = survey.rows, survey.rows.cells(columns[name]).without_empty()
        non_empty = np.flatnonzero(areas.sizes)
        first_units = areas.firsts[non_empty]
        codes = {column: table.codes(column).take(first_units) for column in columns[name]}
        orders = {column: levels for column in codes if (levels := table.levels(column)) and not levels.is_alphabetical}
        codes |= {
            column: codes[column].renumbered(order.arranged(codes[column].labels)) for column, order in orders.items()
        }
        categories = {
            column: pd.Categorical.from_codes(column_codes.codes, pd.Index(column_codes.labels))
            for column, column_codes in codes.items()
        }
        tables[name] = pd.DataFrame(categories, np.array(areas.labels)[non_empty])
        if orders:
            tables[name] = tables[name].sort_values(list(codes), kind="stable")
    return tables


def _in_order_of(cells: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """Sort the rows of each indicator so that their `domain` follows the index of `cells`."""
    return rows.iloc[
        np.lexsort((cells.index.get_indexer(pd.Index(rows["domain"])), pd.factorize(rows["indicator"])[0]))
    ]


def _describe_survey(survey: Survey) -> dict[str, Any]:
    """Return the facts about the survey that the report needs: sizes, thresholds, notes, the config and versions."""
    config, sample = survey.loaded.config, survey.sample
    thresholds = {
        name: variable_sample.targets.threshold_column or variable_sample.targets.threshold
        for name, variable_sample in survey.samples.items()
    }
    return {
        "name": config.name,
        "subject": _describe_subject(survey),
        "units": round(sample.frame.domain_sizes.sum()),
        "sampled_units": sample.size,
        "domains": int(np.count_nonzero(sample.frame.domains.sizes)),
        "sampled_domains": int(np.count_nonzero(sample.domains.sizes * sample.frame.domains.sizes)),
        "threshold": next(iter(thresholds.values())),
        "thresholds": thresholds,
        "synthetic": survey.population.synthetic,
        "notes": survey.population.table.notes.lines(),
        "population": survey.population.summary,
        "sample": survey.summary,
        "config": resolved_config(config),
        "versions": versions(),
    }


def _describe_subject(survey: Survey) -> dict[str, str]:
    """Describe what was estimated: the responses, with the expressions that derive them, and the domain column.

    The description is stored with the estimates, so that estimates of something else do not silently replace them.
    """
    config = survey.loaded.config
    derived = parse_derive(survey.loaded)
    responses = []
    for response in config.responses.values():
        definitions = [f"{name} = {derived[name].text}" for name in derived if name in sources_of([response], derived)]
        responses.append(f"'{response}' ({', '.join(definitions)})" if definitions else f"'{response}'")
    domains = config.population.aggregate_to or config.population.domain
    return {"response": ", ".join(responses), "domains": f"'{domains}'"}


def _direct_table(sample: Sample) -> pd.DataFrame:
    """Tabulate the design-weighted direct estimates by indicator and domain, with variances for those that are sums."""
    with one_thread():
        values, variances = direct_values(sample)
    return _key_columns(sample).assign(direct=values.ravel(), direct_variance=variances.ravel())


def _key_columns(sample: Sample) -> pd.DataFrame:
    """Return the columns `domain` and `indicator` that label a flattened array of indicators by areas."""
    domains, indicators = sample.frame.areas.labels, sample.targets.names
    return pd.DataFrame({"domain": np.tile(domains, len(indicators)), "indicator": np.repeat(indicators, len(domains))})


def _estimate_rows(
    sample: Sample, name: str, outcome: Outcome, cv_limit: float | None, is_flagged: Array
) -> pd.DataFrame:
    """Tabulate one estimator's estimates for one breakdown, with their MSEs, CVs, intervals and area sizes.

    `name` is the estimator's name, and `is_flagged` marks the areas with a reliability flag. The column `reliability`
    is added only if there is a `cv_limit`. Areas without population units are left out.
    """
    estimates = outcome.estimates
    mse = outcome.uncertainty.mse
    is_flagged = is_flagged & ~np.isnan(estimates)
    rmse = np.sqrt(np.where(mse < 0, np.nan, mse))
    limits = np.empty((2, *estimates.shape))
    for row, indicator in enumerate(sample.targets.indicators):
        estimator_limits = None if outcome.interval is None else outcome.interval[:, row]
        is_a_rate = indicator is not RATIO and is_rate(indicator, sample.y)
        limits[:, row] = published_interval(estimates[row], mse[row], estimator_limits, is_a_rate, sample.targets.level)
        if indicator.name == "total" and sample.has_units and np.isin(sample.y, (0, 1)).all():
            # A count of units lies between 0 and the area's size, unless the estimate itself does not.
            largest = np.maximum(estimates[row], np.nan_to_num(sample.frame.area_masses, nan=np.inf))
            limits[:, row] = np.clip(limits[:, row], np.minimum(estimates[row], 0), largest)
    lower, upper = np.where(np.isnan(estimates) | (mse < 0), np.nan, limits)
    cv = ratio(100 * rmse, np.abs(estimates), np.nan)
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
    if cv_limit is not None:  # an estimate without a CV is never marked ok
        is_low = (cv > cv_limit) | is_flagged
        columns["reliability"] = np.select([is_low, cv <= cv_limit], ["low", "ok"], "unknown")
    columns["is_doubted"] = is_flagged
    rows = _key_columns(sample).assign(
        **{key: np.broadcast_to(values, estimates.shape).flatten() for key, values in columns.items()}
    )
    rows.insert(0, "estimator", name)
    return rows[rows["population_size"] != 0]
