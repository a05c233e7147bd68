"""Writing files whole or not at all, and remembering which ones are ours."""

import json
import os
import re
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import TypeVar

import pandas as pd

from simstudy.errors import RunError

T = TypeVar("T")
PARTIAL = ".partial"
_PAUSES = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8)
"""The seconds to wait before each further try of a file that is held."""
_LEDGER = ".simstudy-files.json"
_NOTHING_LOST = "What was stored before is sound; put that right and run the same command again."


class HeldOpenError(RunError):
    """Some files could not be replaced or removed. All the others were."""


def patiently(action: Callable[[], T]) -> T:
    """On Windows, a virus scanner or an indexer holds a new file for a moment, and meanwhile access is denied."""
    for pause in _PAUSES:
        try:
            return action()
        except PermissionError:
            time.sleep(pause)
    return action()


def write_atomically(path: Path, content: bytes | str) -> None:
    # The leading dot hides an unfinished file from readers of the dataset.
    partial = path.with_name(f".{path.name}{PARTIAL}")
    content = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    with suppress(OSError):
        if path.stat().st_size == len(content) and path.read_bytes() == content:
            return  # so it may be open in a spreadsheet meanwhile
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        patiently(lambda: partial.write_bytes(content))
        patiently(lambda: os.replace(partial, path))  # noqa: PTH105
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise RunError(f"Cannot write {path}: {error.strerror}. {_NOTHING_LOST}") from error


def remove(path: Path) -> None:
    try:
        patiently(lambda: path.unlink(missing_ok=True))
    except OSError as error:
        raise RunError(f"Cannot remove {path}: {error.strerror}. {_NOTHING_LOST}") from error


def replace_files(folder: Path, owner: str, files: Iterable[tuple[str, bytes | str]]) -> None:
    """Write these files, and remove those that the same owner wrote before and no longer does.

    One that is held open, as by a spreadsheet, does not stop the others. Its new content goes to a file beside it.
    """
    ledger = _read_ledger(folder)
    names: list[str] = []
    problems = []
    try:
        for name, content in files:
            if name not in ledger.get(owner, []):  # first, so that a kill leaves no file of ours unclaimed
                claimed = sorted({*ledger.get(owner, []), *names, name})
                write_atomically(folder / _LEDGER, json.dumps(ledger | {owner: claimed}, indent=1))
            try:
                write_atomically(folder / name, content)
            except RunError as error:
                if not (isinstance(error.__cause__, PermissionError) and (folder / name).exists()):
                    raise
                spare = PurePosixPath(name).with_suffix(f".new{PurePosixPath(name).suffix}").as_posix()
                write_atomically(folder / spare, content)
                names.append(spare)
                problems.append(
                    f"Cannot write {folder / name}: {error.__cause__.strerror}. It is out of date, and the new one is "
                    f"{folder / spare}."
                )
            names.append(name)
    except BaseException:
        names += ledger.get(owner, [])
        raise
    finally:
        for name in sorted(set(ledger.get(owner, [])) - set(names)):
            try:
                if _is_inside(folder, name):
                    remove(folder / name)
            except RunError as error:
                names.append(name)
                problems.append(str(error))
        if sorted(set(names)) != _read_ledger(folder).get(owner, []):
            write_atomically(folder / _LEDGER, json.dumps(ledger | {owner: sorted(set(names))}, indent=1))
    if problems:
        raise HeldOpenError(" ".join(problems[:3]))


def files_by_owner(folder: Path) -> dict[str, list[str]]:
    return {
        owner: [name for name in names if _is_inside(folder, name)] for owner, names in _read_ledger(folder).items()
    }


def _is_inside(folder: Path, name: str) -> bool:
    """The ledger is data, so it is not trusted."""
    return (folder / name).is_file() and folder.resolve() in (folder / name).resolve().parents


def owners(folder: Path) -> set[str]:
    return {owner for owner, names in _read_ledger(folder).items() if names}


def _read_ledger(folder: Path) -> dict[str, list[str]]:
    try:
        return {
            str(owner): list(map(str, names))
            for owner, names in json.loads(patiently((folder / _LEDGER).read_bytes)).items()
        }
    except (OSError, ValueError, AttributeError, TypeError):
        return {}


def defuse(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    is_formula = isinstance(cell, str) and re.match(r"[=+\-@\t\r]", cell) and not re.fullmatch(r"[-+]?[\d.]+", cell)
    return f"'{cell}" if is_formula else cell


def to_csv(data: pd.DataFrame, byte_order_mark: bool) -> str:
    """For people and their spreadsheets. Parquet keeps the labels untouched."""
    text = {
        name: data[name].astype(object).map(defuse) for name in data if not pd.api.types.is_numeric_dtype(data[name])
    }
    safe = data.assign(**{str(name): values for name, values in text.items()}).rename(columns=defuse)
    content = safe.to_csv(index=False, lineterminator="\n")
    return marked_for_excel(content) if byte_order_mark else content


def marked_for_excel(text: str) -> str:
    """Excel takes a CSV for UTF-8 only if it starts with a byte-order mark. Plain ASCII needs none."""
    return text if text.isascii() else f"\N{ZERO WIDTH NO-BREAK SPACE}{text}"
