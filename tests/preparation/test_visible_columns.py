"""What estimators may see: columns of the sample alone, redrawn predictors, and the components of the response."""

from pathlib import Path

import numpy as np
import pytest

import simstudy
from tests.helpers import config, drawn, make_register, notes_of, prepared, require_r, run, survey

PYTHON = """
import simstudy

def from_hours(sample, *, column: simstudy.Column = "hours", factor: float = 1.0):
    return factor * sample.domain_sum(sample.weights * sample.column(column))

def peeking(sample):
    return sample.frame.domain_sum(sample.frame.column("hours"))

def both(sample, *, first: simstudy.Column, second: simstudy.Column):
    return sample.domain_sum(sample.weights * (sample.column(first) + sample.column(second)))
"""
R = """
from_hours <- function(sample, population) {
  stopifnot(all(is.na(population$hours)), all(is.na(population$shift)), is.factor(sample$shift), !anyNA(sample$shift))
  aggregate(list(total = sample$weight * sample$hours), sample["domain"], sum)
}
"""
IN_PYTHON = {"file": "mine.py", "function": "from_hours"}
IN_R = {"file": "mine.R", "function": "from_hours", "columns": ["hours", "shift"]}
SAMPLE_ONLY = {"sample_only": ["hours", "shift"]}


@pytest.fixture
def register():
    Path("mine.py").write_text(PYTHON)
    Path("mine.R").write_text(R)
    register = make_register()
    return register.assign(hours=register["id"] % 40 + 0.5, shift=np.where(register["id"] % 3, "day", "night"))


def weighted_hours(sample):
    return (sample["weight"] * sample["hours"]).groupby(sample["ind"]).sum().tolist()


@pytest.mark.parametrize("estimator", [IN_PYTHON, IN_R], ids=["Python", "R"])
def test_a_study_gives_the_column_for_the_sample_alone(register, estimator):
    if estimator is IN_R:
        require_r()
    results = run(config(register, estimator, population=SAMPLE_ONLY), replicates=1, debug=True)
    assert results.estimates["estimate"].tolist() == pytest.approx(weighted_hours(drawn(register)))


@pytest.mark.parametrize("estimator", [IN_PYTHON, IN_R], ids=["Python", "R"])
@pytest.mark.parametrize("id_column", ["id", None])
def test_a_real_register_need_not_have_the_column(register, estimator, id_column):
    if estimator is IN_R:
        require_r()
    sample = drawn(register)
    without = register.drop(columns=["hours", "shift"])
    results = simstudy.estimate(
        survey(without, sample, estimator, population=SAMPLE_ONLY | {"id": id_column}), jobs=1, debug=True
    )
    assert results.estimates["estimate"].tolist() == pytest.approx(weighted_hours(sample))


def test_the_frame_has_neither_the_column_nor_one_derived_from_it(register):
    study = config(
        register,
        {"file": "mine.py", "function": "peeking"},
        population=SAMPLE_ONLY | {"derive": {"minutes": "60 * hours"}},
    )
    sample = prepared(study).experiment.sample(1)
    assert {"hours", "minutes"}.isdisjoint(sample.frame.column_names)
    assert sample.column("minutes").tolist() == (60 * sample.column("hours")).tolist()
    with pytest.raises(simstudy.InputError, match="only the sample has it"):
        run(study, debug=True)


def test_a_redrawn_column_can_be_measured_by_the_survey(register):
    population = {"redraw": {"time": "uniform()", "y": "3 * time"}, "sample_only": ["time"]}
    estimator = IN_PYTHON | {"options": {"column": "time", "factor": 3}}
    results = run(config(register, {"method": "ht"}, estimator, population=population), replicates=2)
    by_estimator = results.estimates.pivot(index=["replicate", "domain"], columns="estimator", values="estimate")
    assert by_estimator["from_hours"].tolist() == pytest.approx(by_estimator["ht"].tolist())
    assert results.about.oracles == []


def test_the_population_bootstrap_copies_the_column_with_its_units(register):
    bootstrap = {"method": "population_bootstrap", "draws": 5}
    population = {"derive": {"y": "hours"}, "sample_only": ["hours"]}
    estimator = IN_PYTHON | {"name": "ht", "mse": bootstrap}
    own = run(config(register, estimator, population=population), "own", replicates=1)
    built_in = run(config(register, {"method": "ht", "mse": bootstrap}, population=population), replicates=1)
    assert own.estimates["mse"].tolist() == pytest.approx(built_in.estimates["mse"].tolist())


@pytest.mark.parametrize(
    ("estimator", "changes", "message"),
    [
        ({"method": "greg", "model": "hours"}, {}, "needs 'hours' for every unit"),
        ({"method": "robust_ratio", "auxiliary": "hours"}, {}, "needs 'hours' for every unit"),
        ({"method": "ht"}, {"breakdowns": {"by": ["shift"]}}, "`breakdowns.by` needs 'shift'"),
        (IN_PYTHON | {"mse": {"method": "neighbour_bootstrap", "match": ["x"]}}, {}, "simulates only the response"),
        ({"method": "ht"}, {"population": {"sample_only": ["y"]}}, "'y' is a response"),
        ({"method": "ht"}, {"population": {"sample_only": ["huors"]}}, "no column 'huors'"),
    ],
)
def test_a_use_that_needs_every_unit_is_refused(register, estimator, changes, message):
    with pytest.raises(simstudy.InputError, match=message):
        prepared(config(register, estimator, **{"population": SAMPLE_ONLY} | changes))


@pytest.mark.parametrize(
    ("estimator", "population", "is_oracle"),
    [
        ({"method": "greg", "model": "x + hours"}, {}, True),
        ({"method": "greg", "model": "x"}, {}, False),
        ({"method": "greg", "model": "x + copy"}, {}, True),
        ({"file": "mine.py", "function": "both", "first": "x", "second": "hours"}, {}, True),
        ({"file": "mine.py", "function": "both", "first": "x", "second": "hours"}, {"sample_only": ["hours"]}, False),
    ],
)
def test_an_estimator_with_all_the_components_of_the_response_is_an_oracle(register, estimator, population, is_oracle):
    population = population | {"derive": {"copy": "hours", "y": "x + hours"}}
    study = config(register, {"method": "ht"}, {"name": "mine", **estimator}, population=population)
    results = run(study, replicates=3)
    assert (results.ranking.set_index("estimator")["verdict"]["mine"] == "oracle") == is_oracle
    assert ("counts as an oracle" in notes_of(study)) == is_oracle


REDRAWN = {"redraw": {"u": "1 + uniform()", "y": "1 + 3 * u + 0.3 * normal()"}, "redrawn_predictors": ["u"]}


@pytest.mark.parametrize(
    ("model", "columns"),
    [
        ("u + x", lambda u, x: [u, x]),
        ("log(u) + u:x", lambda u, x: [np.log(u), u * x]),
        ("I(u - mean(u))", lambda u, x: [u - u.mean()]),
    ],
)
@pytest.mark.parametrize("is_fixed", [False, True])
def test_each_replicate_fits_its_model_to_its_own_predictors(register, model, columns, is_fixed):
    study = config(register, {"method": "greg", "model": model}, population=REDRAWN, design={"fixed": is_fixed})
    experiment = prepared(study).experiment
    totals = run(study, replicates=3).estimates.groupby("replicate")["estimate"].sum()
    for replicate, total in totals.items():
        sample = experiment.sample(replicate)
        u = experiment.source.columns(replicate)["u"]
        x = np.column_stack([np.ones(len(u)), *columns(u, sample.frame.column("x"))])
        own, weights = x[sample.index], sample.weights
        beta = np.linalg.solve(own.T * weights @ own, own.T * weights @ sample.y)
        assert total == pytest.approx(x.sum(axis=0) @ beta + weights @ (sample.y - own @ beta))


@pytest.mark.parametrize(
    ("population", "message"),
    [
        ({"redrawn_predictors": None}, "unless `population.redrawn_predictors` lists it"),
        ({"redrawn_predictors": ["u", "v"]}, "does not draw 'v'"),
        ({"redrawn_predictors": ["u", "y"]}, "'y' is a response"),
        ({"aggregate_to": "u"}, "`population.aggregate_to` needs 'u'"),
    ],
)
def test_a_wrong_use_of_redrawn_predictors_is_refused(register, population, message):
    with pytest.raises(simstudy.InputError, match=message):
        prepared(config(register, {"method": "greg", "model": "u"}, population=REDRAWN | population))


def test_an_area_level_model_gets_redrawn_predictors():
    areas = {
        "synthetic": {"units": 200, "draw": {"se": "1 + 0 * id"}},
        **{"domain": "id", "estimate": "seen", "standard_error": "se", "truth": "theta", "redrawn_predictors": ["x"]},
        "redraw": {"x": "normal()", "theta": "5 * x + 0.1 * normal()", "seen": "theta + se * normal()"},
    }
    results = run({"areas": areas, "estimators": [{"method": "fay_herriot", "model": "x"}]}, replicates=3)
    assert (results.errors("mean") ** 2).mean() < 0.1
