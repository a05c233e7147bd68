"""Processes of other programs that serve a run, and must not outlive it."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

_WATCHDOG = Path(__file__).with_name("watchdog.py")
_running: set["Companion"] = set()
_runs = 0
_lock = threading.Lock()


class Companion:
    """A process with pipes and a scratch folder. A watchdog removes both when this process ends, however it ends."""

    def __init__(self, command: Sequence[str], environment: Mapping[str, str]) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="simstudy-"))
        self.versions: dict[str, str] = {}
        """Those of the program and of what it has loaded."""
        self._owner = os.getpid()
        try:
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                env={**os.environ, **environment, "TMPDIR": str(self.folder)},
                start_new_session=True,  # Ctrl-C is for the run to handle, and the program's own children go with it
            )
        except OSError:
            shutil.rmtree(self.folder)
            raise
        self._watchdog = subprocess.Popen(
            [sys.executable, "-I", "-S", str(_WATCHDOG), str(self.process.pid), str(self.folder)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        _running.add(self)

    @property
    def is_running(self) -> bool:
        return self._owner == os.getpid() and self in _running and self.process.poll() is None

    def stop(self) -> None:
        with _lock:
            _running.discard(self)
            for process in (self._watchdog, self.process):
                with suppress(OSError):
                    assert process.stdin
                    process.stdin.close()
                process.wait()


def companion_versions() -> dict[str, str]:
    return {name: version for item in list(_running) for name, version in item.versions.items()}


def stop_own_companions() -> None:
    for item in list(_running):
        item.stop()


@contextmanager
def with_companions_stopped() -> Iterator[None]:
    """Afterwards none is left, of this process or of its workers, which joblib keeps for a later run."""
    global _runs
    _runs += 1
    try:
        yield
    finally:
        _runs -= 1
        if not _runs:
            stop_own_companions()
            _stop_those_of_workers()


def _stop_those_of_workers() -> None:
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error, OSError):
            if str(_WATCHDOG) in (words := child.cmdline()):
                companion = psutil.Process(int(words[-2]))
                if sys.platform != "win32":
                    os.killpg(companion.pid, signal.SIGKILL)
                else:
                    for process in [*companion.children(recursive=True), companion]:
                        process.kill()
                companion.wait(timeout=2)
