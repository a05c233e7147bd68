"""One run at a time in an output folder."""

import errno
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from simstudy.errors import StoreError


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The operating system drops the lock if the process dies, unless the file system has no flock."""
    path = folder / ".lock"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = _acquired(path)
    except Timeout:
        raise StoreError(
            f"{folder} is in use by another run. Wait for it, or choose another folder with --out. If no run is "
            f"active, a killed one left its lock, as happens on a file system without flock: delete {path}."
        ) from None
    except OSError as error:
        raise StoreError(f"{folder} cannot be the output folder: {error.strerror}.") from error
    try:
        yield
    finally:
        lock.release()


def _acquired(path: Path) -> BaseFileLock:
    lock: BaseFileLock
    if _has_flock(path.parent):
        (lock := FileLock(path, timeout=0)).acquire()
        return lock
    # The file's existence is the lock then. A holder writes into it, so an empty one is left from a run with flock.
    if path.exists() and not path.stat().st_size:
        path.unlink()
    (lock := SoftFileLock(path, timeout=0)).acquire()
    if not path.stat().st_size:
        path.write_text("held")
    return lock


def _has_flock(folder: Path) -> bool:
    """Tried on another file, because the versions of filelock differ in what they do without it."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
    return True
