"""Stored results, read without changing the folder."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.base.arrays import Array, ratio
from simstudy.store import manifest as manifests
from simstudy.store.chunks import SCHEMAS, Cost, StoredChunk, scan, stray_notice
from simstudy.store.rows import truth_table
from simstudy.store.tables import read_stored_table


class StoredStudy:
    """Only sound chunks of the manifest's estimators count, each replicate once."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self.about = manifests.read_study_manifest(self.folder)
        self.manifest: dict[str, Any] = self.about.as_dict()
        """The same as `about`, as plain data."""
        self.estimator_names = [estimator.name for estimator in self.about.estimators]
        self.indicators = self.about.indicators
        self.is_done = np.zeros((len(self.estimator_names), self.about.replicates), dtype=bool)
        """Which estimators (rows) have been through which replicates (columns)."""
        chunks = scan(self.folder)[0]
        study = self.about.identity
        self._chunks = [chunk for chunk in chunks if chunk.is_of(study) and self._claim(chunk)]
        self.stray_notice = stray_notice(self.folder, chunks, study)

    @property
    def replicates(self) -> int:
        """How many replicates every estimator has been through."""
        return int(self.is_done.all(axis=0).sum())

    @property
    def is_partial(self) -> bool:
        return not self.is_done.all()

    @cached_property
    def truth(self) -> pd.DataFrame:
        """The true values. Where the population is redrawn, they are the means over the replicates."""
        if not self.about.redraw:
            return self.table("truth")
        sums = np.zeros((len(self.about.all_rows), len(self.domains)))
        is_counted = np.zeros(self.is_done.shape[1], dtype=bool)
        for chunk in sorted(self._chunks, key=lambda chunk: chunk.replicates.start):
            place = self._place(chunk)[1]
            for values in self._block(chunk, "truth")[~is_counted[place], 0]:
                sums += values
            is_counted[place] = True
        return truth_table(self.domains, self.about.all_rows, ratio(sums, np.array(is_counted.sum()), np.nan))

    @cached_property
    def domains(self) -> pd.DataFrame:
        """`domain`, `population_size` and the expected `sample_size`."""
        return self.table("domains")

    @cached_property
    def allocation(self) -> pd.DataFrame:
        return self.table("allocation")

    @property
    def estimates(self) -> pd.DataFrame:
        return self.dataset("estimates")

    @property
    def parameters(self) -> pd.DataFrame:
        return self.dataset("parameters")

    @property
    def events(self) -> pd.DataFrame:
        return self.dataset("events")

    @cached_property
    def own_measures(self) -> pd.DataFrame | None:
        """The user's own, once a run has finished. The row without a domain holds their mean over the domains."""
        is_there = self.about.report.measures and (self.folder / "measures.parquet").exists()
        return self.table("measures") if is_there else None

    def chunk_costs(self) -> pd.DataFrame:
        """Each estimator's seconds in each chunk, with its number of `replicates`."""
        rows = [(name, len(chunk.replicates), *cost) for chunk in self._chunks for name, cost in chunk.costs.items()]
        return pd.DataFrame(rows, columns=["estimator", "replicates", *Cost._fields]).astype({"typical_mse": float})

    def table(self, name: str) -> pd.DataFrame:
        return read_stored_table(self.folder / f"{name}.parquet")

    def dataset(self, name: str, columns: list[str] | None = None, as_categories: bool = False) -> pd.DataFrame:
        parts = [chunk.read(name, columns, as_categories) for chunk in self._chunks if name in chunk.datasets]
        table = pa.concat_tables(parts) if parts else SCHEMAS[name].empty_table().select(columns or SCHEMAS[name].names)
        data: pd.DataFrame = table.to_pandas()
        return data

    @property
    def parts(self) -> "list[StoredStudy]":
        """Each variable or ratio in each breakdown, as a study of its own; or this one, if it is no table."""
        if self.about.rows is None:
            return [self]
        variables = dict.fromkeys(variable for variable, _ in self.about.rows)
        return [
            StudyPart(self, name, breakdown) for name in variables for breakdown in self.domains["breakdown"].unique()
        ]

    @property
    def labels(self) -> dict[str, str]:
        """The columns that tell a part of a table from the others."""
        return {}

    def is_rate(self, indicator: str) -> bool:
        return indicator in self.about.rates

    def truth_of(self, indicator: str) -> Array:
        return np.asarray(self.truth.loc[self.truth["indicator"] == indicator, "truth"], dtype=float)

    @property
    def population_count(self) -> int | None:
        """How many populations the replicates take in turn, if there are several."""
        return self.about.population.built

    def errors(self, indicator: str) -> Array:
        """Estimate minus truth: estimators by replicates by domains."""
        errors = self.cube(indicator)
        errors -= self.truth_by_replicate(indicator)
        errors *= self.scale(indicator)
        return errors

    def scale(self, indicator: str) -> Array | float:
        """Built populations differ in their truth. This brings each replicate's errors to the scale of the mean one."""
        if not self.about.is_from_one_sample:
            return 1.0
        return np.abs(ratio(self.truth_of(indicator), self.truth_by_replicate(indicator), np.nan))

    def truth_by_replicate(self, indicator: str) -> Array:
        if self.about.redraw:
            return self._fact(indicator, "truth")
        if not (count := self.population_count):
            return self.truth_of(indicator)
        rows = self.table("populations").query("indicator == @indicator")
        return np.asarray(rows["truth"].to_numpy().reshape(count, -1)[np.arange(self.is_done.shape[1]) % count])

    @cached_property
    def is_sampled(self) -> Array:
        """Replicates by domains: false where the design left the domain out."""
        if "sample_size" in (self.about.facts or ()):
            return np.asarray(self._fact(self.indicators[0], "sample_size") != 0)
        return np.broadcast_to(self.domains["sample_size"].to_numpy() > 0, (self.is_done.shape[1], len(self.domains)))

    def _fact(self, indicator: str, column: str) -> Array:
        """Replicates by domains, of a column that is the same for every estimator."""
        values = np.full((self.is_done.shape[1], len(self.domains)), np.nan)
        for chunk in self._chunks:
            values[self._place(chunk)[1]] = self._block(chunk, column)[:, 0, self.indicators.index(indicator)]
        return values

    def _block(self, chunk: StoredChunk, column: str) -> Array:
        """Within a chunk rows run over replicates, estimators, indicators and domains, the last fastest."""
        shape = (len(chunk.replicates), len(chunk.fingerprints), len(self.about.all_rows), len(self.domains))
        values = chunk.read("estimates", [column])[column].cast(pa.float64())
        return np.asarray(pc.fill_null(values, np.nan).to_numpy().reshape(shape))

    def cube(self, indicator: str, column: str = "estimate") -> Array:
        """Estimators by replicates by domains, NaN where there is nothing."""
        values = np.full((*self.is_done.shape, len(self.domains)), np.nan)
        for chunk in self._chunks:
            block = self._block(chunk, column)
            values[self._place(chunk)] = block[:, :, self.indicators.index(indicator)].transpose(1, 0, 2)
        return values

    def _place(self, chunk: StoredChunk) -> tuple[list[int], slice]:
        rows = [self.estimator_names.index(name) for name in chunk.fingerprints]
        return rows, slice(chunk.replicates.start - 1, chunk.replicates.stop - 1)

    def _claim(self, chunk: StoredChunk) -> bool:
        is_current = chunk.fingerprints.items() <= self.about.fingerprints.items()
        if not is_current or chunk.replicates[-1] > self.is_done.shape[1] or self.is_done[self._place(chunk)].any():
            return False
        self.is_done[self._place(chunk)] = True
        return True


class StudyPart(StoredStudy):
    """One variable or ratio of a table, in one breakdown."""

    def __init__(self, whole: StoredStudy, variable: str, breakdown: str) -> None:
        for name in ("folder", "about", "manifest", "estimator_names", "is_done", "_chunks", "stray_notice"):
            setattr(self, name, getattr(whole, name))
        self._whole = whole
        self._labels = {"variable": variable, "breakdown": breakdown}
        self._rows = [row for row, (name, _) in enumerate(whole.about.all_rows) if name == variable]
        self._columns = np.flatnonzero(whole.domains["breakdown"] == breakdown)
        self.indicators = [whole.about.all_rows[row][1] for row in self._rows]

    @property
    def labels(self) -> dict[str, str]:
        return self._labels

    def is_rate(self, indicator: str) -> bool:
        return f"{self._labels['variable']}/{indicator}" in self.about.rates

    @cached_property
    def truth(self) -> pd.DataFrame:
        return self._own(self._whole.truth)

    def table(self, name: str) -> pd.DataFrame:
        return self._own(self._whole.table(name))

    def dataset(self, name: str, columns: list[str] | None = None, as_categories: bool = False) -> pd.DataFrame:
        return self._own(self._whole.dataset(name, columns, as_categories))

    def _own(self, rows: pd.DataFrame) -> pd.DataFrame:
        for column, label in self._labels.items():
            if column in rows:
                rows = rows[rows[column] == label].drop(columns=column)
        return rows.reset_index(drop=True)

    def _block(self, chunk: StoredChunk, column: str) -> Array:
        return np.asarray(self._whole._block(chunk, column)[:, :, self._rows][..., self._columns])
