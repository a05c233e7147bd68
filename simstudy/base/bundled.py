"""The locations of the studies and the population recipes that come with simstudy."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries configs/ and populations/ inside the package; a checkout has them beside it.
_ROOT = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent
SUPERSEDED = {"dutch": "dutch_symmetric"}
"""Maps each recipe that the bundled studies no longer use to the recipe that replaces it."""


def _yaml_files_by_name(folder: str) -> dict[str, Path]:
    root = _ROOT / folder
    return {path.relative_to(root).with_suffix("").as_posix(): path for path in sorted(root.rglob("*.yaml"))}


def studies() -> dict[str, Path]:
    """Return the path of each bundled study's config, by the study's name."""
    return _yaml_files_by_name("configs")


def recipes() -> dict[str, Path]:
    """Return the path of each bundled recipe for a synthetic population, by the recipe's name."""
    return _yaml_files_by_name("populations")
