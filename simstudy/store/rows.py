"""Outcomes as the rows of the stored datasets."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import median
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.base.arrays import Array
from simstudy.store.chunks import SCHEMAS, Cost

if TYPE_CHECKING:  # a report reads rows, and need not import what computes them
    from simstudy.simulation.experiment import Chunk


def chunk_costs(chunk: Chunk) -> dict[str, Cost]:
    costs = {}
    for name, outcomes in zip(chunk.task.estimators, zip(*chunk.outcomes, strict=True), strict=True):
        seconds = [outcome.seconds for outcome in outcomes]
        for_mse = [outcome.mse_seconds for outcome in outcomes if outcome.mse_seconds]
        mean = (sum(seconds) + sum(for_mse)) / len(seconds)
        costs[name] = Cost(median(seconds), median(for_mse) if for_mse else None, mean)
    return costs


def truth_table(cells: pd.DataFrame, rows: Sequence[tuple[str, str]], values: Array) -> pd.DataFrame:
    """`values` has a row for each variable's indicator, and a column for each of the `cells`."""
    variables, indicators = (np.repeat(names, len(cells)) for names in zip(*rows, strict=True))
    table = pd.DataFrame(
        {"domain": np.tile(cells["domain"], len(rows)), "indicator": indicators, "truth": values.ravel()}
    )
    return (
        table.assign(variable=variables, breakdown=np.tile(cells["breakdown"], len(rows)))
        if "breakdown" in cells
        else table
    )


def chunk_tables(chunk: Chunk, all_cells: pd.DataFrame, rows: Sequence[tuple[str, str]]) -> dict[str, pa.Table]:
    domains = all_cells["domain"].tolist()
    variables, indicators = zip(*rows, strict=True)
    task = chunk.task
    outcomes = [outcome for row in chunk.outcomes for outcome in row]
    cells = len(domains) * len(indicators)
    blank = np.full((len(indicators), len(domains)), np.nan)

    def keys(counts: Sequence[int]) -> list[pa.Array]:
        replicate, estimator = np.divmod(np.repeat(np.arange(len(outcomes)), counts), len(task.estimators))
        return [pa.array(replicate + task.replicates.start), pa.array(task.estimators).take(estimator)]

    def by_cell(counts: Sequence[int]) -> list[pa.Array]:
        indicator, domain = np.divmod(np.arange(cells * sum(counts)) % cells, len(domains))
        return [
            *keys([cells * count for count in counts]),
            pa.array(domains).take(domain),
            pa.array(indicators).take(indicator),
        ]

    def numbers(arrays: list[Array]) -> pa.Array:
        return pa.array(np.ravel(arrays), from_pandas=True)  # NaN becomes null, which is NA in R and SQL

    events = [event for outcome in outcomes for event in outcome.events]
    columns = {
        "estimates": [
            *by_cell([1] * len(outcomes)),
            numbers([outcome.estimates for outcome in outcomes]),
            numbers([blank if outcome.mse is None else outcome.mse for outcome in outcomes]),
        ],
        "parameters": [
            *keys([len(outcome.parameters) for outcome in outcomes]),
            [name for outcome in outcomes for name in outcome.parameters],
            [value for outcome in outcomes for value in outcome.parameters.values()],
        ],
        "events": [
            *keys([len(outcome.events) for outcome in outcomes]),
            *([getattr(event, name) for event in events] for name in SCHEMAS["events"].names[2:]),
        ],
    }
    if stages := [stage for outcome in outcomes for stage in outcome.stages]:
        columns["bootstrap"] = [
            *by_cell([len(outcome.stages) for outcome in outcomes]),
            np.repeat([stage.draws for stage in stages], cells),
            numbers([stage.bias for stage in stages]),
            numbers([stage.variance for stage in stages]),
        ]
    if intervals := [outcome.interval for outcome in outcomes if outcome.interval is not None]:
        columns["intervals"] = [
            *by_cell([int(outcome.interval is not None) for outcome in outcomes]),
            *(numbers([interval[end] for interval in intervals]) for end in (0, 1)),
        ]
    tables = {dataset: pa.table(arrays, schema=SCHEMAS[dataset]) for dataset, arrays in columns.items()}
    for name in chunk.facts[0] if chunk.facts else ():
        values = [facts[name] for facts in chunk.facts for _ in task.estimators]
        tables["estimates"] = tables["estimates"].append_column(name, numbers(values))
    for dataset, table in tables.items():
        if "breakdown" in all_cells and "domain" in table.column_names:
            row, column = np.divmod(np.arange(len(table)) % cells, len(domains))
            table = table.append_column("variable", pa.array(variables).take(row))
            tables[dataset] = table.append_column("breakdown", pa.array(all_cells["breakdown"].tolist()).take(column))
    return tables
