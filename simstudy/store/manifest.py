"""manifest.json: what a folder's results are of, and in which format."""

import json
from pathlib import Path
from typing import Any

from simstudy.errors import StoreError, listing
from simstudy.store.files import write_atomically

FORMAT_VERSION = 1
NAME = "manifest.json"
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


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / NAME
    if not path.is_file():
        raise StoreError(f"{folder} holds no study: it has no {NAME}.")
    try:
        manifest = dict(json.loads(path.read_bytes()))
        is_newer = manifest["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise StoreError(f"{path} is damaged, or was not written by simstudy.") from error
    if is_newer:
        raise StoreError(
            f"{folder} has format version {manifest['format_version']}, and this simstudy reads up to "
            f"{FORMAT_VERSION}. Upgrade simstudy."
        )
    if lacking := (_REQUIRED_OF_SCENARIOS if "scenarios" in manifest else _REQUIRED) - manifest.keys():
        raise StoreError(f"{path} is damaged: it lacks {listing(sorted(lacking))}.")
    return manifest


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    write_atomically(
        folder / NAME, json.dumps({"format_version": FORMAT_VERSION} | manifest, indent=1, ensure_ascii=False)
    )


def difference(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    """What makes the stored samples differ from those of the new study, if anything."""
    if "scenarios" in old:
        return "study, one with scenarios"
    if old["seed"] != new["seed"]:
        return f"seed ({old['seed']}, not {new['seed']})"
    before, now = old["population"]["column_hashes"], new["population"]["column_hashes"]
    if old["population"]["response_hash"] != new["population"]["response_hash"]:
        return "population"
    if changed := [name for name in now if before.get(name, now[name]) != now[name]]:
        return f"population (it differs in {listing(changed)})"
    return "design" if old["design_hash"] != new["design_hash"] else None


def fingerprints(manifest: dict[str, Any]) -> dict[str, str]:
    return {estimator["name"]: estimator["fingerprint"] for estimator in manifest["estimators"]}
