"""The R process of each thread: starting it, calling functions in it, and replacing it if it ends."""

import os
import queue
import secrets
import shutil
import signal
import subprocess
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from simstudy.base.child_processes import ChildProcess
from simstudy.errors import ConfigError, FitError
from simstudy.r_bridge import serialisation
from simstudy.r_bridge.script import Script

RSCRIPT_VARIABLE = "SIMSTUDY_RSCRIPT"
"""The environment variable with which a user names the Rscript program."""
_SERVER = Path(__file__).with_name("server.R")
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_MIN_LOAD_TIMEOUT = 120.0
_MAX_CACHED_POPULATIONS = 4
_CRASH_MARKER = b"*** caught"
"""The text with which R starts its report of a crash, such as a segmentation fault."""
_PIPE_BYTES = 65_536
_KEPT_OUTPUT_BYTES = 2000
"""The number of bytes of R's latest output that are kept, to explain a crash."""
_local = threading.local()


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
    has_set_seed: bool
    """Whether the user's code called `set.seed`."""
    arguments: list[str]
    """The names of the R function's arguments."""


def find_rscript() -> str:
    """Return the path of Rscript: the one that SIMSTUDY_RSCRIPT names, or else the one on the PATH or in R_HOME."""
    configured = os.environ.get(RSCRIPT_VARIABLE)
    candidates = [configured or "Rscript"]
    if not configured and (r_home := os.environ.get("R_HOME")):
        candidates.append(str(Path(r_home, "bin", "Rscript")))
    for candidate in candidates:
        if found := shutil.which(candidate):
            return found
    problem = (
        f"{RSCRIPT_VARIABLE} names {configured}, which is not a program" if configured else "Rscript is not on the PATH"
    )
    raise ConfigError(
        f"`method: r` needs R, and {problem}. Install R from cran.r-project.org (on Debian or Ubuntu: apt-get install "
        f"r-base-core), or set {RSCRIPT_VARIABLE} to the path of its Rscript."
    )


def session() -> "Session":
    """Return this thread's R session, and start a new one if none is running.

    Each thread has its own, so that the threads of a Dask worker do not wait for each other.
    """
    current: Session | None = getattr(_local, "session", None)
    if current is None or not current.is_running:
        current = _local.session = Session()
    return current


class Session:
    """A running R process that executes server.R, and calls the user's R functions on request.

    Requests are written to R's standard input. Replies come back in a file, because any R code may print to the
    standard output. R prints a random marker there when a reply is ready.
    """

    def __init__(self) -> None:
        self._done_marker = secrets.token_hex(12).encode()
        command = [find_rscript(), "--no-save", "--no-restore", str(_SERVER), self._done_marker.decode()]
        self._child = ChildProcess(command, _ONE_THREAD)
        self._replies: queue.SimpleQueue[bool] = queue.SimpleQueue()  # True: a reply is ready. False: R has ended
        self._output = b""
        self._scripts: set[tuple[Path, str]] = set()
        self._populations: list[str] = []
        threading.Thread(target=self._read_output, daemon=True).start()

    @property
    def is_running(self) -> bool:
        return self._child.is_running

    def load(self, script: Script, function: str, timeout: float) -> Answer:
        """Run the script in R, unless that has already been done, and check that it defines `function`."""
        return self._send(script, {"function": function}, max(timeout, _MIN_LOAD_TIMEOUT))

    def call(
        self,
        script: Script,
        function: str,
        sample: serialisation.Encoded,
        population: Population,
        *,
        options: Mapping[str, Any],
        offered: Mapping[str, Any],
        seed: int,
        timeout: float,
    ) -> Answer:
        """Call the script's R `function` on a sample and a population, and return R's reply.

        The function receives all the `options` as named arguments, and those of `offered` that its signature has. R's
        random seed is set to `seed` first. Raises `TimeoutError` after `timeout` seconds.
        """
        if (script.path, script.content_hash) not in self._scripts:  # loading must not count towards the timeout
            self.load(script, function, timeout)
        is_cached = population.key in self._populations
        others = [key for key in self._populations if key != population.key]
        self._populations = [population.key, *others][:_MAX_CACHED_POPULATIONS]
        request = {
            "function": function,
            "sample": sample,
            "population": None if is_cached else population.data,
            "populations": self._populations,
            "options": options,
            "offered": offered,
            "seed": seed,
        }
        return self._send(script, request, timeout)

    def _send(self, script: Script, request: dict[str, Any], timeout: float) -> Answer:
        """Send one request to R, with the script's code if R does not have it yet, and wait for the reply."""
        request |= {"script": f"{script.path}:{script.content_hash}", "path": script.path}
        request["answer"] = reply_file = self._child.folder / "answer"
        try:
            if (identity := (script.path, script.content_hash)) not in self._scripts:
                script.check_inputs()
                request["code"] = script.code
                self._scripts.add(identity)
            self._output = b""
            with suppress(OSError, ValueError):  # R has ended, which the output reader will report
                assert self._child.process.stdin
                self._child.process.stdin.write(serialisation.message(request))
                self._child.process.stdin.flush()
            if not self._replies.get(timeout=timeout):
                raise self._exit_error()
            names, columns, error, warnings, has_set_seed, arguments, packages, versions = serialisation.decode(
                reply_file.read_bytes()
            )
        except BaseException as stop:  # R is in an unknown state, so the next call gets a new process
            self._child.stop()
            if isinstance(stop, queue.Empty):
                raise TimeoutError(
                    f"R gave no answer in {timeout:g} seconds. Raise `timeout` if it needs longer"
                ) from None
            raise
        self._child.versions.update(zip(packages, versions, strict=True))
        return Answer(
            dict(zip(names, columns, strict=True)),
            error[0] if error else None,
            warnings,
            bool(has_set_seed[0]),
            arguments,
        )

    def _read_output(self) -> None:
        """Read R's output until the process ends, and signal each finished reply on the queue.

        This runs in its own thread, because R would block if nothing read what it prints.
        """
        assert self._child.process.stdout
        with self._child.process.stdout as stream:
            while printed := os.read(stream.fileno(), _PIPE_BYTES):
                _, marker, rest = (self._output + printed).rpartition(self._done_marker)
                crash = rest.find(_CRASH_MARKER)  # keep the start of a crash report, not its long traceback
                self._output = rest[-_KEPT_OUTPUT_BYTES:] if crash < 0 else rest[crash : crash + _KEPT_OUTPUT_BYTES]
                if marker:
                    self._replies.put(True)
        with suppress(subprocess.TimeoutExpired):  # let R exit by itself, to get its real exit status
            self._child.process.wait(1)
        self._child.stop()
        self._replies.put(False)

    def _exit_error(self) -> Exception:
        """Return the exception that explains why the R process ended, from its exit status and its last output."""
        status = self._child.process.returncode
        lines = [line.strip() for line in self._output.decode(errors="replace").splitlines() if line.strip()]
        last_output = " ".join(lines[:2] if self._output.startswith(_CRASH_MARKER) else lines[-3:])
        ending = f". Its last output was: {last_output}" if last_output else ""
        if status >= 0:
            return FitError(f"R quit with status {status}{ending}")
        cause = f"R crashed ({signal.strsignal(-status)}){ending}"
        # A kill from outside, for example for lack of memory, is not a failure of the estimator.
        return OSError(cause) if signal.Signals(-status).name in ("SIGKILL", "SIGTERM") else FitError(cause)
