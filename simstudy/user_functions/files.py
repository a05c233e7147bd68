"""Hashing the files that a function's options name, and sending them to workers on other machines."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from simstudy.base.hashing import hash_of
from simstudy.errors import ConfigError


def _map_files(value: Any, convert: Callable[[Any], Any]) -> Any:
    """Return an option's value with `convert` applied to each file in it, also inside lists, tuples and dicts.

    A file is the path of an existing file, or a table that has already been read and has a `content_hash`.
    """
    if type(value) in (list, tuple):
        return type(value)(_map_files(item, convert) for item in value)
    if type(value) is dict:
        return {key: _map_files(item, convert) for key, item in value.items()}
    is_file = (isinstance(value, Path) and value.is_file()) or hasattr(value, "content_hash")
    return convert(value) if is_file else value


def with_file_hashes(value: Any) -> Any:
    """Return an option's value with each file replaced by the hash of its content, for use in a fingerprint.

    The fingerprint then does not depend on paths, so a study can be moved to another folder.
    """
    return _map_files(value, lambda file: hash_of(_read(file)) if isinstance(file, Path) else file.content_hash)


def with_file_contents(value: Any) -> Any:
    """Return an option's value in a form whose pickle includes the content of its files.

    Wherever it is unpickled, each file becomes the path of a file with that content.
    """
    return _map_files(value, lambda file: _PackedFile(file, _read(file)) if isinstance(file, Path) else file)


@dataclass(frozen=True)
class _PackedFile:
    """A file's path and content. Unpickling turns it into the path of a local file with that content."""

    path: Path
    content: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack_file, (str(self.path), self.path.name, self.content)


def _unpack_file(original: str, name: str, content: bytes) -> Path:
    """Return the path `original` if the file there has this content, and otherwise the path of a temporary copy."""
    if Path(original).is_file() and _read(Path(original)) == content:
        return Path(original)
    copy = Path(tempfile.mkdtemp(dir=_temporary_folder().name), name)
    copy.write_bytes(content)
    return copy


@cache
def _temporary_folder() -> tempfile.TemporaryDirectory[str]:
    """Return this process's folder for copies of files. It is deleted when the process ends."""
    return tempfile.TemporaryDirectory(prefix="simstudy-")


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}.") from error
