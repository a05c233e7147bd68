"""The states of the files that a user's script reads, from which a later change to them is detected."""

import hashlib
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from simstudy.base.hashing import hash_of

ABSENT = ""
WRITTEN = "written"
"""The state of a file that the script itself writes, such as a log. Its content says nothing about the results."""
CHANGED = "changed"
"""The state of a file that had more than one content during a run."""
_LISTING = "/*"

FileStates = dict[str, str]
"""A state for each entry. An entry is a path from the script's folder, or such a path, "/*" and a listing's pattern."""


def entry_of(path: str, folder: Path, pattern: str | None = None) -> str:
    """Return the entry for a file, or for the files in the folder `path` whose names match `pattern`."""
    with suppress(ValueError):  # on Windows, a path on another drive has no relative form
        path = os.path.relpath(path, folder)
    return path.replace(os.sep, "/") + ("" if pattern is None else _LISTING + pattern)


def state_of(entry: str, folder: Path) -> str:
    """Return the hash of a file's content, or of the names in a listing, or `ABSENT` if there is none."""
    name, is_listing, pattern = entry.partition(_LISTING)
    path = folder / name
    with suppress(OSError, ValueError):
        if is_listing:
            names = sorted(file.name for file in path.iterdir() if file.is_file() and _is_listed(file.name, pattern))
            return hash_of(repr(names).encode()) if names else ABSENT
        if path.is_file():
            status = path.stat()
            return _content_hash(path, (status.st_mtime_ns, status.st_ctime_ns, status.st_size))
    return ABSENT


def _is_listed(name: str, pattern: str) -> bool:
    if name.startswith("."):
        return False
    with suppress(re.error):
        return "[:" in pattern or bool(re.search(pattern, name, re.IGNORECASE))
    return True


@lru_cache(maxsize=4096)
def _content_hash(path: Path, stamp: tuple[int, ...]) -> str:
    """Hash a file. `stamp` serves only as a key of the cache."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def merged(known: Mapping[str, str], new: Mapping[str, str]) -> FileStates:
    """Combine two observations of a script's files. A file that they saw in different states has `CHANGED`."""
    states = dict(known)
    for entry, state in new.items():
        earlier = states.setdefault(entry, state)
        if earlier != state:
            states[entry] = WRITTEN if WRITTEN in (earlier, state) else CHANGED
    return states


def still_hold(states: Mapping[str, str], folder: Path) -> bool:
    """Whether every file that the script only reads is still in its recorded state."""
    return all(state == state_of(entry, folder) for entry, state in states.items() if state != WRITTEN)
