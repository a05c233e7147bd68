"""A stored result is never stale, and never an accident of the machine."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import simstudy
from simstudy.base import compiled
from simstudy.plugins import interface
from tests.helpers import COMMAND, config, run, stored, write_config

MQ = {"method": "mquantile", "model": "x"}
PLUGIN = """
import numpy as np
import simstudy
import own_helper

@simstudy.estimator("edited")
def edited(sample):
    return np.full(8, own_helper.value())
"""


@pytest.fixture
def own_modules(monkeypatch):
    monkeypatch.syspath_prepend(".")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield
    for name in ("own_helper", "own_plugin"):
        sys.modules.pop(name, None)
    interface.DEFINED.pop("edited", None)


@pytest.mark.slow
def test_workers_and_stored_results_follow_the_code_that_this_process_has_loaded(register, own_modules):
    def values(out):
        return set(run(config(register, {"method": "edited"}), out, jobs=2).estimates["estimate"])

    Path("own_plugin.py").write_text(PLUGIN)
    Path("own_helper.py").write_text("def value():\n    return 1\n")
    importlib.import_module("own_plugin")
    assert values("first") == {1}
    Path("own_helper.py").write_text("def value():\n    return 22\n")
    assert values("edited but not loaded") == {1}
    importlib.reload(sys.modules["own_helper"])
    assert values("first") == {22}


def test_a_failure_of_the_installation_is_tried_again(register, own_modules):
    Path("mine.py").write_text(
        PLUGIN.replace("import own_helper\n", "").replace("    return", "    import own_helper\n    return")
    )
    study = config(register, {"method": "edited"}, plugins="mine.py")
    assert run(study).events["message"].str.startswith("ModuleNotFoundError").sum() == 6
    Path("own_helper.py").write_text("def value():\n    return 1\n")
    importlib.invalidate_caches()
    results = run(study)
    assert (len(results.events), set(results.estimates["estimate"])) == (0, {1})


def test_without_numba_the_kernels_run_as_python(register, monkeypatch, capsys):
    methods = [MQ, {"method": "reblup", "model": "x"}, {"method": "eblup", "model": "x", "random": "x"}]
    study = config(register, *methods, replicates=1)
    expected = stored(run(study, "compiled").folder)
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr(compiled, "_READY", {})
    monkeypatch.setattr(compiled, "_broken_ways", 0)
    pd.testing.assert_frame_equal(stored(run(study).folder), expected, rtol=1e-6)
    assert "numba does not work here" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_cache_is_no_estimator_s_failure(register, ending):
    study, environment = write_config(register, MQ, replicates=1), os.environ | {"NUMBA_CACHE_DIR": "cache"}
    for out in ("sound", "damaged", "after"):
        subprocess.run([*COMMAND, "run", study, "--out", out, "--no-report"], env=environment, check=True)
        pd.testing.assert_frame_equal(stored(out), stored("sound"))
        files = list(Path("cache").rglob(f"*.{ending}"))
        assert files
        for path in files if out == "sound" else ():
            path.write_bytes(path.read_bytes()[:40])


def test_a_file_that_is_held_for_a_moment_is_tried_again(register, monkeypatch):
    replace, held = os.replace, set()

    def once_denied(source, target):
        if target not in held:
            held.add(target)
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", once_denied)
    assert run(config(register)).replicates == 6
    assert len(held) > 5
    assert not list(Path("out").rglob("*.new.*"))


def test_a_plugin_that_reads_a_part_of_the_response_or_returns_its_own_index_gets_an_event(register):
    @simstudy.estimator("peeking")
    def peeking(sample):
        return pd.Series(sample.frame.domain_sum(sample.frame.column("cost")), list("abcdefgh"))

    population = {"derive": {"y": "cost + profit"}}
    data = register.drop(columns="y").assign(cost=register["y"], profit=1)
    results = run(config(data, {"method": "peeking"}, population=population, replicates=1))
    assert results.estimates["estimate"].to_numpy() == pytest.approx(register.groupby("ind")["y"].sum().to_numpy())
    assert set(results.events["kind"]) == {"ResponseComponent", "SeriesInOrder"}
