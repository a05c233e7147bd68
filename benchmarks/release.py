"""Whole commands, now and in the last release, taken in turns. SIMSTUDY_ROUNDS sets how often."""

import os
import subprocess
import sys
import time

from benchmarks.measuring import Row, alternating

_ROUNDS = int(os.environ.get("SIMSTUDY_ROUNDS", "3"))


def _seconds(scratch, environment, *arguments):
    command, started = [sys.executable, "-m", "simstudy", *map(str, arguments)], time.perf_counter()
    subprocess.run(command, cwd=scratch, env=environment, check=True, capture_output=True)
    return time.perf_counter() - started


def _folder(environment):
    return "before" if environment.get("PYTHONPATH", "").endswith("released") else "now"


def _row(what, scratch, at_least, *arguments, fresh=False):
    def measure(environment):
        if fresh:
            environment = environment | {"NUMBA_CACHE_DIR": str(scratch / f"cache{time.time_ns()}")}
        place = [_folder(environment)] if arguments == ("report",) else ["--out", _folder(environment), "--overwrite"]
        return _seconds(scratch, environment, *arguments, *place)

    now, before = alternating(measure, scratch, _ROUNDS)
    return Row(f"{what}, times as fast", before / now, at_least=at_least, detail=f"{now:.1f} s against {before:.1f} s")


def _compiled(scratch, *arguments):
    _seconds(scratch, None, *arguments, "--replicates", 1, "--out", "warm", "--no-report")


def first_run(scratch):
    yield _row("The very first `run aida`", scratch, 1, "run", "aida", fresh=True)


def aida(scratch):
    _compiled(scratch, "run", "aida")
    yield _row("`run aida` with its report", scratch, 1.25, "run", "aida")
    yield _row("`report` on its results", scratch, 1.4, "report")


def robust(scratch):
    _compiled(scratch, "run", "aida_robust")
    yield _row("aida_robust on one core", scratch, 1, "run", "aida_robust", "--jobs", 1)


def bootstraps(scratch):
    """A fifteenth of every count of replicates, on the recipe that both releases have."""
    counts = {"GREG resampled": 3, "EBLUP": 17, "EBLUP resampled": 3, "EBLUP parametric": 3, "transformed SAE": 17}
    settings = ["population.synthetic=dutch", *(f"estimators.{name}.mse.replicates={n}" for name, n in counts.items())]
    arguments = ["run", "paper/dutch_mse", *(f"--set={setting}" for setting in settings), "--jobs", 1]
    _compiled(scratch, *arguments)
    yield _row("A fifteenth of paper/dutch_mse on one core", scratch, 1, *arguments, "--replicates", 50, "--no-report")
