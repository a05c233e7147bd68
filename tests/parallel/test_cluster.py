"""Dask workers that come and go. Everything listens on 127.0.0.1 alone."""

import logging
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import EBLUP, run, start, stored, wait_until, write_config

pytestmark = pytest.mark.slow
PLUGIN = """
import os, pathlib, time
import simstudy

@simstudy.estimator("logged")
def logged(sample, *, folder: str):
    folder = pathlib.Path(folder)
    (folder / f"pid-{os.getpid()}-{sample.seed[1]}").touch()
    while (folder / "hold").exists() and sample.seed[1] > 1:
        time.sleep(0.05)
    time.sleep(0.25 * (sample.seed[1] == 1))
    return sample.domain_sum(sample.y) + sample.rng.random()
"""


def pids():
    return [int(path.name.split("-")[1]) for path in Path().glob("pid-*")]


def test_one_worker_then_more_then_all_replaced(register, tmp_path_factory):
    from distributed import LocalCluster

    Path("logged.py").write_text(PLUGIN)
    Path("hold").touch()
    method = {"method": "logged", "folder": str(Path.cwd())}
    study, workers = write_config(register, EBLUP, method, plugins=["logged.py"], replicates=60), []
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=options, silence_logs=logging.CRITICAL
    ) as cluster:

        def add_worker():
            command = [
                sys.executable,
                "-m",
                "dask",
                "worker",
                cluster.scheduler_address,
                "--nthreads",
                "1",
                "--no-nanny",
            ]
            folder = tmp_path_factory.mktemp("node")
            workers.append(subprocess.Popen([*command, *local], cwd=folder, stderr=subprocess.DEVNULL))
            return workers[-1]

        try:
            first = add_worker()
            process = start("run", study, "--out", "out", "--scheduler", cluster.scheduler_address, "--no-report")
            wait_until(lambda: first.pid in pids())
            second = add_worker()
            wait_until(lambda: second.pid in pids())
            for worker in (first, second):
                worker.kill()
                worker.wait()
            Path("hold").unlink()
            last = add_worker()
            stderr = process.communicate(timeout=120)[1]
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert process.returncode == 0, stderr
    assert (pids().count(process.pid), pids().count(last.pid)) == (1, 59)
    run(study, "unbroken")
    pd.testing.assert_frame_equal(stored("out"), stored("unbroken"), check_exact=True)
