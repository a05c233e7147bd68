"""`simstudy init` on the user's own file."""

from pathlib import Path

import numpy as np
import pytest
import yaml

import simstudy
from tests.helpers import drawn, prepared, run

FIELD = ["HT", "winsorised GREG", "EBLUP", "log EBP", "weighted M-quantile", "robust ratio"]


def init(cli, table, *flags, response="y"):
    table.to_csv("firms.csv", index=False)
    done = cli("init", "--from", "firms.csv", "--response", response, "--domain", "ind", *flags)
    assert done.status == 0, done.err
    return done, yaml.safe_load(Path("study.yaml").read_text(encoding="utf-8"))


def assert_runs(field=FIELD):
    results = run("study.yaml", replicates=2)
    assert results.estimator_names == field
    assert results.estimates["estimate"].notna().all()
    return results


def test_it_finds_the_predictors_and_says_why(cli, register):
    done, study = init(cli, register.assign(noise=np.random.default_rng(1).random(1200), zip_code=np.arange(1200) % 97))
    assert study["estimators"][-1] | {"name": ""} == {
        "name": "",
        "method": "robust_ratio",
        "auxiliary": "x",
        "size": "wp",
    }
    assert study["population"]["id"] == "id"
    assert "The auxiliary is x: a multiple of it explains" in done.out
    assert_runs()


def test_the_unit_of_the_amounts_changes_nothing(cli, register):
    rrmse = []
    for factor in (1e-4, 1e6):
        init(cli, register.assign(x=register["x"] * factor, y=register["y"] * factor))
        rrmse.append(run("study.yaml", f"out{factor}", replicates=3).ranking["mean_rrmse"].tolist())
        Path("study.yaml").unlink()
    assert rrmse[0] == pytest.approx(rrmse[1], rel=1e-5)


def test_gaps_negatives_and_awkward_names_are_handled_in_the_open(cli, register):
    register.loc[:4, "y"], register.loc[5:7, "y"], register.loc[8:9, "ind"] = np.nan, -3, None
    register.loc[10:19, "x"], register.loc[20, "x"] = np.nan, -1
    names = {"y": "turnover: 2024", "x": "last year", "wp": "class"}
    done, _ = init(cli, register.rename(columns=names).drop(columns="sc"), response=names["y"])
    for sentence in ("10 gaps and 1 negative", "5 lack turnover: 2024 and 2 lack ind", "3 rows with a negative"):
        assert sentence in done.out
        assert sentence in Path("study.yaml").read_text(encoding="utf-8")
    assert assert_runs().manifest["population"]["units"] == 1190


def test_many_negative_responses_stay_in(cli, register):
    done, _ = init(cli, register.assign(y=register["y"] - 2))
    assert "too often negative for `robust_ratio`" in done.err
    assert assert_runs(FIELD[:-1]).manifest["population"]["units"] == 1200


@pytest.mark.parametrize("line", ["y * 1.21", "log(y + 1)", "y / wp", "y - x", "floor(y * 3)"])
def test_the_response_in_disguise_is_named_and_not_used(cli, register, line):
    done, study = init(cli, register.assign(z=register.eval(line)))
    assert "'z' looks like the response in disguise" in done.err
    assert study["design"]["variable"] == "x"
    assert "z" not in study["models"]["linear"].split()


def test_a_design_for_many_tiny_domains_is_feasible(cli, register):
    _, study = init(cli, register.assign(ind=np.arange(1200) % 400))
    assert study["design"]["strata"] == ["size_class"]
    assert_runs()


def test_flags_overrule_each_choice(cli, register):
    flags = "--auxiliary wp --size none --classes 1,4 --sample-size 333 --shift 7 --id none --strata sc"
    _, study = init(cli, register, *flags.split(), "--set", "population.encoding=utf-8")
    assert study["design"] == {"strata": ["sc"], "allocation": "neyman", "variable": "wp", "size": 333, "minimum": 2}
    assert study["population"]["derive"] == {"size_class": "1 + (wp > 1) + (wp > 4)"}
    assert (study["estimators"][3]["shift"], "id" in study["population"], study["population"]["encoding"]) == (
        7,
        False,
        "utf-8",
    )


@pytest.mark.parametrize("columns", [["id", "y", "weight"], ["ind", "sc", "x", "wp", "y", "weight"]])
def test_with_a_sample_it_writes_the_study_from_one_sample(cli, register, columns):
    drawn(register)[columns].to_csv("survey.csv", index=False)
    _, study = init(cli, register.drop(columns="y"), "--sample", "survey.csv")
    assert study["sample"] == {"file": "survey.csv", "weights": "weight", "strata": ["ind", "sc"]}
    assert prepared("study.yaml").experiment.source.count > 1
    published = simstudy.estimate("study.yaml", jobs=1).estimates.query("estimator == 'robust ratio'")
    assert (published["lower"] < published["upper"]).all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--from firms.csv --response y", "--domain COLUMN"),
        ("--from firms.csv --response yy --domain ind", "no column 'yy'"),
        ("--from firms.csv --response ind --domain sc", "must hold numbers"),
        ("firms.csv", "--from"),
    ],
)
def test_mistakes_write_nothing(cli, register, flags, message):
    register.to_csv("firms.csv", index=False)
    done = cli("init", *flags.split())
    assert (done.status, message in done.err) == (2, True), done.err
    assert [path.name for path in Path().iterdir()] == ["firms.csv"]
