from pathlib import Path

import pandas as pd
import pytest

import simstudy
from tests.helpers import EBLUP, HT, config, run, write_config

SWEEP = {"design.size": [100, 400], "population.contaminate.share": [0, 0.05]}


def test_each_scenario_equals_its_own_study_and_one_more_computes_only_itself(register, capsys):
    results = run(config(register, HT, EBLUP, scenarios=SWEEP))
    alone = run(config(register, HT, EBLUP, design={"size": 400}, population={"contaminate": {"share": 0.05}}), "alone")
    pd.testing.assert_frame_equal(results.scenarios["size = 400, contaminate.share = 0.05"].estimates, alone.estimates)
    capsys.readouterr()
    more = run(config(register, HT, EBLUP, scenarios=SWEEP | {"design.size": [100, 200, 400]}))
    assert capsys.readouterr().err.count("already stored") == 4
    assert more.estimates.groupby(["design.size", "population.contaminate.share"]).ngroups == 6


@pytest.mark.slow
def test_the_command_compares_the_scenarios(register, cli):
    study = write_config(register, scenarios={"design.size": [100, 600]}, report={"target_rrmse": 8}, replicates=30)
    assert "needs a sample of about" in cli("run", study, "--out", "out", "--jobs", 1).out
    assert 100 < pd.read_csv("out/tables/required_sample_size.csv")["sample_size"][0] < 600
    assert len(list(Path("out").rglob("report.html"))) == 3
    assert isinstance(simstudy.load("out"), simstudy.ScenarioResults)
    assert "one with scenarios" in cli("run", study, "--out", "out", "--set", "design.size=100").err


def test_a_mistake_in_the_last_scenario_is_found_before_the_first_runs(register):
    with pytest.raises(simstudy.DesignError, match=r"\(size = 5000\): design"):
        run(config(register, scenarios={"design.size": [100, 5000]}))
    assert not Path("out").exists()
