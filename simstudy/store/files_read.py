"""The record of the files that R scripts have read, which decides whether their stored results are still valid."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from simstudy.base import file_states
from simstudy.base.file_states import FileStates
from simstudy.store.manifest import LostManifestError, read_manifest
from simstudy.store.records import StudyManifest

Record = dict[str, list[FileStates]]
"""For each user of a script, such as an estimator, the states of the files under which it has computed results."""


class FilesRead:
    """Numbers the versions of the files that a script reads.

    Which files those are is known only once the script has run, so they cannot be hashed into a fingerprint before. The
    manifest keeps what each run has read instead. If any of it has changed since, the next version begins, and its
    number changes the fingerprint. If the change is undone, the earlier version and its results return.
    """

    def __init__(self, stored: Record | None = None) -> None:
        self._record: Record = {key: list(versions) for key, versions in (stored or {}).items()}
        self._in_use: dict[tuple[str, int], Path] = {}

    def version(self, key: str, script: Path) -> int:
        """Return the number, from 0, of the version that fits the files now. `key` names the script's user."""
        versions = self._record.setdefault(key, [])
        holding = (number for number, states in enumerate(versions) if file_states.still_hold(states, script.parent))
        number = next(holding, len(versions))
        if number == len(versions):
            versions.append({})
        self._in_use[key, number] = script
        return number

    def add(self, by_script: Mapping[str, FileStates]) -> None:
        """Record the files that a task has read, for every user of each script."""
        for (key, number), script in self._in_use.items():
            versions = self._record[key]
            versions[number] = file_states.merged(versions[number], by_script.get(str(script), {}))

    @property
    def record(self) -> Record | None:
        return {key: list(versions) for key, versions in self._record.items()} or None

    @property
    def changed(self) -> list[Path]:
        """The files that differed between the calls of this run."""
        paths = [
            script.parent / entry
            for (key, number), script in self._in_use.items()
            for entry, state in self._record[key][number].items()
            if state == file_states.CHANGED
        ]
        return list(dict.fromkeys(paths))


def stored_files_read(folder: Path) -> FilesRead:
    """Return the record in an output folder's manifest, or an empty one if the folder has no study yet."""
    with suppress(LostManifestError):
        if isinstance(manifest := read_manifest(folder), StudyManifest):
            return FilesRead(manifest.files_read)
    return FilesRead()
