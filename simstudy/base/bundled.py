"""Where the bundled studies and population recipes are."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries configs/ and populations/ inside the package; a checkout has them beside it.
_ROOT = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent
SUPERSEDED = {"dutch": "dutch_symmetric"}
"""Recipes that the bundled studies have left, and what they use now."""


def _by_name(folder: str) -> dict[str, Path]:
    root = _ROOT / folder
    return {path.relative_to(root).with_suffix("").as_posix(): path for path in sorted(root.rglob("*.yaml"))}


def studies() -> dict[str, Path]:
    return _by_name("configs")


def recipes() -> dict[str, Path]:
    return _by_name("populations")
