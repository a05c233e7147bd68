"""Whole commands, now and in the last release, taken in turns. SIMSTUDY_ROUNDS sets how often."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import simstudy
from benchmarks.measuring import Row, alternating, require_agreement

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

    def compiling(environment):
        fresh = environment | {"NUMBA_CACHE_DIR": str(scratch / f"cache{time.time_ns()}")}
        arguments = ["run", "aida_robust", "--replicates", 1, "--jobs", 1, "--no-report", "--overwrite"]
        first, second = (_seconds(scratch, fresh, *arguments, "--out", _folder(environment)) for _ in range(2))
        return first - second

    now, before = alternating(compiling, scratch, _ROUNDS)
    detail = f"{now:.1f} s against {before:.1f} s"
    yield Row("Compiling for aida_robust, further seconds", now - before, at_most=3, detail=detail)


def aida(scratch):
    _compiled(scratch, "run", "aida")
    yield _row("`run aida` with its report", scratch, 1, "run", "aida")
    yield _row("`report` on its results", scratch, 1, "report")


def huber(scratch):
    _seconds(scratch, None, "sample", "aida_robust", "--out", "sample.csv")
    for what, at_least, extra in [("4 coefficients", 1.6, []), ("39 coefficients", 1, ["dummies"])]:

        def measure(environment, extra=extra):
            script = Path(__file__).with_name("huber_fits.py")
            command = [sys.executable, script, "sample.csv", f"{_folder(environment)}.npy", *extra]
            return float(subprocess.check_output(command, cwd=scratch, env=environment))

        now, before = alternating(measure, scratch, _ROUNDS)
        ours, theirs = (np.load(scratch / f"{name}.npy") for name in ("now", "before"))
        difference = (abs(ours - theirs).max(axis=1) / abs(theirs).max(axis=1)).max()
        require_agreement("The Huber fit", 1 + difference, 1, 1e-9)
        detail = f"{1e6 * now:.0f} against {1e6 * before:.0f} microseconds; they differ by {difference:.0e}"
        yield Row(f"A Huber fit with {what}, times as fast", before / now, at_least=at_least, detail=detail)


def robust(scratch):
    def measure(environment):
        folder = _folder(environment)
        arguments = ["--replicates", 100, "--jobs", 1, "--no-report", "--out", folder, "--overwrite"]
        _seconds(scratch, environment, "run", "aida_robust", *arguments)
        return simstudy.load(scratch / folder).chunk_costs().groupby("estimator")["typical"].median().sum()

    now, before = alternating(measure, scratch, _ROUNDS)
    keys = ["replicate", "estimator", "domain"]
    ours, theirs = (simstudy.load(scratch / name).estimates.set_index(keys)["estimate"] for name in ("now", "before"))
    require_agreement("aida_robust", 1 + (ours / theirs - 1).abs().max(), 1, 1e-9)
    detail = f"{1000 * now:.0f} ms against {1000 * before:.0f} ms"
    yield Row("A replicate of aida_robust, times as fast", before / now, at_least=1.2, detail=detail)


def bootstraps(scratch):
    """A fifteenth of every count of replicates."""
    counts = {"GREG resampled": 3, "EBLUP": 17, "EBLUP resampled": 3, "EBLUP parametric": 3, "transformed SAE": 17}
    settings = ["population.synthetic=dutch", *(f"estimators.{name}.mse.replicates={n}" for name, n in counts.items())]
    arguments = ["run", "paper/dutch_mse", *(f"--set={setting}" for setting in settings), "--jobs", 1]
    _compiled(scratch, *arguments)
    yield _row("A fifteenth of paper/dutch_mse on one core", scratch, 1, *arguments, "--replicates", 50, "--no-report")
