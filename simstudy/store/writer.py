"""Opening an output folder for a run: checking its stored results, setting aside outdated ones and adding new ones."""

import itertools
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from simstudy.errors import StoreError, listing
from simstudy.simulation.experiment import Chunk, Task
from simstudy.store import manifest as manifests
from simstudy.store.chunk_tables import chunk_costs, chunk_tables
from simstudy.store.chunks import SCHEMAS, StoredChunk, scan, stray_notice, write_chunk
from simstudy.store.files import files_by_owner, owners, remove, replace_files, to_csv, write_atomically
from simstudy.store.files_read import FilesRead
from simstudy.store.records import ScenariosManifest, StudyManifest
from simstudy.store.tables import read_stored_table, table_bytes

SET_ASIDE = "set_aside"
"""The subfolder for stored results that the config no longer asks for."""
_REMEDY = "Choose another folder with --out, or replace them with --overwrite."
_MACHINE_FAULTS = r"(Import|ModuleNotFound|OS|Permission|FileNotFound|Unpickling|EOF|Timeout|Script)Error: "
"""The pattern of stored failure messages that are due to the machine or the installation, and not to an estimator."""
_FIXED_AFTER_FIRST_RELEASE = "the (gamma|logistic) mixed model did not"
"""The pattern of failure messages that the first release stored because of faults that have since been fixed."""
_FIXED_AFTER_SECOND_RELEASE = (
    "ValueError: the estimator's Series has the index|there is no column .* for estimators, which"
)
"""The pattern of failure messages that the second release stored because of faults that have since been fixed."""
_OUTPUT_NAMES = (
    *SCHEMAS,
    manifests.NAME,
    "truth.parquet",
    "allocation.csv",
    "report.html",
    "estimates.csv",
    "parameters.csv",
)


def refuse_foreign_files(folder: Path) -> None:
    """Raise a StoreError if the folder has any file or subfolder with a name that simstudy uses for its output."""
    if existing := [name for name in _OUTPUT_NAMES if (folder / name).exists()]:
        raise StoreError(f"{folder} already has {listing(existing)}, which this study did not write. {_REMEDY}")


def clear_results(folder: Path) -> None:
    """Remove the results and reports that simstudy wrote in the folder, and leave all other files."""
    for root in (folder, folder / SET_ASIDE):
        chunks, unusable = scan(root)
        for chunk in chunks:
            chunk.delete()
        for path in unusable:
            remove(path)
    for owner in owners(folder):
        replace_files(folder, owner, [])
    manifests.remove_manifest(folder)


def set_aside_study(folder: Path, name: str) -> Path:
    """Move a complete stored study into a new subfolder of set_aside/, and return that subfolder.

    The study can still be opened there. The subfolder's name starts with `name`. The original manifest is removed last.
    """
    manifest = manifests.read_study_manifest(folder)
    destination = folder / SET_ASIDE / f"{name}-{manifest.identity[:8]}"
    manifests.write_manifest(destination, manifest)
    for owner, names in files_by_owner(folder).items():
        if names:
            replace_files(destination, owner, ((file_name, (folder / file_name).read_bytes()) for file_name in names))
    for source, target in ((folder, destination), (folder / SET_ASIDE, destination / SET_ASIDE)):
        for chunk in scan(source)[0]:
            for dataset in chunk.datasets:
                write_atomically(target / dataset / chunk.name, (source / dataset / chunk.name).read_bytes())
    clear_results(folder)
    for dataset in SCHEMAS:
        with suppress(OSError):  # a subfolder that contains other files is kept
            (folder / dataset).rmdir()
    return destination


def open_scenarios(folder: Path, manifest: ScenariosManifest, overwrite: bool) -> None:
    """Prepare the top folder of a study with scenarios, and write its manifest.

    This folder holds the list of the scenarios and the report that compares them. Any old report is removed, and with
    `overwrite` so are the results of all the scenarios.
    """
    if overwrite:
        clear_results(folder)
        for path in folder.glob(f"scenarios/*/{manifests.NAME}"):
            clear_results(path.parent)
    else:
        try:
            if isinstance(manifests.read_manifest(folder), StudyManifest):
                raise StoreError(f"{folder} holds a study without scenarios. {_REMEDY}")
        except manifests.LostManifestError:
            # If the scenarios still have their manifests, each of them is checked when its folder is opened.
            if not any(folder.glob(f"scenarios/*/{manifests.NAME}")):
                refuse_foreign_files(folder)
    replace_files(folder, "report", [])
    manifests.write_manifest(folder, manifest)


def _failures_to_retry(chunk: StoredChunk) -> set[tuple[str, int]]:
    """Return the (estimator, replicate) pairs in a chunk whose failure should be computed again.

    These failures say nothing about the estimator. They are due to the machine, or to a fault that a later release has
    fixed.
    """
    patterns = [_MACHINE_FAULTS, _FIXED_AFTER_SECOND_RELEASE, *([] if chunk.study else [_FIXED_AFTER_FIRST_RELEASE])]
    events = chunk.read("events", ["estimator", "replicate", "level", "message"])
    events = events.filter(pc.field("level") == "failure")
    events = events.filter(pc.match_substring_regex(events["message"], f"^({'|'.join(patterns)})"))
    return set(zip(events["estimator"].to_pylist(), events["replicate"].to_pylist(), strict=True))


class Writer:
    """Writes a run's results, and keeps the folder's datasets equal to what a fresh run of the config would give.

    Results that the config no longer asks for, such as those of a removed estimator or of later replicates, move to
    set_aside/. They move back when the config asks for them again.
    """

    def __init__(
        self,
        folder: Path,
        manifest: StudyManifest,
        tables: Mapping[str, pd.DataFrame],
        overwrite: bool,
        compute: Callable[[Task], Chunk],
        files_read: FilesRead,
    ) -> None:
        """Open the folder, check that its stored results belong to this study, and write the study's `tables`.

        With `overwrite`, the stored results are removed instead. `compute` runs a task. It is used only if the manifest
        is lost, to test whether this study reproduces the stored results.
        """
        self.folder = folder
        self.manifest = manifest
        self._files_read = files_read
        self._study = manifest.identity
        self._fingerprints = manifest.fingerprints
        self._domains = tables["domains"]
        self.done: dict[str, set[int]] = {}
        """The numbers of the stored replicates of each estimator, by the estimator's name."""
        self.damaged = 0
        """The number of damaged chunks that were found and removed."""
        self.outdated: list[str] = []
        """The names of the estimators whose stored results were computed with a different fingerprint."""
        if overwrite:
            clear_results(folder)
        else:
            try:
                self._check_and_merge_manifest(manifests.read_manifest(folder))
            except manifests.LostManifestError:
                if not self._reproduces_stored_results(tables.get("truth"), compute):
                    refuse_foreign_files(folder)
        replace_files(folder, "summaries", [])
        self._is_opening = True
        self.set_replicate_count(manifest.replicates)
        self._is_opening = False
        files = [(f"{name}.parquet", table_bytes(table)) for name, table in tables.items()]
        replace_files(
            folder, "study", [*files, ("allocation.csv", to_csv(tables["allocation"], manifest.report.byte_order_mark))]
        )

    def set_replicate_count(self, replicates: int) -> None:
        """Set the number of replicates that the folder should hold, and record in `done` which of them are stored.

        Damaged files are removed, and chunks move to or from set_aside/ as necessary.
        """
        self._update_manifest(replicates=replicates)
        manifests.write_manifest(self.folder, self.manifest)
        self.done = {name: set() for name in self._fingerprints}
        aside_folder = self.folder / SET_ASIDE
        current, unusable = scan(self.folder)
        set_aside, unusable_aside = scan(aside_folder)
        self.stray_notice = stray_notice(self.folder, current, self._study)
        self.damaged += sum(path.parent.name == "estimates" and not path.name.startswith(".") for path in unusable)
        for path in unusable + unusable_aside:
            remove(path)
        # Fully current chunks come first. After a crash while a chunk was being split, its copied parts are then
        # kept, and the original is recognised as a duplicate.
        for chunk in sorted(current, key=lambda chunk: not self._is_fully_current(chunk)) + set_aside:
            if chunk.belongs_to(self._study):
                self._relocate(chunk, aside_folder)

    def add(self, chunk: Chunk) -> None:
        """Store the results of one task, and add the worker's library versions and R's files to the manifest."""
        replicates, names = chunk.task
        known_versions = self.manifest.contributing_versions or {}
        all_versions = manifests.with_versions(known_versions, chunk.versions)
        self._files_read.add(chunk.files_read or {})
        if (all_versions, self._files_read.record) != (known_versions, self.manifest.files_read):
            self._update_manifest(contributing_versions=all_versions, files_read=self._files_read.record)
            manifests.write_manifest(self.folder, self.manifest)
        tables = chunk_tables(chunk, self._domains, self.manifest.all_rows)
        fingerprints = {name: self._fingerprints[name] for name in names}
        self._mark_done(write_chunk(self.folder, replicates, fingerprints, tables, self._study, chunk_costs(chunk)))

    def write_summaries(self, tables: Mapping[str, pd.DataFrame]) -> None:
        """Store tables that summarise all the replicates. They are removed when the folder is next opened for a run."""
        files = [(f"{name}.parquet", table_bytes(table)) for name, table in tables.items()]
        replace_files(self.folder, "summaries", files)

    def _mark_done(self, chunk: StoredChunk) -> None:
        for name in chunk.fingerprints:
            self.done[name].update(chunk.replicates)

    def _is_fully_current(self, chunk: StoredChunk) -> bool:
        """Whether the config still asks for all of a chunk's replicates and estimators, with the same fingerprints."""
        is_current = chunk.fingerprints.items() <= self._fingerprints.items()
        return is_current and chunk.replicates[-1] <= self.manifest.replicates

    def _relocate(self, chunk: StoredChunk, aside_folder: Path) -> None:
        """Put each result of a chunk where it belongs, splitting the chunk if necessary.

        Results that the config asks for go to the output folder, and the others to `aside_folder`. Duplicates and
        failures that are to be retried are dropped. The parts are copied before the chunk is deleted, so that a crash
        loses nothing.
        """

        to_retry = _failures_to_retry(chunk) if self._is_opening else set()

        def destination_of(name: str, replicate: int) -> Path | None:
            if self._fingerprints.get(name) != chunk.fingerprints[name] or replicate > self.manifest.replicates:
                return aside_folder
            return None if replicate in self.done[name] or (name, replicate) in to_retry else self.folder

        def destinations(replicate: int) -> tuple[Path | None, ...]:
            return tuple(destination_of(name, replicate) for name in chunk.fingerprints)

        runs = [(roots, list(numbers)) for roots, numbers in itertools.groupby(chunk.replicates, destinations)]
        stays = len(runs) == 1 and set(runs[0][0]) == {chunk.root}
        if stays and chunk.root == self.folder:
            self._mark_done(chunk)
        if stays:
            return
        for (roots, numbers), root in itertools.product(runs, (aside_folder, self.folder)):
            if names := [
                name for name, destination in zip(chunk.fingerprints, roots, strict=True) if destination == root
            ]:
                part = chunk.copy_part(root, range(numbers[0], numbers[-1] + 1), names)
                if root == self.folder:
                    self._mark_done(part)
        chunk.delete()

    def _check_and_merge_manifest(self, old: StudyManifest | ScenariosManifest) -> None:
        """Raise a StoreError if the `old` manifest is that of another study, and otherwise carry its records over.

        This also lists the `outdated` estimators, and removes the report if the estimators or the number of replicates
        have changed.
        """
        if isinstance(old, ScenariosManifest):
            raise StoreError(
                f"{self.folder} holds results for another study, one with scenarios, and they must not mix. {_REMEDY}"
            )
        if difference := manifests.find_difference(old, self.manifest):
            hint = manifests.library_change_hint(old, self.manifest) if difference.part == "population" else ""
            raise StoreError(
                f"{self.folder} holds results for another {difference}, and they must not mix.{hint} {_REMEDY}"
            )
        # The hashes of columns that the config no longer uses are kept, because results in set_aside/ depend on them.
        hashes = old.population.column_hashes | self.manifest.population.column_hashes
        self._update_manifest(
            population=self.manifest.population.model_copy(update={"column_hashes": hashes}),
            contributing_versions=old.contributing_versions or manifests.with_versions({}, old.versions),
        )
        self.outdated = [
            name
            for name, fingerprint in self._fingerprints.items()
            if old.fingerprints.get(name, fingerprint) != fingerprint
        ]
        if (old.fingerprints, old.replicates) != (self._fingerprints, self.manifest.replicates):
            replace_files(self.folder, "report", [])

    def _update_manifest(self, **fields: object) -> None:
        self.manifest = self.manifest.model_copy(update=fields)

    def _reproduces_stored_results(self, truth: pd.DataFrame | None, compute: Callable[[Task], Chunk]) -> bool:
        """Whether the results in a folder without a manifest belong to this study.

        The stored true values must be this study's, if they can be read. For each estimator that has stored results,
        one replicate is computed again and must agree. At least one estimator must be verified in this way.
        """
        chunks = scan(self.folder)[0]
        unverified = dict(self._fingerprints)
        with suppress(StoreError, ValueError):
            if truth is not None:
                stored_truth = read_stored_table(self.folder / "truth.parquet").astype(truth.dtypes)
                if not stored_truth.equals(truth):
                    return False
        for chunk in chunks:
            if not chunk.belongs_to(self._study):
                return False
            if names := tuple(
                name for name, fingerprint in chunk.fingerprints.items() if unverified.get(name) == fingerprint
            ):
                recomputed = compute(Task(chunk.replicates[:1], names))
                rows = (pc.field("replicate") == chunk.replicates[0]) & pc.field("estimator").isin(names)
                stored = chunk.read("estimates").filter(rows)["estimate"].to_numpy()
                computed = np.ravel([outcome.estimates for outcome in recomputed.outcomes[0]])
                if stored.shape != computed.shape or not np.allclose(stored, computed, 1e-9, 0, equal_nan=True):
                    return False
                unverified = {name: fingerprint for name, fingerprint in unverified.items() if name not in names}
        return len(unverified) < len(self._fingerprints)
