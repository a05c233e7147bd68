"""Real processes, stopped in earnest."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest

from tests.helpers import EBLUP, run, start, stored, wait_until, write_config

# Replicate 20 waits for as long as the file `hold` exists, so that the test decides when the run may go on.
PLUGIN = """
import os, pathlib, time
import simstudy

@simstudy.estimator("held")
def held(sample, *, folder: str):
    folder = pathlib.Path(folder)
    time.sleep(0.03)
    if sample.seed[1] == 20 and (folder / "hold").exists():
        (folder / f"pid-{os.getpid()}").touch()
        while (folder / "hold").exists():
            time.sleep(0.05)
    return sample.domain_sum(sample.y) + sample.rng.random()
"""


@pytest.fixture
def study(register):
    Path("held.py").write_text(PLUGIN)
    Path("hold").touch()
    yield write_config(
        register, EBLUP, {"method": "held", "folder": str(Path.cwd())}, plugins=["held.py"], replicates=40
    )
    Path("hold").unlink(missing_ok=True)


def held_worker():
    wait_until(lambda: list(Path().glob("pid-*")))
    return psutil.Process(int(next(Path().glob("pid-*")).name[4:]))


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def assert_same_as_unbroken(study):
    run(study, "unbroken")
    pd.testing.assert_frame_equal(stored("out"), stored("unbroken"), check_exact=True)


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals to a process group")
@pytest.mark.parametrize(
    ("how", "status", "words"), [("ctrl-c", 130, "Interrupted"), ("kill", -9, ""), ("worker", 1, "A worker died")]
)
@pytest.mark.slow
def test_a_stopped_run_leaves_no_worker_and_resumes_to_the_same_numbers(study, cli, how, status, words):
    process = start("run", study, "--out", "out", "--jobs", 2, "--no-report", start_new_session=True)
    worker, family = held_worker(), psutil.Process(process.pid).children(recursive=True)
    assert "in use by another run" in cli("run", study, "--out", "out").err
    {"ctrl-c": lambda: os.killpg(process.pid, signal.SIGINT), "kill": process.kill, "worker": worker.kill}[how]()
    stderr = process.communicate(timeout=60)[1]
    assert process.returncode == status
    assert words in stderr
    assert "Traceback" not in stderr
    wait_until(lambda: all(map(is_gone, family)), seconds=20)
    Path("hold").unlink()
    assert "Resuming" in cli("run", study, "--out", "out", "--jobs", 1, "--no-report").err
    assert_same_as_unbroken(study)


DRAWING = """
import pathlib, time
from simstudy.parallel.workers import plotting_workers

def draw():
    pathlib.Path("drawing").touch()
    time.sleep(1.5)

with plotting_workers(2) as workers:
    list(workers.map(draw, [()] * 8))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="figures are drawn in forks only there")
@pytest.mark.slow
def test_a_second_ctrl_c_while_figures_are_drawn_does_not_hang():
    process = psutil.Popen([sys.executable, "-c", DRAWING], stderr=subprocess.DEVNULL)
    try:
        wait_until(Path("drawing").exists)
        for _ in range(2):
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
        assert process.wait(timeout=20) != 0
    finally:
        if process.is_running():
            process.kill()


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_numbers_though_a_worker_is_killed(study, tmp_path_factory):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    dask, local = (
        [sys.executable, "-m", "dask"],
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    commands = [
        ["scheduler", "--port", address.rpartition(":")[2]],
        *[["worker", address, "--nthreads", "1", "--no-nanny"]] * 2,
    ]
    # Each in an empty folder of its own: neither the register nor the plugin is there.
    cluster = [
        subprocess.Popen([*dask, *words, *local], cwd=tmp_path_factory.mktemp("node"), stderr=subprocess.DEVNULL)
        for words in commands
    ]
    try:
        process = start("run", study, "--out", "out", "--scheduler", address, "--no-report")
        worker = held_worker()
        assert worker.pid in [node.pid for node in cluster[1:]]
        worker.kill()
        Path("hold").unlink()
        stderr = process.communicate(timeout=120)[1]
        assert process.returncode == 0, stderr
    finally:
        for node in cluster:
            node.kill()
            node.wait()
    assert_same_as_unbroken(study)
