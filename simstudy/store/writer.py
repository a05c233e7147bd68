"""An output folder, opened for one run."""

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
from simstudy.store.chunks import SCHEMAS, StoredChunk, scan, stray_notice, write_chunk
from simstudy.store.files import files_by_owner, owners, remove, replace_files, to_csv, write_atomically
from simstudy.store.records import ScenariosManifest, StudyManifest
from simstudy.store.rows import chunk_costs, chunk_tables
from simstudy.store.tables import read_stored_table, table_bytes

SET_ASIDE = "set_aside"
_WAYS_OUT = "Choose another folder with --out, or replace them with --overwrite."
_ACCIDENTS = r"(Import|ModuleNotFound|OS|Permission|FileNotFound|Unpickling|EOF|Timeout)Error: "
_MENDED_SINCE_FIRST = "the (gamma|logistic) mixed model did not"
_MENDED_SINCE_SECOND = "ValueError: the estimator's Series has the index|there is no column .* for estimators, which"
_OWN_NAMES = (
    *SCHEMAS,
    manifests.NAME,
    "truth.parquet",
    "allocation.csv",
    "report.html",
    "estimates.csv",
    "parameters.csv",
)


def refuse_foreign_files(folder: Path) -> None:
    if found := [name for name in _OWN_NAMES if (folder / name).exists()]:
        raise StoreError(f"{folder} already has {listing(found)}, and not from this study. {_WAYS_OUT}")


def clear(folder: Path) -> None:
    """Remove the results and reports that simstudy wrote there, and nothing else."""
    for root in (folder, folder / SET_ASIDE):
        chunks, faulty = scan(root)
        for chunk in chunks:
            chunk.delete()
        for path in faulty:
            remove(path)
    for owner in owners(folder):
        replace_files(folder, owner, [])
    manifests.remove_manifest(folder)


def set_aside_whole(folder: Path, name: str) -> Path:
    """Move the study to a folder of its own below set_aside/, where it still opens. Its manifest leaves last."""
    manifest = manifests.read_study_manifest(folder)
    home = folder / SET_ASIDE / f"{name}-{manifest.identity[:8]}"
    manifests.write_manifest(home, manifest)
    for owner, names in files_by_owner(folder).items():
        if names:
            replace_files(home, owner, ((item, (folder / item).read_bytes()) for item in names))
    for source, target in ((folder, home), (folder / SET_ASIDE, home / SET_ASIDE)):
        for chunk in scan(source)[0]:
            for dataset in chunk.datasets:
                write_atomically(target / dataset / chunk.name, (source / dataset / chunk.name).read_bytes())
    clear(folder)
    for dataset in SCHEMAS:
        with suppress(OSError):  # one that holds a stranger's files stays
            (folder / dataset).rmdir()
    return home


def open_scenarios(folder: Path, manifest: ScenariosManifest, overwrite: bool) -> None:
    """The folder above the scenarios' own, which holds their list and the report that compares them."""
    if overwrite:
        clear(folder)
        for path in folder.glob(f"scenarios/*/{manifests.NAME}"):
            clear(path.parent)
    else:
        try:
            if isinstance(manifests.read_manifest(folder), StudyManifest):
                raise StoreError(f"{folder} holds a study without scenarios. {_WAYS_OUT}")
        except manifests.LostManifestError:
            if not any(folder.glob(f"scenarios/*/{manifests.NAME}")):  # each of those vouches for its own results
                refuse_foreign_files(folder)
    replace_files(folder, "report", [])
    manifests.write_manifest(folder, manifest)


def _failures_to_retry(chunk: StoredChunk) -> set[tuple[str, int]]:
    """The failures that say nothing of an estimator: accidents of the machine, and what a release has since mended."""
    patterns = [_ACCIDENTS, _MENDED_SINCE_SECOND, *([] if chunk.study else [_MENDED_SINCE_FIRST])]
    events = chunk.read("events", ["estimator", "replicate", "level", "message"])
    events = events.filter(pc.field("level") == "failure")
    events = events.filter(pc.match_substring_regex(events["message"], f"^({'|'.join(patterns)})"))
    return set(zip(events["estimator"].to_pylist(), events["replicate"].to_pylist(), strict=True))


class Writer:
    """Keeps the datasets equal to what a fresh run of the config would give.

    Results that the config no longer asks for, of another estimator or of later replicates, move to set_aside/, and
    come back when it asks again.
    """

    def __init__(
        self,
        folder: Path,
        manifest: StudyManifest,
        tables: Mapping[str, pd.DataFrame],
        overwrite: bool,
        compute: Callable[[Task], Chunk],
    ) -> None:
        """`compute` serves to recognise chunks whose manifest is lost."""
        self.folder = folder
        self.manifest = manifest
        self._study = manifest.identity
        self._fingerprints = manifest.fingerprints
        self._domains = tables["domains"]
        self.done: dict[str, set[int]] = {}
        self.damaged = 0
        self.outdated: list[str] = []
        """The estimators whose stored results were made under another fingerprint."""
        if overwrite:
            clear(folder)
        else:
            try:
                self._check_against(manifests.read_manifest(folder))
            except manifests.LostManifestError:
                if not self._recognises_chunks(tables.get("truth"), compute):
                    refuse_foreign_files(folder)
        replace_files(folder, "summaries", [])
        self._is_opening = True
        self.aim_at(manifest.replicates)
        self._is_opening = False
        files = [(f"{name}.parquet", table_bytes(table)) for name, table in tables.items()]
        replace_files(
            folder, "study", [*files, ("allocation.csv", to_csv(tables["allocation"], manifest.report.byte_order_mark))]
        )

    def aim_at(self, replicates: int) -> None:
        """Set the number of replicates that the folder should hold, and find what of that is done."""
        self._change(replicates=replicates)
        manifests.write_manifest(self.folder, self.manifest)
        self.done = {name: set() for name in self._fingerprints}
        aside = self.folder / SET_ASIDE
        current, faulty = scan(self.folder)
        spare, faulty_spare = scan(aside)
        self.stray_notice = stray_notice(self.folder, current, self._study)
        self.damaged += sum(path.parent.name == "estimates" and not path.name.startswith(".") for path in faulty)
        for path in faulty + faulty_spare:
            remove(path)
        # Whole chunks first: after a crash while sorting, they make the chunk that they were cut from redundant.
        for chunk in sorted(current, key=lambda chunk: not self._is_wanted_whole(chunk)) + spare:
            if chunk.is_of(self._study):
                self._sort(chunk, aside)

    def add(self, chunk: Chunk) -> None:
        replicates, names = chunk.task
        known = self.manifest.contributing_versions or {}
        if (contributed := manifests.with_versions(known, chunk.versions)) != known:
            self._change(contributing_versions=contributed)
            manifests.write_manifest(self.folder, self.manifest)
        tables = chunk_tables(chunk, self._domains, self.manifest.all_rows)
        fingerprints = {name: self._fingerprints[name] for name in names}
        self._mark(write_chunk(self.folder, replicates, fingerprints, tables, self._study, chunk_costs(chunk)))

    def keep_summaries(self, tables: Mapping[str, pd.DataFrame]) -> None:
        """Tables that rest on all the replicates. They go when the folder is next opened for a run."""
        files = [(f"{name}.parquet", table_bytes(table)) for name, table in tables.items()]
        replace_files(self.folder, "summaries", files)

    def _mark(self, chunk: StoredChunk) -> None:
        for name in chunk.fingerprints:
            self.done[name].update(chunk.replicates)

    def _is_wanted_whole(self, chunk: StoredChunk) -> bool:
        is_current = chunk.fingerprints.items() <= self._fingerprints.items()
        return is_current and chunk.replicates[-1] <= self.manifest.replicates

    def _sort(self, chunk: StoredChunk, aside: Path) -> None:
        """Copy before deleting, so that a crash loses nothing."""

        mended = _failures_to_retry(chunk) if self._is_opening else set()

        def place_of(name: str, replicate: int) -> Path | None:
            if self._fingerprints.get(name) != chunk.fingerprints[name] or replicate > self.manifest.replicates:
                return aside
            return None if replicate in self.done[name] or (name, replicate) in mended else self.folder

        def places(replicate: int) -> tuple[Path | None, ...]:
            return tuple(place_of(name, replicate) for name in chunk.fingerprints)

        stretches = [(roots, list(numbers)) for roots, numbers in itertools.groupby(chunk.replicates, places)]
        stays = len(stretches) == 1 and set(stretches[0][0]) == {chunk.root}
        if stays and chunk.root == self.folder:
            self._mark(chunk)
        if stays:
            return
        for (roots, numbers), root in itertools.product(stretches, (aside, self.folder)):
            if names := [name for name, place in zip(chunk.fingerprints, roots, strict=True) if place == root]:
                part = chunk.copy_part(root, range(numbers[0], numbers[-1] + 1), names)
                if root == self.folder:
                    self._mark(part)
        chunk.delete()

    def _check_against(self, old: StudyManifest | ScenariosManifest) -> None:
        if isinstance(old, ScenariosManifest):
            raise StoreError(
                f"{self.folder} holds results for another study, one with scenarios, and they must not mix. {_WAYS_OUT}"
            )
        if changed := manifests.difference(old, self.manifest):
            cause = manifests.library_change(old, self.manifest) if changed.part == "population" else ""
            raise StoreError(
                f"{self.folder} holds results for another {changed}, and they must not mix.{cause} {_WAYS_OUT}"
            )
        # Columns that have left the config are remembered, for the results that were set aside with them.
        hashes = old.population.column_hashes | self.manifest.population.column_hashes
        self._change(
            population=self.manifest.population.model_copy(update={"column_hashes": hashes}),
            contributing_versions=old.contributing_versions or manifests.with_versions({}, old.versions),
        )
        self.outdated = [name for name, mark in self._fingerprints.items() if old.fingerprints.get(name, mark) != mark]
        if (old.fingerprints, old.replicates) != (self._fingerprints, self.manifest.replicates):
            replace_files(self.folder, "report", [])

    def _change(self, **fields: object) -> None:
        self.manifest = self.manifest.model_copy(update=fields)

    def _recognises_chunks(self, truth: pd.DataFrame | None, compute: Callable[[Task], Chunk]) -> bool:
        """Whether the stored truth is this study's, and each estimator repeats a stored replicate of its own."""
        chunks = scan(self.folder)[0]
        unproven = dict(self._fingerprints)
        with suppress(StoreError, ValueError):
            if truth is not None and not read_stored_table(self.folder / "truth.parquet").astype(truth.dtypes).equals(
                truth
            ):
                return False
        for chunk in chunks:
            if not chunk.is_of(self._study):
                return False
            if names := tuple(name for name, mark in chunk.fingerprints.items() if unproven.get(name) == mark):
                again = compute(Task(chunk.replicates[:1], names))
                rows = (pc.field("replicate") == chunk.replicates[0]) & pc.field("estimator").isin(names)
                stored = chunk.read("estimates").filter(rows)["estimate"].to_numpy()
                computed = np.ravel([outcome.estimates for outcome in again.outcomes[0]])
                if stored.shape != computed.shape or not np.allclose(stored, computed, 1e-9, 0, equal_nan=True):
                    return False
                unproven = {name: mark for name, mark in unproven.items() if name not in names}
        return len(unproven) < len(self._fingerprints)
