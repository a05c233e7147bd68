"""manifest.json: what a folder's results are of, and in which format."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from simstudy.errors import StoreError, listing
from simstudy.store.files import remove, write_atomically

FORMAT_VERSION = 1
NAME = "manifest.json"
_COPY = ".manifest-copy.json"
_REQUIRED = {
    "name",
    "seed",
    "config",
    "population",
    "design_hash",
    "indicators",
    "estimators",
    "replicates",
    "baseline",
}
_REQUIRED_OF_SCENARIOS = {"name", "config", "baseline", "synthetic", "versions"}


def scenario_folder(folder: Path, name: str) -> Path:
    """The manifest is data, so its names are not trusted to stay inside the folder."""
    return folder / "scenarios" / Path(name).name.strip(".")


class LostManifestError(StoreError):
    """Neither the manifest nor its copy can be read."""


def has_manifest(folder: Path) -> bool:
    return (folder / NAME).exists() or (folder / _COPY).exists()


def read_manifest(folder: Path) -> dict[str, Any]:
    if not has_manifest(folder):
        raise LostManifestError(f"{folder} holds no study: it has no {NAME}.")
    manifest = _sound(folder / NAME) or _sound(folder / _COPY)
    if manifest is None:
        raise LostManifestError(
            f"{folder / NAME} is damaged, or was not written by simstudy. If the folder holds a study, run its config "
            "again, which restores the file and keeps the sound results. --overwrite starts afresh."
        )
    return manifest


def _sound(path: Path) -> dict[str, Any] | None:
    try:
        manifest = dict(json.loads(path.read_bytes()))
        is_newer = manifest["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if is_newer:
        raise StoreError(
            f"{path.parent} has format version {manifest['format_version']}, and this simstudy reads up to "
            f"{FORMAT_VERSION}. Upgrade simstudy."
        )
    return manifest if (_REQUIRED_OF_SCENARIOS if "scenarios" in manifest else _REQUIRED) <= manifest.keys() else None


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION} | manifest, indent=1, ensure_ascii=False)
    for name in (NAME, _COPY):
        write_atomically(folder / name, text)


def remove_manifest(folder: Path) -> None:
    for name in (NAME, _COPY):
        remove(folder / name)


def identity(manifest: dict[str, Any]) -> str:
    """Equal for studies with the same samples and the same truth."""
    parts = [manifest["seed"], manifest["population"]["response_hash"], manifest["design_hash"]]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]


def difference(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    """What makes the stored samples differ from those of the new study, if anything."""
    if "scenarios" in old:
        return "study, one with scenarios"
    if old["seed"] != new["seed"]:
        return f"seed ({old['seed']}, not {new['seed']})"
    before, now = old["population"]["column_hashes"], new["population"]["column_hashes"]
    if old["population"]["response_hash"] != new["population"]["response_hash"]:
        return "population"
    changed = [name for name in now if before.get(name, now[name]) != now[name]]
    if "columns" not in old["population"] and not old["config"].get("plugins"):
        # The first release read some columns otherwise, such as prices. That cannot matter for one that nothing names.
        configs = json.dumps([old["config"], new["config"]], ensure_ascii=False)
        changed = [name for name in changed if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", configs)]
    if changed:
        return f"population (it differs in {listing(changed)})"
    return "design" if old["design_hash"] != new["design_hash"] else None


def library_change(old: dict[str, Any], new: dict[str, Any]) -> str:
    """A sentence, if the libraries may be why the same synthetic population came out otherwise."""
    is_same_recipe = new["population"]["synthetic"] and old["config"]["population"] == new["config"]["population"]
    before = old.get("versions", {})
    changes = [
        f"{name} {before[name]} to {now}" for name, now in new["versions"].items() if before.get(name, now) != now
    ]
    if not (is_same_recipe and changes):
        return ""
    return (
        " Its config is the same, so unless the recipe was edited, a library has changed the synthetic population: "
        f"{listing(changes, 10)}. Installing the earlier versions lets the run resume."
    )


def with_versions(known: dict[str, list[str]], more: dict[str, str]) -> dict[str, list[str]]:
    """Every version of each library that has computed a replicate."""
    return known | {name: list(dict.fromkeys([*known.get(name, []), now])) for name, now in more.items()}


def fingerprints(manifest: dict[str, Any]) -> dict[str, str]:
    return {estimator["name"]: estimator["fingerprint"] for estimator in manifest["estimators"]}
