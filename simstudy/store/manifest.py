"""Reading, writing and comparing manifest.json, which says what a folder's results are of."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from simstudy.errors import StoreError, listing
from simstudy.store.files import patiently, remove, write_atomically
from simstudy.store.records import FORMAT_VERSION, Manifest, ScenariosManifest, StudyManifest

NAME = "manifest.json"
_COPY = ".manifest-copy.json"


def scenario_folder(folder: Path, name: str) -> Path:
    """The manifest is data, so its names are not trusted to stay inside the folder."""
    return folder / "scenarios" / Path(name).name.strip(".")


class LostManifestError(StoreError):
    """Neither the manifest nor its copy can be read."""


def has_manifest(folder: Path) -> bool:
    return (folder / NAME).exists() or (folder / _COPY).exists()


def read_manifest(folder: Path) -> StudyManifest | ScenariosManifest:
    if not has_manifest(folder):
        raise LostManifestError(f"{folder} holds no study: it has no {NAME}.")
    manifest = _sound(folder / NAME) or _sound(folder / _COPY)
    if manifest is None:
        raise LostManifestError(
            f"{folder / NAME} is damaged, or was not written by simstudy. If the folder holds a study, run its config "
            "again, which restores the file and keeps the sound results. --overwrite starts afresh."
        )
    return manifest


def read_study_manifest(folder: Path) -> StudyManifest:
    if isinstance(manifest := read_manifest(folder), ScenariosManifest):
        raise StoreError(f"{folder} holds a study with scenarios. Open it with simstudy.load.")
    return manifest


def _sound(path: Path) -> StudyManifest | ScenariosManifest | None:
    try:
        data = dict(json.loads(patiently(path.read_bytes)))
        if data["format_version"] > FORMAT_VERSION:
            raise StoreError(
                f"{path.parent} has format version {data['format_version']}, and this simstudy reads up to "
                f"{FORMAT_VERSION}. Upgrade simstudy."
            )
        return ScenariosManifest(**data) if "scenarios" in data else StudyManifest(**data)
    except (OSError, ValueError, KeyError, TypeError):
        return None


def write_manifest(folder: Path, manifest: Manifest) -> None:
    text = json.dumps(manifest.as_dict(), indent=1, ensure_ascii=False)
    for name in (NAME, _COPY):
        write_atomically(folder / name, text)


def remove_manifest(folder: Path) -> None:
    for name in (NAME, _COPY):
        remove(folder / name)


@dataclass(frozen=True)
class Difference:
    """What differs between a stored study and the one that is about to run."""

    part: Literal["seed", "population", "design"]
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.part} ({self.detail})" if self.detail else self.part


def difference(old: StudyManifest, new: StudyManifest) -> Difference | None:
    """What makes the stored samples differ from those of the new study, if anything."""
    if old.seed != new.seed:
        return Difference("seed", f"{old.seed}, not {new.seed}")
    if old.population.response_hash != new.population.response_hash:
        return Difference("population")
    before, now = old.population.column_hashes, new.population.column_hashes
    changed = [name for name in now if before.get(name, now[name]) != now[name]]
    if old.is_of_first_release and not old.config.get("plugins"):
        # That release read some columns otherwise, such as prices. It cannot matter for one that nothing names.
        configs = json.dumps([old.config, new.config], ensure_ascii=False)
        changed = [name for name in changed if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", configs)]
    if changed:
        return Difference("population", f"it differs in {listing(changed)}")
    return Difference("design") if old.design_hash != new.design_hash else None


def library_change(old: StudyManifest, new: StudyManifest) -> str:
    """A sentence, if the libraries may be why the same synthetic or built population came out otherwise."""
    is_computed = new.population.synthetic or new.is_from_one_sample
    is_same_recipe = is_computed and old.config["population"] == new.config["population"]
    changes = [
        f"{name} {old.versions[name]} to {now}"
        for name, now in new.versions.items()
        if old.versions.get(name, now) != now
    ]
    if not (is_same_recipe and changes):
        return ""
    origin, kind = ("recipe", "synthetic") if new.population.synthetic else ("data", "built")
    return (
        f" Its config is the same, so unless the {origin} was edited, a library has changed the {kind} population: "
        f"{listing(changes, 10)}. Installing the earlier versions lets the run resume."
    )


def with_versions(known: dict[str, list[str]], more: dict[str, str]) -> dict[str, list[str]]:
    """Every version of each library that has computed a replicate."""
    return known | {name: list(dict.fromkeys([*known.get(name, []), now])) for name, now in more.items()}
