"""The lock that allows only one run at a time in an output folder."""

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
    """Create the output folder if necessary, and lock it for the duration of the `with` block.

    Raises a StoreError if another run holds the lock. If the process dies, the operating system releases the lock,
    unless the file system does not support flock.
    """
    path = folder / ".lock"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = _acquire_lock(path)
    except Timeout:
        raise StoreError(
            f"{folder} is in use by another run. Wait for it, or choose another folder with --out. If no run is "
            "active, the lock was left by a run that was killed, as happens on a file system without flock. In that "
            f"case, delete {path}."
        ) from None
    except OSError as error:
        raise StoreError(f"{folder} cannot be the output folder: {error.strerror}.") from error
    try:
        yield
    finally:
        lock.release()


def _acquire_lock(path: Path) -> BaseFileLock:
    """Acquire and return the lock on this file, or raise Timeout at once if another process holds it."""
    lock: BaseFileLock
    if _supports_flock(path.parent):
        lock = FileLock(path, timeout=0)
        lock.acquire()
        return lock
    # Without flock, the file's existence is the lock. Its holder writes into it, so an empty file is not a lock: it
    # was left by a run that used flock.
    if path.exists() and not path.stat().st_size:
        path.unlink()
    lock = SoftFileLock(path, timeout=0)
    lock.acquire()
    if not path.stat().st_size:
        path.write_text("held")
    return lock


def _supports_flock(folder: Path) -> bool:
    """Whether the folder's file system supports the operating system's file locks.

    The test uses a temporary file, because the versions of filelock behave differently where flock is missing.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
    return True
