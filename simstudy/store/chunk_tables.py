"""Converting the results that workers return into the rows of the stored datasets."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import median
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.base.arrays import Array
from simstudy.store.chunks import SCHEMAS, Cost

if TYPE_CHECKING:  # a report uses this module, and should not have to import the simulation
    from simstudy.simulation.experiment import Chunk


def chunk_costs(chunk: Chunk) -> dict[str, Cost]:
    """Summarise each estimator's computing time per replicate in a chunk, by the estimator's name."""
    costs = {}
    for name, outcomes in zip(chunk.task.estimators, zip(*chunk.outcomes, strict=True), strict=True):
        seconds = [outcome.seconds for outcome in outcomes]
        mse_seconds = [outcome.mse_seconds for outcome in outcomes if outcome.mse_seconds]
        mean = (sum(seconds) + sum(mse_seconds)) / len(seconds)
        costs[name] = Cost(median(seconds), median(mse_seconds) if mse_seconds else None, mean)
    return costs


def truth_table(cells: pd.DataFrame, rows: Sequence[tuple[str, str]], values: Array) -> pd.DataFrame:
    """Arrange true values as a long table with the columns `domain`, `indicator` and `truth`.

    `cells` lists the domains, and `rows` the pairs of a variable and an indicator. `values` has the shape (rows,
    cells). If `cells` has the column `breakdown`, the result also has `variable` and `breakdown`.
    """
    variables, indicators = (np.repeat(names, len(cells)) for names in zip(*rows, strict=True))
    table = pd.DataFrame(
        {"domain": np.tile(cells["domain"], len(rows)), "indicator": indicators, "truth": values.ravel()}
    )
    if "breakdown" not in cells:
        return table
    return table.assign(variable=variables, breakdown=np.tile(cells["breakdown"], len(rows)))


def chunk_tables(chunk: Chunk, domain_table: pd.DataFrame, rows: Sequence[tuple[str, str]]) -> dict[str, pa.Table]:
    """Convert a chunk's outcomes into one Arrow table for each dataset, such as estimates, parameters and events.

    `domain_table` lists the domains of all breakdowns, and `rows` the pairs of a variable and an indicator. The
    estimates are ordered by replicate, estimator, indicator and domain, with the domain changing fastest.
    """
    domains = domain_table["domain"].tolist()
    variables, indicators = zip(*rows, strict=True)
    task = chunk.task
    outcomes = [outcome for row in chunk.outcomes for outcome in row]
    cell_count = len(domains) * len(indicators)
    missing = np.full((len(indicators), len(domains)), np.nan)

    def key_columns(counts: Sequence[int]) -> list[pa.Array]:
        """Return the columns `replicate` and `estimator`, with `counts[i]` rows for outcome i."""
        replicate, estimator = np.divmod(np.repeat(np.arange(len(outcomes)), counts), len(task.estimators))
        return [pa.array(replicate + task.replicates.start), pa.array(task.estimators).take(estimator)]

    def cell_key_columns(counts: Sequence[int]) -> list[pa.Array]:
        """Return `replicate`, `estimator`, `domain` and `indicator`, with all cells `counts[i]` times for outcome i."""
        indicator, domain = np.divmod(np.arange(cell_count * sum(counts)) % cell_count, len(domains))
        return [
            *key_columns([cell_count * count for count in counts]),
            pa.array(domains).take(domain),
            pa.array(indicators).take(indicator),
        ]

    def number_column(arrays: list[Array]) -> pa.Array:
        return pa.array(np.ravel(arrays), from_pandas=True)  # NaN becomes null, which is NA in R and SQL

    events = [event for outcome in outcomes for event in outcome.events]
    columns = {
        "estimates": [
            *cell_key_columns([1] * len(outcomes)),
            number_column([outcome.estimates for outcome in outcomes]),
            number_column([missing if outcome.mse is None else outcome.mse for outcome in outcomes]),
        ],
        "parameters": [
            *key_columns([len(outcome.parameters) for outcome in outcomes]),
            [name for outcome in outcomes for name in outcome.parameters],
            [value for outcome in outcomes for value in outcome.parameters.values()],
        ],
        "events": [
            *key_columns([len(outcome.events) for outcome in outcomes]),
            *([getattr(event, name) for event in events] for name in SCHEMAS["events"].names[2:]),
        ],
    }
    if stages := [stage for outcome in outcomes for stage in outcome.stages]:
        columns["bootstrap"] = [
            *cell_key_columns([len(outcome.stages) for outcome in outcomes]),
            np.repeat([stage.draws for stage in stages], cell_count),
            number_column([stage.bias for stage in stages]),
            number_column([stage.variance for stage in stages]),
        ]
    if intervals := [outcome.interval for outcome in outcomes if outcome.interval is not None]:
        columns["intervals"] = [
            *cell_key_columns([int(outcome.interval is not None) for outcome in outcomes]),
            *(number_column([interval[end] for interval in intervals]) for end in (0, 1)),
        ]
    tables = {dataset: pa.table(arrays, schema=SCHEMAS[dataset]) for dataset, arrays in columns.items()}
    for name in chunk.facts[0] if chunk.facts else ():
        values = [facts[name] for facts in chunk.facts for _ in task.estimators]
        tables["estimates"] = tables["estimates"].append_column(name, number_column(values))
    for dataset, table in tables.items():
        if "breakdown" in domain_table and "domain" in table.column_names:
            row, column = np.divmod(np.arange(len(table)) % cell_count, len(domains))
            table = table.append_column("variable", pa.array(variables).take(row))
            tables[dataset] = table.append_column(
                "breakdown", pa.array(domain_table["breakdown"].tolist()).take(column)
            )
    return tables
