"""Writing files atomically, and keeping a ledger of the files that simstudy has written in a folder.

The ledger lists the files by owner. An owner is the part of simstudy that writes them, such as "study" or "report".
"""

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
"""The suffix of a file that is still being written."""
_RETRY_PAUSES = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8)
"""The seconds to wait before each new attempt to use a file to which access was denied."""
_LEDGER = ".simstudy-files.json"
_NOTHING_LOST = "The results that were already stored are intact. Fix the problem, and run the same command again."


class HeldOpenError(RunError):
    """Some files could not be replaced or removed, usually because they are open elsewhere. The others were updated."""


def retry_if_denied(action: Callable[[], T]) -> T:
    """Call `action` and return its result, retrying for up to about 1.5 seconds if it raises a PermissionError.

    On Windows, a virus scanner or an indexer opens a new file for a moment, and access is denied during that time.
    """
    for pause in _RETRY_PAUSES:
        try:
            return action()
        except PermissionError:
            time.sleep(pause)
    return action()


def write_atomically(path: Path, content: bytes | str) -> None:
    """Write a file completely or not at all, by writing a temporary file and renaming it.

    A file that already has this content is not touched. A failure raises a RunError.
    """
    # The leading dot hides an unfinished file from readers of the dataset.
    partial = path.with_name(f".{path.name}{PARTIAL}")
    content = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    with suppress(OSError):
        if path.stat().st_size == len(content) and path.read_bytes() == content:
            return  # an unchanged file is not rewritten, so it can stay open in a spreadsheet
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        retry_if_denied(lambda: partial.write_bytes(content))
        retry_if_denied(lambda: os.replace(partial, path))  # noqa: PTH105
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise RunError(f"Cannot write {path}: {error.strerror}. {_NOTHING_LOST}") from error


def remove(path: Path) -> None:
    """Delete a file if it exists, and raise a RunError if it cannot be deleted."""
    try:
        retry_if_denied(lambda: path.unlink(missing_ok=True))
    except OSError as error:
        raise RunError(f"Cannot remove {path}: {error.strerror}. {_NOTHING_LOST}") from error


def replace_files(folder: Path, owner: str, files: Iterable[tuple[str, bytes | str]]) -> None:
    """Write an owner's files into the folder, and remove the files that it wrote earlier and no longer writes.

    `files` gives each file's relative name and content. A file that is open in another program, such as a spreadsheet,
    does not stop the others from being written. Its new content goes to a file with ".new" before the suffix, and a
    HeldOpenError is raised at the end.
    """
    ledger = _read_ledger(folder)
    names: list[str] = []
    problems = []
    try:
        for name, content in files:
            # The ledger is updated first, so that a killed run leaves no file that the ledger does not list.
            if name not in ledger.get(owner, []):
                listed = sorted({*ledger.get(owner, []), *names, name})
                write_atomically(folder / _LEDGER, json.dumps(ledger | {owner: listed}, indent=1))
            try:
                write_atomically(folder / name, content)
            except RunError as error:
                if not (isinstance(error.__cause__, PermissionError) and (folder / name).exists()):
                    raise
                fallback_name = PurePosixPath(name).with_suffix(f".new{PurePosixPath(name).suffix}").as_posix()
                write_atomically(folder / fallback_name, content)
                names.append(fallback_name)
                problems.append(
                    f"Cannot write {folder / name}: {error.__cause__.strerror}. That file is out of date, and the new "
                    f"one is {folder / fallback_name}."
                )
            names.append(name)
    except BaseException:
        names += ledger.get(owner, [])
        raise
    finally:
        for name in sorted(set(ledger.get(owner, [])) - set(names)):
            try:
                if _is_file_inside(folder, name):
                    remove(folder / name)
            except RunError as error:
                names.append(name)
                problems.append(str(error))
        if sorted(set(names)) != _read_ledger(folder).get(owner, []):
            write_atomically(folder / _LEDGER, json.dumps(ledger | {owner: sorted(set(names))}, indent=1))
    if problems:
        raise HeldOpenError(" ".join(problems[:3]))


def files_by_owner(folder: Path) -> dict[str, list[str]]:
    """Return the names of the files that simstudy wrote in the folder and that still exist, by owner."""
    return {
        owner: [name for name in names if _is_file_inside(folder, name)]
        for owner, names in _read_ledger(folder).items()
    }


def _is_file_inside(folder: Path, name: str) -> bool:
    """Whether `name` is an existing file inside the folder. The ledger can be edited, so its names are not trusted."""
    return (folder / name).is_file() and folder.resolve() in (folder / name).resolve().parents


def owners(folder: Path) -> set[str]:
    """Return the owners, such as "study" or "report", for which the folder's ledger lists any file."""
    return {owner for owner, names in _read_ledger(folder).items() if names}


def _read_ledger(folder: Path) -> dict[str, list[str]]:
    """Return the file names that the folder's ledger lists for each owner; empty if it is missing or damaged."""
    try:
        ledger = json.loads(retry_if_denied((folder / _LEDGER).read_bytes))
        return {str(owner): list(map(str, names)) for owner, names in ledger.items()}
    except (OSError, ValueError, AttributeError, TypeError):
        return {}


def escape_formula(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula. Other values are returned unchanged."""
    is_formula = isinstance(cell, str) and re.match(r"[=+\-@\t\r]", cell) and not re.fullmatch(r"[-+]?[\d.]+", cell)
    return f"'{cell}" if is_formula else cell


def to_csv(data: pd.DataFrame, byte_order_mark: bool) -> str:
    """Return a table as CSV text that is safe to open in a spreadsheet.

    Labels that look like formulas get a leading apostrophe; the Parquet files keep them unchanged. With
    `byte_order_mark`, text that is not plain ASCII starts with the mark that Excel needs.
    """
    text = {
        name: data[name].astype(object).map(escape_formula)
        for name in data
        if not pd.api.types.is_numeric_dtype(data[name])
    }
    safe = data.assign(**{str(name): values for name, values in text.items()}).rename(columns=escape_formula)
    content = safe.to_csv(index=False, lineterminator="\n")
    return with_byte_order_mark(content) if byte_order_mark else content


def with_byte_order_mark(text: str) -> str:
    """Put a byte-order mark before text that is not plain ASCII. Without it, Excel does not read a CSV as UTF-8."""
    return text if text.isascii() else f"\N{ZERO WIDTH NO-BREAK SPACE}{text}"
