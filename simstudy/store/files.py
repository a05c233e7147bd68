"""Writing files whole or not at all, and remembering which ones are ours."""

import json
import os
import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from simstudy.errors import RunError

PARTIAL = ".partial"
_LEDGER = ".simstudy-files.json"


def write_atomically(path: Path, content: bytes | str) -> None:
    # The leading dot hides an unfinished file from readers of the dataset.
    partial = path.with_name(f".{path.name}{PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content.encode() if isinstance(content, str) else content)
        os.replace(partial, path)  # noqa: PTH105
    except OSError as error:
        if partial.exists():
            partial.unlink()
        raise RunError(
            f"Cannot write {path}: {error.strerror}. What was stored before is sound; put that right and run the same "
            "command again."
        ) from error


def replace_files(folder: Path, owner: str, files: Iterable[tuple[str, bytes | str]]) -> None:
    """Write these files, and remove those that the same owner wrote before and no longer does."""
    ledger, names = _read_ledger(folder), []
    try:
        for name, content in files:
            write_atomically(folder / name, content)
            names.append(name)
    except BaseException:
        names += ledger.get(owner, [])
        raise
    finally:
        _remove(folder, set(ledger.get(owner, [])) - set(names))
        if sorted(set(names)) != ledger.get(owner, []):
            write_atomically(folder / _LEDGER, json.dumps(ledger | {owner: sorted(set(names))}, indent=1))


def owners(folder: Path) -> set[str]:
    return {owner for owner, names in _read_ledger(folder).items() if names}


def _read_ledger(folder: Path) -> dict[str, list[str]]:
    try:
        return {
            str(owner): list(map(str, names)) for owner, names in json.loads((folder / _LEDGER).read_bytes()).items()
        }
    except (OSError, ValueError, AttributeError, TypeError):
        return {}


def _remove(folder: Path, names: Iterable[str]) -> None:
    for path in (folder / name for name in names):
        if path.is_file() and folder.resolve() in path.resolve().parents:  # the ledger is data, so it is not trusted
            path.unlink()


def defuse(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    is_formula = isinstance(cell, str) and re.match(r"[=+\-@\t\r]", cell) and not re.fullmatch(r"[-+]?[\d.]+", cell)
    return f"'{cell}" if is_formula else cell


def to_csv(data: pd.DataFrame) -> str:
    """For people and their spreadsheets. Parquet keeps the labels untouched."""
    text = {
        name: data[name].astype(object).map(defuse) for name in data if not pd.api.types.is_numeric_dtype(data[name])
    }
    safe = data.assign(**{str(name): values for name, values in text.items()}).rename(columns=defuse)
    return safe.to_csv(index=False, lineterminator="\n")
