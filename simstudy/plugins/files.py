"""Files that an estimator's options name: their part in its fingerprint, and their trip to another machine."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from simstudy.base.hashing import hash_of
from simstudy.errors import ConfigError


def _with_paths(value: Any, change: Callable[[Any], Any]) -> Any:
    """The option's value, with each file in it changed."""
    if type(value) in (list, tuple):
        return type(value)(_with_paths(item, change) for item in value)
    if type(value) is dict:
        return {key: _with_paths(item, change) for key, item in value.items()}
    return change(value) if (isinstance(value, Path) and value.is_file()) or hasattr(value, "content_hash") else value


def by_content(value: Any) -> Any:
    """For a fingerprint: a file counts by what it holds, so that a study can move to another folder."""
    return _with_paths(value, lambda file: hash_of(_read(file)) if isinstance(file, Path) else file.content_hash)


def packed(value: Any) -> Any:
    """For a pickle: each file arrives as a path with the same content, wherever it is unpickled."""
    return _with_paths(value, lambda file: _Packed(file, _read(file)) if isinstance(file, Path) else file)


@dataclass(frozen=True)
class _Packed:
    path: Path
    content: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, (str(self.path), self.path.name, self.content)


def _unpacked(original: str, name: str, content: bytes) -> Path:
    if Path(original).is_file() and _read(Path(original)) == content:
        return Path(original)
    copy = Path(tempfile.mkdtemp(dir=_scratch().name), name)
    copy.write_bytes(content)
    return copy


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="simstudy-")


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}.") from error
