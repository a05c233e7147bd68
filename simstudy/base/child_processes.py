"""Child processes that run other programs, such as R, for a study. They must not outlive the run."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

_WATCHDOG = Path(__file__).with_name("watchdog.py")
_KILL_SECONDS = 2
_OWN_GROUP: dict[str, Any]
"""The arguments that put a process in a group of its own. Ctrl-C then reaches only the run, which ends the group."""
if sys.platform == "win32":
    _OWN_GROUP = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
else:
    _OWN_GROUP = {"start_new_session": True}
_running: set["ChildProcess"] = set()
_active_runs = 0
_lock = threading.Lock()


class ChildProcess:
    """A child process that runs another program, with a pipe for its output and a temporary folder.

    A watchdog process ends the child and removes the folder when this process ends, even if it is killed.
    """

    def __init__(self, on_stop: Callable[[], None]) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="simstudy-")).resolve()
        self.versions: dict[str, str] = {}
        """The versions of the program and of the packages that it has loaded, by name."""
        self._owner_pid = os.getpid()
        self._on_stop = on_stop

    def start(self, command: Sequence[str], environment: Mapping[str, str], working_folder: Path) -> None:
        try:
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                cwd=working_folder,
                env={**os.environ, **environment, "TMPDIR": str(self.folder)},
                **_OWN_GROUP,
            )
        except OSError:
            shutil.rmtree(self.folder)
            self._on_stop()
            raise
        self._watchdog = subprocess.Popen(
            [sys.executable, "-I", "-S", str(_WATCHDOG), str(self.process.pid), str(self.folder)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            **_OWN_GROUP,
        )
        _running.add(self)

    @property
    def is_running(self) -> bool:
        """Whether the child process is alive and was started by this process, rather than inherited through a fork."""
        return self._owner_pid == os.getpid() and self in _running and self.process.poll() is None

    @property
    def has_ended(self) -> bool:
        return self._owner_pid == os.getpid() and self.process.poll() is not None

    def stop(self) -> None:
        """End the child process, and wait until the watchdog has removed its temporary folder."""
        with _lock:
            _running.discard(self)
            with suppress(OSError):
                assert self._watchdog.stdin
                self._watchdog.stdin.close()
            self._watchdog.wait()
            self.process.wait()
            self._on_stop()


def release_ended_child_processes() -> None:
    """Free the pipes and the sockets of this process's children that have ended, as after an earlier run."""
    for child in list(_running):
        if child.has_ended:
            child.stop()


def child_process_versions() -> dict[str, str]:
    """Return the versions of the programs and packages that the running child processes have loaded, by name."""
    return {name: version for child in list(_running) for name, version in child.versions.items()}


def stop_child_processes() -> None:
    """Stop every child process that this process has started."""
    for child in list(_running):
        child.stop()


@contextmanager
def stopping_child_processes() -> Iterator[None]:
    """Stop all child processes when the `with` block ends, including those that local workers have started.

    The workers' children need stopping because joblib keeps its workers for a later run. If such blocks are nested,
    only the outermost one stops anything.
    """
    global _active_runs
    _active_runs += 1
    try:
        yield
    finally:
        _active_runs -= 1
        if not _active_runs:
            stop_child_processes()
            _kill_child_processes_of_workers()


def _kill_child_processes_of_workers() -> None:
    """Kill the child processes that local workers have started, and do their watchdogs' work for them.

    Each is found from its watchdog's command line. An idle worker does not reap its child, which stays as a zombie.
    """
    for watchdog in psutil.Process().children(recursive=True):
        with suppress(psutil.Error, OSError):
            if str(_WATCHDOG) in (command := watchdog.cmdline()):
                with suppress(psutil.Error, OSError):
                    _kill_with_descendants(psutil.Process(int(command[-2])))
                shutil.rmtree(command[-1], ignore_errors=True)
                watchdog.kill()


def _kill_with_descendants(child: psutil.Process) -> None:
    if sys.platform != "win32":
        os.killpg(child.pid, signal.SIGKILL)
    else:
        for process in [*child.children(recursive=True), child]:
            process.kill()
    deadline = time.monotonic() + _KILL_SECONDS
    while child.is_running() and child.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
        time.sleep(0.002)
