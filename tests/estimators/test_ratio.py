"""The recommended estimator."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import simstudy
from simstudy.models.robust.ratio import Auxiliaries, fit_ratio_model, size_classes
from tests.helpers import EBLUP, HT, config, drawn, estimates, groups, make_register, run, survey

RATIO = {"name": "ratio", "method": "robust_ratio", "auxiliary": "x", "size": "wp"}
AMOUNTS = st.sampled_from([0.0, 0.0, 1.0, 1.0, 2.5, 1e-9, 1e12]) | st.floats(0.01, 1e4)


def totals(register):
    return register.groupby("ind")["y"].sum().to_numpy()


@settings(max_examples=400)
@given(
    rows=st.lists(st.tuples(AMOUNTS, AMOUNTS, AMOUNTS, st.integers(0, 3), st.floats(1, 500)), min_size=1, max_size=25),
    sampled=st.integers(1, 25),
)
def test_predictions_are_finite_and_never_negative(rows, sampled):
    y, x, size, domain, weights = map(np.array, zip(*rows, strict=True))
    units, domains, first = (
        Auxiliaries(x, size, np.interp(size, *size_classes(x, size))),
        groups(domain),
        slice(sampled),
    )
    with np.errstate(all="ignore"):
        fit = fit_ratio_model(y[first], Auxiliaries(*(v[first] for v in units)), weights[first], domains.take(first))
        means = fit.mean(units, domains)
    assert np.isfinite(means).all()
    assert means.min() >= 0


def test_no_unit_of_measure_matters(register):
    register.loc[register["id"] % 11 == 0, "x"] = 0
    sample = drawn(register)
    scaled = [t.assign(y=t["y"] * 1e6, x=t["x"] / 7e3, wp=t["wp"] * 40) for t in (register, sample)]
    assert estimates(*scaled, RATIO).to_numpy() == pytest.approx(1e6 * estimates(register, sample, RATIO).to_numpy())


@pytest.mark.parametrize("method", [RATIO, RATIO | {"size": None}, RATIO | {"size": "x"}])
def test_an_exact_ratio_in_each_domain_is_recovered_however_widely_they_differ(register, method):
    register["y"] = register["x"] * 2.0 ** (register["id"] % 8 - 4)
    assert estimates(register, drawn(register), method)["ratio"].to_numpy() == pytest.approx(totals(register), rel=0.01)


def test_a_wild_value_counts_for_itself_alone(register):
    sample = drawn(register).reset_index(drop=True)
    before, wild = estimates(register, sample, RATIO)["ratio"], sample.copy()
    wild.loc[0, "y"] += 1e7
    after = estimates(register, wild, RATIO)["ratio"] - 1e7 * (before.index == sample["ind"][0])
    assert after.to_numpy() == pytest.approx(before.to_numpy(), rel=0.1)


def test_new_units_are_predicted_from_their_size_and_a_single_one_cannot_run_away():
    register = make_register(6000, effect=0.1)
    born = register.assign(x=register["x"].where(register["id"] % 3 > 0, 0))
    sample = drawn(born, size=900)
    assert estimates(born, sample, RATIO)["ratio"].sum() == pytest.approx(register["y"].sum(), rel=0.1)
    one = pd.concat([sample.query("x > 0"), sample.query("x == 0")[:1].assign(y=1e5)])
    few = pd.concat(
        [
            born.query("x > 0"),
            born.query("x == 0 and id in @one.id.astype('int')"),
            born[2:30:3].assign(id=-born["id"], wp=1e6),
        ]
    )
    study = survey(few, one, RATIO)
    assert simstudy.estimate(study).estimates["estimate"].sum() < 1e5 + 1.5 * register["y"].sum()


def test_it_needs_no_id_and_refuses_a_response_that_is_no_amount(register):
    sample = drawn(register)
    unlinked = estimates(register, sample, RATIO, population={"id": None})
    pd.testing.assert_frame_equal(unlinked, estimates(register, sample, RATIO))
    with pytest.raises(simstudy.FitError, match="of this response is negative"):
        estimates(register, sample.assign(y=sample["y"] - 8), RATIO)


def test_it_beats_the_linear_model_on_a_skewed_register(register):
    ranking = run(config(register, HT, EBLUP, RATIO, replicates=40)).ranking
    assert ranking[["estimator", "verdict"]].to_numpy().tolist() == [
        ["ratio", "best"],
        ["EBLUP", "worse"],
        ["HT", "worse"],
    ]
