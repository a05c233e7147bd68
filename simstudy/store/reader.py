"""Reading the stored results of a study, without changing its folder."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.base.arrays import Array, ratio
from simstudy.store import manifest as manifests
from simstudy.store.chunk_tables import truth_table
from simstudy.store.chunks import SCHEMAS, Cost, StoredChunk, scan, stray_notice
from simstudy.store.tables import read_stored_table


class StoredStudy:
    """Read-only access to the results that a simulation study has stored in its folder.

    The results are stored in chunks, each of which holds some replicates of some estimators. A chunk is used only if it
    is intact and its estimators match the manifest. No replicate of an estimator is counted twice.
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self.about = manifests.read_study_manifest(self.folder)
        """The study's manifest, which describes its config, population and estimators."""
        self.manifest: dict[str, Any] = self.about.as_dict()
        """The content of `manifest.json`, as a dict."""
        self.estimator_names = [estimator.name for estimator in self.about.estimators]
        self.indicators = self.about.indicators
        self.is_done = np.zeros((len(self.estimator_names), self.about.replicates), dtype=bool)
        """Whether each estimator has completed each replicate, with shape (estimators, replicates)."""
        chunks = scan(self.folder)[0]
        study = self.about.identity
        self._chunks = [chunk for chunk in chunks if chunk.belongs_to(study) and self._accept_chunk(chunk)]
        self.stray_notice = stray_notice(self.folder, chunks, study)
        """A warning about files in the datasets' folders that do not belong to this study, or None."""

    @property
    def replicates(self) -> int:
        """The number of replicates that every estimator has completed."""
        return int(self.is_done.all(axis=0).sum())

    @property
    def is_partial(self) -> bool:
        """Whether some estimator still lacks some of the replicates that the study asks for."""
        return not self.is_done.all()

    @cached_property
    def truth(self) -> pd.DataFrame:
        """A table of the true values, in the columns `domain`, `indicator` and `truth`.

        If each replicate has a new population, the values are the means over the replicates.
        """
        if not self.about.redraw:
            return self.table("truth")
        sums = np.zeros((len(self.about.all_rows), len(self.domains)))
        is_counted = np.zeros(self.is_done.shape[1], dtype=bool)
        for chunk in sorted(self._chunks, key=lambda chunk: chunk.replicates.start):
            replicates = self._position_of(chunk)[1]
            for values in self._chunk_values(chunk, "truth")[~is_counted[replicates], 0]:
                sums += values
            is_counted[replicates] = True
        return truth_table(self.domains, self.about.all_rows, ratio(sums, np.array(is_counted.sum()), np.nan))

    @cached_property
    def domains(self) -> pd.DataFrame:
        """A table of the domains, in the columns `domain`, `population_size` and `sample_size` (the expected size).

        A study of `areas` adds the `standard_error` of the direct estimates, and has NaN for sizes that it lacks.
        """
        domains = self.table("domains")
        if self._has_own_design:
            return domains.assign(sample_size=self.realised("sample_size").mean().to_numpy())
        if (areas := self.about.config.get("areas")) and "standard_error" not in domains:
            # Earlier releases stored a size of 1 for every area.
            domains = domains.assign(sample_size=np.nan)
            return domains if "population_size" in areas else domains.assign(population_size=np.nan)
        return domains

    @cached_property
    def allocation(self) -> pd.DataFrame:
        """A table of the design's strata, with each one's `population_size` and `sample_size`."""
        allocation = self.table("allocation")
        if self._has_own_design:
            return allocation.assign(sample_size=self.parts[0].domains["sample_size"].sum())
        return allocation

    @property
    def _has_own_design(self) -> bool:
        """Whether a function of the user's draws the samples, so that only the replicates show their sizes."""
        return "function" in self.about.config.get("design", {})

    @cached_property
    def _domain_count(self) -> int:
        return len(self.table("domains"))

    def realised(self, column: str) -> pd.DataFrame:
        """Return what a design with a random sample size gave in each domain, in each stored replicate.

        Args:
            column: "sample_size" for the number of sampled units, or "weight_sum" for the sum of their weights.

        Returns:
            A table with one row for each replicate, and one column for each domain.
        """
        return pd.DataFrame(self._replicate_values(self.indicators[0], column)).dropna()

    @property
    def estimates(self) -> pd.DataFrame:
        """A table of every `estimate` and its `mse`, by `replicate`, `estimator`, `domain` and `indicator`."""
        return self.dataset("estimates")

    @property
    def parameters(self) -> pd.DataFrame:
        """A table of the `value` of each `parameter` that an estimator reported, by `replicate` and `estimator`."""
        return self.dataset("parameters")

    @property
    def events(self) -> pd.DataFrame:
        """A table of the warnings and failures, by `replicate` and `estimator`.

        Its other columns are `level`, `kind`, `message` and `traceback`.
        """
        return self.dataset("events")

    @cached_property
    def own_measures(self) -> pd.DataFrame | None:
        """A table of the user's performance measures, or None if there are none or no run has finished.

        A row without a domain holds the mean over the domains.
        """
        is_stored = self.about.report.measures and (self.folder / "measures.parquet").exists()
        return self.table("measures") if is_stored else None

    @cached_property
    def domain_groups(self) -> pd.DataFrame:
        """A table of the `group` of each `domain`, for each name in `report.by` (the column `by`). It may be empty."""
        if self.about.report.by and (self.folder / "domain_groups.parquet").exists():
            return self.table("domain_groups")
        return pd.DataFrame(columns=["domain", "by", "group"])

    def chunk_costs(self) -> pd.DataFrame:
        """Return a table of computing times, with a row for each estimator in each stored chunk of replicates.

        `replicates` is the number of replicates in the chunk. The times are in seconds for one replicate: `typical` is
        the median without the MSE, `typical_mse` is the median for the MSE, and `mean` is the mean of both together.
        """
        rows = [(name, len(chunk.replicates), *cost) for chunk in self._chunks for name, cost in chunk.costs.items()]
        return pd.DataFrame(rows, columns=["estimator", "replicates", *Cost._fields]).astype({"typical_mse": float})

    def table(self, name: str) -> pd.DataFrame:
        """Read one of the tables that the study stores once, and not for each replicate.

        Args:
            name: The name of its Parquet file without the suffix, such as "truth" or "domains".

        Returns:
            The table as it is stored.
        """
        return read_stored_table(self.folder / f"{name}.parquet")

    def dataset(self, name: str, columns: list[str] | None = None, as_categories: bool = False) -> pd.DataFrame:
        """Read one of the datasets that have rows for each replicate.

        Args:
            name: "estimates", "parameters", "events", "intervals" or "bootstrap".
            columns: The columns to read. The default is all of them.
            as_categories: Whether to read labels as categories, which saves memory.

        Returns:
            The rows of all the stored replicates. The table is empty if there are none.
        """
        parts = [chunk.read(name, columns, as_categories) for chunk in self._chunks if name in chunk.datasets]
        table = pa.concat_tables(parts) if parts else SCHEMAS[name].empty_table().select(columns or SCHEMAS[name].names)
        data: pd.DataFrame = table.to_pandas()
        return data

    @property
    def parts(self) -> "list[StoredStudy]":
        """The study divided into one part for each variable or ratio in each breakdown.

        Each part can be read like a study of one variable. Without variables, ratios and breakdowns, the only part is
        the study itself.
        """
        if self.about.rows is None:
            return [self]
        variables = dict.fromkeys(variable for variable, _ in self.about.rows)
        return [
            StudyPart(self, name, breakdown) for name in variables for breakdown in self.domains["breakdown"].unique()
        ]

    @property
    def labels(self) -> dict[str, str]:
        """The `variable` and the `breakdown` that identify one of a study's `parts`. It is empty for a whole study."""
        return {}

    def is_rate(self, indicator: str) -> bool:
        """Whether an indicator is a rate, which lies between 0 and 1.

        Args:
            indicator: The name of one of `indicators`.

        Returns:
            True for a rate, such as the head count ratio.
        """
        return indicator in self.about.rates

    def truth_of(self, indicator: str) -> Array:
        """Return the true values of one indicator, as the table `truth` has them.

        Args:
            indicator: The name of one of `indicators`.

        Returns:
            One value for each domain.
        """
        return np.asarray(self.truth.loc[self.truth["indicator"] == indicator, "truth"], dtype=float)

    @property
    def population_count(self) -> int | None:
        """The number of pseudo-populations that the replicates take in turn, or None if the study has no such set."""
        return self.about.population.built

    def errors(self, indicator: str) -> Array:
        """Return each estimate minus its true value, for one indicator.

        In a study from one sample, the errors are multiplied by `scale`.

        Args:
            indicator: The name of one of `indicators`.

        Returns:
            An array of shape (estimators, replicates, domains), with NaN where there is no estimate.
        """
        errors = self.cube(indicator)
        errors -= self.truth_by_replicate(indicator)
        errors *= self.scale(indicator)
        return errors

    def scale(self, indicator: str) -> Array | float:
        """Return the factors that make the errors from different pseudo-populations comparable.

        In a study from one sample, each pseudo-population has its own true values. The factor is the mean true value
        divided by the replicate's true value, without its sign.

        Args:
            indicator: The name of one of `indicators`.

        Returns:
            An array that broadcasts to the shape (replicates, domains), or 1 for any other kind of study.
        """
        if not self.about.is_from_one_sample:
            return 1.0
        return np.abs(ratio(self.truth_of(indicator), self.truth_by_replicate(indicator), np.nan))

    def truth_by_replicate(self, indicator: str) -> Array:
        """Return the true values of one indicator in each replicate's population.

        Args:
            indicator: The name of one of `indicators`.

        Returns:
            An array of shape (replicates, domains), or of shape (domains,) if all replicates share one population.
        """
        if self.about.redraw:
            return self._replicate_values(indicator, "truth")
        if not (count := self.population_count):
            return self.truth_of(indicator)
        rows = self.table("populations").query("indicator == @indicator")
        return np.asarray(rows["truth"].to_numpy().reshape(count, -1)[np.arange(self.is_done.shape[1]) % count])

    @cached_property
    def is_sampled(self) -> Array:
        """Whether the design covers each domain in each replicate, with shape (replicates, domains).

        It is False where the design left the domain out.
        """
        if "weight_sum" in (self.about.facts or ()):  # a domain without units by chance is still covered by the design
            is_ever_sampled = self.realised("sample_size").any().to_numpy()
            return np.broadcast_to(is_ever_sampled, (self.is_done.shape[1], len(self.domains)))
        if "sample_size" in (self.about.facts or ()):
            return np.asarray(self._replicate_values(self.indicators[0], "sample_size") != 0)
        return np.broadcast_to(self.domains["sample_size"].to_numpy() > 0, (self.is_done.shape[1], len(self.domains)))

    def _replicate_values(self, indicator: str, column: str) -> Array:
        """Read a column of the estimates that is the same for every estimator, as an array (replicates, domains)."""
        values = np.full((self.is_done.shape[1], self._domain_count), np.nan)
        for chunk in self._chunks:
            values[self._position_of(chunk)[1]] = self._chunk_values(chunk, column)[
                :, 0, self.indicators.index(indicator)
            ]
        return values

    def _chunk_values(self, chunk: StoredChunk, column: str) -> Array:
        """Read one column of a chunk's estimates, as an array of shape (replicates, estimators, indicators, domains).

        This relies on the chunk's rows being stored in that order, with the domain changing fastest.
        """
        shape = (len(chunk.replicates), len(chunk.fingerprints), len(self.about.all_rows), self._domain_count)
        values = chunk.read("estimates", [column])[column].cast(pa.float64())
        return np.asarray(pc.fill_null(values, np.nan).to_numpy().reshape(shape))

    def cube(self, indicator: str, column: str = "estimate") -> Array:
        """Return one indicator's estimates, or another column of `estimates`, as a three-dimensional array.

        Args:
            indicator: The name of one of `indicators`.
            column: The column to read, such as "estimate" or "mse".

        Returns:
            An array of shape (estimators, replicates, domains), with NaN where there is no value.
        """
        values = np.full((*self.is_done.shape, len(self.domains)), np.nan)
        for chunk in self._chunks:
            block = self._chunk_values(chunk, column)
            values[self._position_of(chunk)] = block[:, :, self.indicators.index(indicator)].transpose(1, 0, 2)
        return values

    def _position_of(self, chunk: StoredChunk) -> tuple[list[int], slice]:
        """Return the positions of a chunk's estimators and replicates, as an index into an array such as `is_done`."""
        rows = [self.estimator_names.index(name) for name in chunk.fingerprints]
        return rows, slice(chunk.replicates.start - 1, chunk.replicates.stop - 1)

    def _accept_chunk(self, chunk: StoredChunk) -> bool:
        """Mark a chunk's replicates as done if the chunk can be used, and return whether it can.

        It cannot be used if an estimator has changed since, if it goes beyond the study's number of replicates, or if
        it overlaps a chunk that has been accepted already.
        """
        is_current = chunk.fingerprints.items() <= self.about.fingerprints.items()
        if (
            not is_current
            or chunk.replicates[-1] > self.is_done.shape[1]
            or self.is_done[self._position_of(chunk)].any()
        ):
            return False
        self.is_done[self._position_of(chunk)] = True
        return True


class StudyPart(StoredStudy):
    """The stored results of one variable or ratio in one breakdown, which can be read like a study of their own."""

    def __init__(self, study: StoredStudy, variable: str, breakdown: str) -> None:
        for name in ("folder", "about", "manifest", "estimator_names", "is_done", "_chunks", "stray_notice"):
            setattr(self, name, getattr(study, name))
        self._study = study
        self._labels = {"variable": variable, "breakdown": breakdown}
        self._rows = [row for row, (name, _) in enumerate(study.about.all_rows) if name == variable]
        self._columns = np.flatnonzero(study.domains["breakdown"] == breakdown)
        self.indicators = [study.about.all_rows[row][1] for row in self._rows]

    @property
    def labels(self) -> dict[str, str]:
        return self._labels

    @property
    def parts(self) -> list[StoredStudy]:
        return [self]

    def is_rate(self, indicator: str) -> bool:
        return f"{self._labels['variable']}/{indicator}" in self.about.rates

    @cached_property
    def truth(self) -> pd.DataFrame:
        return self._select_part(self._study.truth)

    def table(self, name: str) -> pd.DataFrame:
        return self._select_part(self._study.table(name))

    def dataset(self, name: str, columns: list[str] | None = None, as_categories: bool = False) -> pd.DataFrame:
        return self._select_part(self._study.dataset(name, columns, as_categories))

    def _select_part(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return the rows of a table that belong to this part, without the columns `variable` and `breakdown`."""
        for column, label in self._labels.items():
            if column in rows:
                rows = rows[rows[column] == label].drop(columns=column)
        return rows.reset_index(drop=True)

    def _chunk_values(self, chunk: StoredChunk, column: str) -> Array:
        return np.asarray(self._study._chunk_values(chunk, column)[:, :, self._rows][..., self._columns])
