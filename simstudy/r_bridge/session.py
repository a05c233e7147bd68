"""One thread's R process: starting it, calling a function in it, and going on after it has died."""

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

from simstudy.base.child_processes import Companion
from simstudy.errors import ConfigError, FitError
from simstudy.r_bridge import serialisation
from simstudy.r_bridge.script import Script

SETTING = "SIMSTUDY_RSCRIPT"
_SERVER = Path(__file__).with_name("server.R")
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_LEAST_SECONDS_TO_LOAD = 120.0
_KEPT_POPULATIONS = 4
_CRASH = b"*** caught"
_PIPE_BYTES = 65_536
_KEPT_OUTPUT = 2000
"""So many of the last bytes that R printed are kept, to explain a crash."""
_local = threading.local()


class Population(NamedTuple):
    key: str
    """A hash of its content."""
    data: serialisation.Encoded


class Answer(NamedTuple):
    columns: dict[str, Any]
    """Numbers as an array, and anything else as a list of texts."""
    error: str | None
    warnings: list[str]
    has_set_seed: bool
    arguments: list[str]
    """Those that the function has."""


def find_rscript() -> str:
    named = os.environ.get(SETTING)
    homes = [str(Path(home, "bin", "Rscript")) for home in [os.environ.get("R_HOME")] if home]
    for candidate in [named] if named else ["Rscript", *homes]:
        if found := shutil.which(candidate):
            return found
    problem = f"{SETTING} names {named}, which is no program" if named else "Rscript is not on the PATH"
    raise ConfigError(
        f"`method: r` needs R, and {problem}. Install R from cran.r-project.org (on Debian or Ubuntu: apt-get install "
        f"r-base-core), or set {SETTING} to the path of its Rscript."
    )


def session() -> "Session":
    """Threads each have their own, so that a Dask worker's do not wait for each other."""
    current: Session | None = getattr(_local, "session", None)
    if current is None or not current.is_running:
        current = _local.session = Session()
    return current


class Session:
    """Requests go down a pipe. Answers come back in a file, since anything in R may print to the other pipe."""

    def __init__(self) -> None:
        self._bell = secrets.token_hex(12).encode()
        command = [find_rscript(), "--no-save", "--no-restore", str(_SERVER), self._bell.decode()]
        self._companion = Companion(command, _ONE_THREAD)
        self._rings: queue.SimpleQueue[bool] = queue.SimpleQueue()
        self._output = b""
        self._scripts: set[tuple[Path, str]] = set()
        self._populations: list[str] = []
        threading.Thread(target=self._listen, daemon=True).start()

    @property
    def is_running(self) -> bool:
        return self._companion.is_running

    def load(self, script: Script, function: str, timeout: float) -> Answer:
        """Run the file unless that has been done, and look for the function in it."""
        return self._ask(script, {"function": function}, max(timeout, _LEAST_SECONDS_TO_LOAD))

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
        """The function gets its `options`, and those of the `offered` arguments that it has."""
        if (script.path, script.content_hash) not in self._scripts:  # starting up is no part of the call's time
            self.load(script, function, timeout)
        is_known = population.key in self._populations
        others = [key for key in self._populations if key != population.key]
        self._populations = [population.key, *others][:_KEPT_POPULATIONS]
        request = {
            "function": function,
            "sample": sample,
            "population": None if is_known else population.data,
            "populations": self._populations,
            "options": options,
            "offered": offered,
            "seed": seed,
        }
        return self._ask(script, request, timeout)

    def _ask(self, script: Script, request: dict[str, Any], timeout: float) -> Answer:
        request |= {"script": f"{script.path}:{script.content_hash}", "path": script.path}
        request["answer"] = answer = self._companion.folder / "answer"
        try:
            if (identity := (script.path, script.content_hash)) not in self._scripts:
                script.check_inputs()
                request["code"] = script.code
                self._scripts.add(identity)
            self._output = b""
            with suppress(OSError, ValueError):  # it has died, and the listener will say so
                assert self._companion.process.stdin
                self._companion.process.stdin.write(serialisation.message(request))
                self._companion.process.stdin.flush()
            if not self._rings.get(timeout=timeout):
                raise self._cause_of_death()
            names, columns, error, warnings, seeded, arguments, packages, versions = serialisation.decode(
                answer.read_bytes()
            )
        except BaseException as stop:  # it is in an unknown state, so the next call gets a new process
            self._companion.stop()
            if isinstance(stop, queue.Empty):
                raise TimeoutError(f"R gave no answer in {timeout:g} seconds. `timeout` sets that limit") from None
            raise
        self._companion.versions.update(zip(packages, versions, strict=True))
        return Answer(
            dict(zip(names, columns, strict=True)), error[0] if error else None, warnings, bool(seeded[0]), arguments
        )

    def _listen(self) -> None:
        """R would block if nothing read what it prints."""
        assert self._companion.process.stdout
        with self._companion.process.stdout as stream:
            while printed := os.read(stream.fileno(), _PIPE_BYTES):
                _, rang, rest = (self._output + printed).rpartition(self._bell)
                crash = rest.find(_CRASH)  # R's word on a crash is followed by a long traceback
                self._output = rest[-_KEPT_OUTPUT:] if crash < 0 else rest[crash : crash + _KEPT_OUTPUT]
                if rang:
                    self._rings.put(True)
        with suppress(subprocess.TimeoutExpired):  # its own status says more than that of being stopped
            self._companion.process.wait(1)
        self._companion.stop()
        self._rings.put(False)

    def _cause_of_death(self) -> Exception:
        status = self._companion.process.returncode
        lines = [line.strip() for line in self._output.decode(errors="replace").splitlines() if line.strip()]
        said = " ".join(lines[:2] if self._output.startswith(_CRASH) else lines[-3:])
        ending = f". Its last words: {said}" if said else ""
        if status >= 0:
            return FitError(f"R quit with status {status}{ending}")
        cause = f"R crashed ({signal.strsignal(-status)}){ending}"
        # A kill from outside, as for lack of memory, says nothing of the estimator.
        return OSError(cause) if signal.Signals(-status).name in ("SIGKILL", "SIGTERM") else FitError(cause)
