"""Reading, writing and comparing manifest.json, which describes the study whose results a folder holds."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from simstudy.errors import StoreError, listing
from simstudy.store.files import remove, retry_if_denied, write_atomically
from simstudy.store.records import FORMAT_VERSION, Manifest, ScenariosManifest, StudyManifest

NAME = "manifest.json"
_BACKUP_NAME = ".manifest-copy.json"


def scenario_folder(folder: Path, name: str) -> Path:
    """Return the folder of the scenario with this name, below the output folder `folder`.

    The name may come from an edited manifest, so any part of it that could lead outside the folder is removed.
    """
    return folder / "scenarios" / Path(name).name.strip(".")


class LostManifestError(StoreError):
    """Neither a folder's manifest nor its backup copy can be read."""


def has_manifest(folder: Path) -> bool:
    return (folder / NAME).exists() or (folder / _BACKUP_NAME).exists()


def read_manifest(folder: Path) -> StudyManifest | ScenariosManifest:
    """Read a folder's manifest, or its backup copy if the manifest is damaged. Raise LostManifestError if both fail."""
    if not has_manifest(folder):
        raise LostManifestError(f"{folder} holds no study: it has no {NAME}.")
    manifest = _read_if_intact(folder / NAME) or _read_if_intact(folder / _BACKUP_NAME)
    if manifest is None:
        raise LostManifestError(
            f"{folder / NAME} is damaged, or was not written by simstudy. If the folder holds a study, run its config "
            "again, which restores the file and keeps the intact results. To discard the results, use --overwrite."
        )
    return manifest


def read_study_manifest(folder: Path) -> StudyManifest:
    """Read the manifest of a single study, and raise a StoreError if the folder holds a study with scenarios."""
    if isinstance(manifest := read_manifest(folder), ScenariosManifest):
        raise StoreError(f"{folder} holds a study with scenarios. Open it with simstudy.load.")
    return manifest


def _read_if_intact(path: Path) -> StudyManifest | ScenariosManifest | None:
    """Read a manifest file, or return None if it is missing or damaged. A newer format raises a StoreError."""
    try:
        data = dict(json.loads(retry_if_denied(path.read_bytes)))
        if data["format_version"] > FORMAT_VERSION:
            raise StoreError(
                f"{path.parent} has format version {data['format_version']}, and this simstudy reads up to "
                f"{FORMAT_VERSION}. Upgrade simstudy."
            )
        return ScenariosManifest(**data) if "scenarios" in data else StudyManifest(**data)
    except (OSError, ValueError, KeyError, TypeError):
        return None


def write_manifest(folder: Path, manifest: Manifest) -> None:
    """Write manifest.json and its backup copy."""
    text = json.dumps(manifest.as_dict(), indent=1, ensure_ascii=False)
    for name in (NAME, _BACKUP_NAME):
        write_atomically(folder / name, text)


def remove_manifest(folder: Path) -> None:
    for name in (NAME, _BACKUP_NAME):
        remove(folder / name)


@dataclass(frozen=True)
class Difference:
    """The part in which a stored study differs from the study that is about to run, with details for the message."""

    part: Literal["seed", "population", "design"]
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.part} ({self.detail})" if self.detail else self.part


def find_difference(old: StudyManifest, new: StudyManifest) -> Difference | None:
    """Return the first difference in seed, population or design between two studies, or None if there is none.

    After such a difference, the stored results of `old` cannot be combined with those of `new`.
    """
    if old.seed != new.seed:
        return Difference("seed", f"{old.seed}, not {new.seed}")
    if old.population.response_hash != new.population.response_hash:
        return Difference("population")
    old_hashes, new_hashes = old.population.column_hashes, new.population.column_hashes
    changed = [name for name in new_hashes if old_hashes.get(name, new_hashes[name]) != new_hashes[name]]
    if old.is_of_first_release and not old.config.get("plugins"):
        # The first release read some columns differently, such as prices. That matters only if a config names them.
        configs = json.dumps([old.config, new.config], ensure_ascii=False)
        changed = [name for name in changed if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", configs)]
    if changed:
        return Difference("population", f"it differs in {listing(changed)}")
    return Difference("design") if old.design_hash != new.design_hash else None


def library_change_hint(old: StudyManifest, new: StudyManifest) -> str:
    """Return a sentence for an error message if new library versions may explain why the population has changed.

    This applies to a synthetic population or a pseudo-population whose config is unchanged. Otherwise the result is
    empty.
    """
    is_generated = new.population.synthetic or new.is_from_one_sample
    is_same_recipe = is_generated and old.config["population"] == new.config["population"]
    changes = [
        f"{name} {old.versions[name]} to {version}"
        for name, version in new.versions.items()
        if old.versions.get(name, version) != version
    ]
    if not (is_same_recipe and changes):
        return ""
    origin, kind = ("recipe", "synthetic population") if new.population.synthetic else ("data", "pseudo-population")
    return (
        f" Its config is the same, so unless the {origin} was edited, a library has changed the {kind}: "
        f"{listing(changes, 10)}. Installing the earlier versions lets the run resume."
    )


def with_versions(known: dict[str, list[str]], new_versions: dict[str, str]) -> dict[str, list[str]]:
    """Return a copy of `known`, which lists the versions of each library, with any `new_versions` appended."""
    return known | {
        name: list(dict.fromkeys([*known.get(name, []), version])) for name, version in new_versions.items()
    }
