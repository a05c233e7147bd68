"""One run at a time in an output folder."""

import errno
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
    lock: BaseFileLock = FileLock(path, timeout=0)
    try:
        lock.acquire()
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        # The file's existence is the lock then. A holder writes into it, so an empty one is the failed attempt's.
        if path.exists() and not path.stat().st_size:
            path.unlink()
        (lock := SoftFileLock(path, timeout=0)).acquire()
        if not path.stat().st_size:
            path.write_text("held")
    return lock
