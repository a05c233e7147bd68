"""The R process of each script: starting it, calling functions in it, and replacing it if it ends."""

import math
import os
import signal
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from simstudy.base import file_states
from simstudy.base.child_processes import ChildProcess, release_ended_child_processes
from simstudy.base.file_states import FileStates
from simstudy.base.user_code import Signature
from simstudy.errors import FitError
from simstudy.r_bridge import serialisation
from simstudy.r_bridge.channel import Channel
from simstudy.r_bridge.rscript import find_rscript
from simstudy.r_bridge.script import Script

_BRIDGE = Path(__file__).parent
_STEPS = (
    "if(!length(getHook('simstudy')))source(file.path(Sys.getenv('SIMSTUDY_R_BRIDGE'),'server.R'))",
    "getHook('simstudy')[[1]]()",
    "source(Sys.getenv('SIMSTUDY_R_SCRIPT'),encoding='UTF-8')",
    "getHook('simstudy')[[2]]()",
)
"""What Rscript evaluates. The script is sourced at the top level, because scripts find their own path in frame 1.

They have no spaces and no double quotes, which Rscript for Windows does not pass on reliably.
"""
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_MIN_LOAD_TIMEOUT = 120.0
_MAX_CACHED_POPULATIONS = 4
_MAX_ENTRIES_WITHOUT_CONTENT = 1000
"""The limit on the absent and the written files that are recorded, for a script that makes up a name in each call."""
_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/", "/bin/")
_CRASH_MARKER = b"*** caught"
"""The text with which R starts its report of a crash, such as a segmentation fault."""
_FIRST_WINDOWS_CRASH = 0xC000_0000
"""On Windows, the exit status of a process that crashed is at least this."""
_PIPE_BYTES = 65_536
_KEPT_OUTPUT_BYTES = 2000
"""The number of bytes of R's latest output that are kept, to explain a crash."""


class _ThreadState(threading.local):
    """Each thread has its own sessions, so that the threads of a Dask worker do not wait for each other."""

    def __init__(self) -> None:
        self.sessions: dict[Script, Session] = {}
        self.files_read: dict[str, FileStates] = {}


_local = _ThreadState()


class Population(NamedTuple):
    """A register, encoded as an R data frame. It is sent once, and the R process caches it under its key."""

    key: str
    """A hash of the encoded data."""
    data: serialisation.Encoded


class Answer(NamedTuple):
    """The R process's reply to one request: the function's result, or its error, with any warnings."""

    columns: dict[str, Any]
    """The result's columns by name. A numeric column is an array, and any other is a list of strings."""
    error: str | None
    warnings: list[str]
    seeding_faults: list[str]
    """It has "own_seed" if the code called `set.seed`, and "unseeded_cluster" if it used a cluster without seeds."""


class ScriptError(OSError):
    """R could not source a script. On a worker, the cause is the machine, since the script was tried before the run."""


def session(script: Script, timeout: float) -> "Session":
    """Return this thread's R session for the script, and start a new one if none is running."""
    current = _local.sessions.get(script)
    if current is None or not current.is_running:
        release_ended_child_processes()
        _local.sessions = {other: item for other, item in _local.sessions.items() if item.is_running}
        current = _local.sessions[script] = Session(script, max(timeout, _MIN_LOAD_TIMEOUT))
    return current


def take_files_read() -> dict[str, FileStates]:
    """Return, by each script's path, the files that this thread's calls have depended on since this was last called."""
    taken, _local.files_read = _local.files_read, {}
    return taken


class Session:
    """An R process that has sourced one script in that script's folder, and calls its functions on request."""

    def __init__(self, script: Script, timeout: float) -> None:
        self._script = script
        self._signatures: dict[str, Signature] = {}
        self._populations: list[str] = []
        self._entries_without_content: set[str] = set()
        self._output = b""
        command = [find_rscript(), *(part for step in _STEPS for part in ("-e", step))]
        self._channel = Channel()
        self._child = ChildProcess(on_stop=self._channel.close)
        self._folder = script.path.parent if script.path.parent.is_dir() else self._child.folder
        self._child.start(command, self._environment(), self._folder)
        self._reader = threading.Thread(target=self._read_output, daemon=True)
        self._reader.start()
        try:
            answer, self._files_at_load = self._exchange(None, timeout)
        except FitError as error:
            raise ScriptError(str(error)) from None
        if answer.error:
            self._child.stop()
            raise ScriptError(" ".join(answer.error.split("\nCalls:")[0].split()))

    @property
    def is_running(self) -> bool:
        return self._child.is_running

    def signature(self, function: str) -> Signature:
        """Return the parameters of one of the script's functions. Raises `ScriptError` if it has no such function."""
        if function not in self._signatures:
            answer, _ = self._exchange({"function": function}, _MIN_LOAD_TIMEOUT)
            if answer.error:
                raise ScriptError(answer.error)
            names, required = ([name for name in answer.columns[key] if name != "..."] for key in ("names", "required"))
            has_dots = "..." in answer.columns["names"]
            positional = math.inf if has_dots else len(names)
            self._signatures[function] = Signature(tuple(names), tuple(required), has_dots, positional)
        return self._signatures[function]

    def call(
        self,
        function: str,
        data: Mapping[str, Any],
        options: Mapping[str, Any],
        *,
        seed: int,
        timeout: float,
    ) -> Answer:
        """Call one of the script's functions, with `data` as its first arguments and `options` as named ones.

        The entry "population" of `data` must be a `Population`. R's random seed is set to `seed` first. Raises
        `TimeoutError` after `timeout` seconds.
        """
        request = {"function": function, "data": data, "options": options, "seed": seed}
        if population := data.get("population"):
            is_cached = population.key in self._populations
            others = [key for key in self._populations if key != population.key]
            self._populations = [population.key, *others][:_MAX_CACHED_POPULATIONS]
            request["data"] = {**data, "population": True}
            request |= {"population": None if is_cached else population.data, "populations": self._populations}
        answer, files = self._exchange(request, timeout)
        key = str(self._script.path)
        known = file_states.merged(_local.files_read.get(key, {}), self._files_at_load)
        _local.files_read[key] = file_states.merged(known, files)
        return answer

    def _environment(self) -> dict[str, str]:
        """Return the environment variables that start server.R, and tell it where the script and this process are."""
        source = self._script.path
        if not self._script.is_on_disk:
            source = self._child.folder / source.name
            source.write_bytes(self._script.code.encode())
        settings = {
            "BRIDGE": _BRIDGE.as_posix(),
            "SCRIPT": source.as_posix(),
            "PORT": str(self._channel.port),
            "TOKEN": self._channel.token,
            "PROFILE": os.environ.get("R_PROFILE_USER", ""),
        }
        own = {f"SIMSTUDY_R_{name}": value for name, value in settings.items()}
        return _ONE_THREAD | own | {"R_PROFILE_USER": (_BRIDGE / "server.R").as_posix(), "PWD": str(self._folder)}

    def _exchange(self, request: Mapping[str, Any] | None, timeout: float) -> tuple[Answer, FileStates]:
        """Send a request, if there is one, and return R's next reply with the states of the files that it touched."""
        try:
            if request is not None:
                self._output = b""
                self._channel.send(serialisation.message(request))
            if (reply := self._channel.receive(timeout, lambda: self._child.process.poll() is None)) is None:
                raise self._exit_error()
        except BaseException:  # R is in an unknown state, so the next call gets a new process
            self._child.stop()
            raise
        names, columns, error, warnings, seeding_faults, packages, versions, *touched = serialisation.decode(reply)
        self._child.versions.update(zip(packages, versions, strict=True))
        answer = Answer(dict(zip(names, columns, strict=True)), error[0] if error else None, warnings, seeding_faults)
        return answer, self._states_of(*touched)

    def _states_of(self, paths: list[str], manners: list[str], patterns: list[str]) -> FileStates:
        """Return the states of the touched files that can affect a result. The three lists come from watching.R."""
        states: FileStates = {}
        for path, manner, pattern in zip(paths, manners, patterns, strict=True):
            is_of_system = path.startswith(_SYSTEM_FOLDERS) and Path(path).parts[:3] != self._folder.parts[:3]
            entry = file_states.entry_of(path, self._folder, pattern if manner == "list" else None)
            is_own = entry == self._script.path.name or Path(path) == self._child.folder / self._script.path.name
            if is_of_system or is_own or Path(path).parent == _BRIDGE:
                continue
            state = file_states.WRITTEN if manner == "write" else file_states.state_of(entry, self._folder)
            if state in (file_states.WRITTEN, file_states.ABSENT) and entry not in self._entries_without_content:
                if len(self._entries_without_content) >= _MAX_ENTRIES_WITHOUT_CONTENT:
                    continue
                self._entries_without_content.add(entry)
            states = file_states.merged(states, {entry: state})
        return states

    def _read_output(self) -> None:
        """Keep the end of what R prints. This runs in its own thread, because R would block if nothing read it."""
        assert self._child.process.stdout
        with self._child.process.stdout as stream:
            while printed := os.read(stream.fileno(), _PIPE_BYTES):
                output = self._output + printed
                crash = output.find(_CRASH_MARKER)  # keep the start of a crash report, not its long traceback
                self._output = output[-_KEPT_OUTPUT_BYTES:] if crash < 0 else output[crash : crash + _KEPT_OUTPUT_BYTES]

    def _exit_error(self) -> Exception:
        """Return the exception that explains why the R process ended, from its exit status and its last output."""
        self._child.stop()
        self._reader.join(1)
        return exit_error(self._child.process.returncode, self._output)


def exit_error(status: int, output: bytes) -> Exception:
    """Describe the end of an R process, as an `OSError` if the machine caused it and otherwise as a `FitError`."""
    lines = [line.strip() for line in output.decode(errors="replace").splitlines() if line.strip()]
    last_output = " ".join(lines[:2] if output.startswith(_CRASH_MARKER) else lines[-3:])
    ending = f". Its last output was: {last_output}" if last_output else ""
    if status >= _FIRST_WINDOWS_CRASH:
        return FitError(f"R crashed (status 0x{status:X}){ending}")
    if status >= 0:
        return FitError(f"R quit with status {status}{ending}")
    cause = f"R crashed ({signal.strsignal(-status)}){ending}"
    # A kill from outside, for example for lack of memory, is not a failure of the estimator.
    return OSError(cause) if signal.Signals(-status).name in ("SIGKILL", "SIGTERM") else FitError(cause)
