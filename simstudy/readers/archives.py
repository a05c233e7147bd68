"""Unpacking of compressed files and zip archives, with a limit on the unpacked size."""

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
_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
"""Maps the first bytes of a compressed file to the function that opens it."""
_OPENERS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 9)}
_ZIP_SIGNATURE = b"PK\x03\x04"
_CHUNK_BYTES = 2**24
"""The number of bytes that are unpacked at a time, so that an oversized file is refused before it fills the memory."""


def is_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_ZIP_SIGNATURE)) == _ZIP_SIGNATURE


def read_decompressed(path: Path) -> bytes:
    """Return a file's bytes, decompressed if its first bytes show that it is a gzip, bzip2 or xz file."""
    with path.open("rb") as file:
        start = file.read(8)
    for signature, open_stream in _OPENERS.items():
        if start.startswith(signature):
            content = io.BytesIO()
            with open_stream(path) as stream:
                while content.write(stream.read(_CHUNK_BYTES)):
                    check_unpacked_size(path, content.tell())
            return content.getvalue()
    return path.read_bytes()


def check_unpacked_size(path: Path, size: int) -> None:
    """Raise a `DataError` if `size` bytes is more than the compressed file at `path` may unpack to."""
    allowed_by_ratio = max(limits.FREELY_UNPACKED_BYTES, limits.PACKING_RATIO * path.stat().st_size)
    allowed = min(allowed_by_ratio, limits.UNPACKED_BYTES)
    if size > allowed:
        raise DataError(
            f"{path} unpacks to more than {allowed / 2**30:.3g} GB. The limit is "
            f"{limits.UNPACKED_BYTES / 2**30:.3g} GB, and past {limits.FREELY_UNPACKED_BYTES / 2**30:.3g} GB it is "
            f"{limits.PACKING_RATIO} times the packed size. If it is a real table, unpack it yourself."
        )


def check_archive_size(path: Path) -> None:
    """Raise a `DataError` if the file is a zip archive that unpacks to more than the limit. Most workbooks are zips."""
    if is_zip(path):
        with zipfile.ZipFile(path) as archive:
            check_unpacked_size(path, sum(member.file_size for member in archive.infolist()))


def _is_visible_file(name: str) -> bool:
    """Whether a member of an archive is an ordinary file, rather than a folder or a hidden file such as macOS adds."""
    return not name.endswith("/") and not any(part.startswith((".", "__")) for part in PurePosixPath(name).parts)


def table_in_archive(path: Path, chosen: str | None, endings: Collection[str]) -> tuple[str, bytes]:
    """Return the name and the bytes of the data file inside a zip archive.

    That is the member that `chosen` names, or else the only one whose name has one of the `endings`. If no name has
    such an ending, the archive must hold a single file.
    """
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if _is_visible_file(name)]
        if {"[Content_Types].xml", "mimetype"} & set(names):
            raise DataError(f"{path} is a workbook. Rename it to end in .xlsx or .ods, as its format requires.")
        tables = [name for name in names if PurePosixPath(name).suffix.lower() in endings] or names
        tables = [name for name in names if chosen in (name, PurePosixPath(name).name)] or tables
        if len(tables) != 1:
            hint = suggestion(chosen, names) if chosen else "Name one with `sheet`, or unpack it."
            raise DataError(f"{path} is a zip archive of {listing(tables) or 'no table'}. {hint}")
        check_unpacked_size(path, archive.getinfo(tables[0]).file_size)
        return tables[0], archive.read(tables[0])
