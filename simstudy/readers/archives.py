"""Compressed files and archives, unpacked within a limit."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable, Collection
from pathlib import Path, PurePosixPath
from typing import Any

from simstudy.base import limits
from simstudy.errors import DataError, listing, suggestion

ENDINGS = (".gz", ".bz2", ".xz", ".zip")
_STREAMS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_STREAMS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 9)}
_ZIP = b"PK\x03\x04"
_PIECE_BYTES = 2**24
"""A stream is unpacked this much at a time, so that one past the limit is refused before it fills the memory."""


def is_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_ZIP)) == _ZIP


def unpacked(path: Path) -> bytes:
    """The file's bytes, after gzip, bzip2 or xz if it starts as one of these does."""
    with path.open("rb") as file:
        start = file.read(8)
    for mark, open_stream in _STREAMS.items():
        if start.startswith(mark):
            content = io.BytesIO()
            with open_stream(path) as stream:
                while content.write(stream.read(_PIECE_BYTES)):
                    check_unpacked_size(path, content.tell())
            return content.getvalue()
    return path.read_bytes()


def check_unpacked_size(path: Path, size: int) -> None:
    by_ratio = max(limits.FREELY_UNPACKED_BYTES, limits.PACKING_RATIO * path.stat().st_size)
    allowed = min(by_ratio, limits.UNPACKED_BYTES)
    if size > allowed:
        raise DataError(
            f"{path} unpacks to more than {allowed / 2**30:.3g} GB. The limit is "
            f"{limits.UNPACKED_BYTES / 2**30:.3g} GB, and past {limits.FREELY_UNPACKED_BYTES / 2**30:.3g} GB it is "
            f"{limits.PACKING_RATIO} times the packed size. If it is a real table, unpack it yourself."
        )


def check_archive_size(path: Path) -> None:
    """Refuse a workbook that unpacks to too much. Most workbooks are zip archives."""
    if is_zip(path):
        with zipfile.ZipFile(path) as archive:
            check_unpacked_size(path, sum(member.file_size for member in archive.infolist()))


def _is_visible_file(name: str) -> bool:
    """Whether an archive's member is neither a folder nor hidden, as what macOS adds is."""
    return not name.endswith("/") and not any(part.startswith((".", "__")) for part in PurePosixPath(name).parts)


def table_in_archive(path: Path, chosen: str | None, endings: Collection[str]) -> tuple[str, bytes]:
    """The name and bytes of the member that `chosen` names, or else of the only one with a table's ending."""
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if _is_visible_file(name)]
        if {"[Content_Types].xml", "mimetype"} & set(names):
            raise DataError(f"{path} is a workbook. Give it the ending of one, such as .xlsx or .ods.")
        tables = [name for name in names if PurePosixPath(name).suffix.lower() in endings] or names
        tables = [name for name in names if chosen in (name, PurePosixPath(name).name)] or tables
        if len(tables) != 1:
            hint = suggestion(chosen, names) if chosen else "Name one with `sheet`, or unpack it."
            raise DataError(f"{path} is a zip archive of {listing(tables) or 'no table'}. {hint}")
        check_unpacked_size(path, archive.getinfo(tables[0]).file_size)
        return tables[0], archive.read(tables[0])
