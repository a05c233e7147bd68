import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import simstudy
from tests.helpers import EBLUP, HT, write_config


def test_help_loads_no_numerical_package():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "simstudy", "--help"], capture_output=True, text=True
    )
    assert (done.returncode, "Run or resume a study" in done.stdout) == (0, True)
    assert not {"numpy", "pandas", "scipy", "matplotlib"} & {
        line.rpartition("|")[2].strip() for line in done.stderr.splitlines()
    }


def test_every_public_name_exists():
    assert all(getattr(simstudy, name) is not None for name in simstudy.__all__)


def test_run_ends_with_a_ranked_summary_and_where_the_files_are(register, cli):
    result = cli("run", write_config(register, HT, EBLUP), "--replicates", 4, "--set", "design.size=300", "--no-report")
    assert result.status == 0
    assert "has the lowest mean RRMSE" in result.out
    assert str(Path("results", "study")) in result.out
    assert "Replicates 4/4" in result.err
    assert pd.read_csv("results/study/allocation.csv")["sample_size"].sum() == 300


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run aid", "Did you mean 'aida'?"),
        ("run study.yaml --set population.file=registr.csv", "Did you mean 'register.csv'?"),
        ("run study.yaml --set design.size", "write KEY=VALUE"),
        ("run study.yaml --set design.size=9", "a sample of 9 is too small"),
        ("run study.yaml --jobs 0", "jobs must be at least 1"),
        ("run study.yaml --out register.csv", "cannot be the output folder"),
        ("estimate study.yaml", "sample: `estimate` needs a `sample` block"),
        ("report nowhere", "holds no study"),
        ("population study.yaml --out register.csv", "would be lost"),
        ("sample study.yaml --out sample.xyz", "ends in .csv"),
        ("init study.yaml", "already exists"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(register, cli, monkeypatch, arguments, words):
    write_config(register)
    monkeypatch.setattr("joblib.cpu_count", lambda **_: 1)  # workers would take a second to start
    result = cli(*arguments.split())
    assert result.status == 2
    assert words in result.err
    assert result.err.count("\n") == 1
    assert not Path("results").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_study_runs_in_a_folder_whose_name_is_not_utf_8(register, monkeypatch):
    (folder := Path(os.fsdecode(b"donn\xe9es"))).mkdir()
    monkeypatch.chdir(folder)
    results = simstudy.run(write_config(register, HT), "out", 1, replicates=2, report=False)
    assert results.estimates["replicate"].nunique() == 2


def test_check_shows_the_allocation_and_a_forecast_and_writes_nothing(register, cli):
    result = cli("check", write_config(register, HT, EBLUP))
    assert result.status == 0
    assert all(
        words in result.out for words in ("1,200 units in 8 domains and 24 strata", "sample_size", "EBLUP", "Forecast")
    )
    assert not Path("results").exists()


def test_population_exports_what_the_study_uses(register, cli):
    study = write_config(register, population={"derive": {"half": "x / 2"}, "keep": "wp < 5"})
    assert cli("population", study, "--out", "population.csv").status == 0
    expected = register.query("wp < 5").eval("half = x / 2").reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_csv("population.csv").sort_values("id", ignore_index=True), expected)


def test_list_shows_methods_with_their_options(cli):
    listed = cli("list").out
    assert "weighting        none | moments | likelihood (default none)" in listed
    assert "Bundled studies: aida" in listed
