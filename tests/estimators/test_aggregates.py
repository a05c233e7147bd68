"""Registers of means, samples without weights, and direct estimates in place of both."""

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.errors import ConfigError, DataError
from tests.helpers import HT, drawn, estimates, survey

MODEL = "x + C(sc)"
EBLUP = {"name": "EBLUP", "method": "eblup", "model": MODEL}


def from_means(register, sample, *estimators, sample_options=(), **population):
    means = register.groupby(["ind", "sc"], as_index=False).agg(x=("x", "mean"), wp=("wp", "mean"), n=("x", "size"))
    study = survey(means, sample, *estimators, population={"id": None, "counts": "n", **population})
    study["sample"] |= dict(sample_options)
    return simstudy.estimate(study | {"indicators": ["total", "mean"]}, jobs=1, debug=True)


@pytest.mark.parametrize(
    "item",
    [
        {"method": "ht"},
        {"method": "greg", "model": "x", "by": ["sc"]},
        {"method": "eblup", "model": "x * C(sc)", "variance_by": ["sc"]},
        {"method": "mquantile", "model": MODEL, "weighted": True, "adjustment": "welsh_ronchetti"},
        {"method": "fay_herriot", "model": "x"},
        {"method": "pseudo_eblup", "model": MODEL, "mse": None},
        {"method": "reblup", "model": MODEL, "mse": None},
        {"method": "ebp", "model": MODEL, "second_level": ["ind", "sc"], "mse": None},
    ],
    ids=lambda item: item["method"],
)
def test_means_give_what_their_units_give(register, item):
    sample, item = drawn(register), {"mse": "analytic"} | item
    by_unit = simstudy.estimate(survey(register, sample, item, indicators=["total", "mean"]), jobs=1).estimates
    pd.testing.assert_frame_equal(from_means(register, sample, item).estimates, by_unit, rtol=1e-6)


def test_the_parametric_bootstrap_from_means_agrees_with_the_formula(register):
    bootstrap = EBLUP | {"name": "bootstrap", "mse": {"method": "parametric_bootstrap", "draws": 400}}
    mse = from_means(register, drawn(register), EBLUP | {"mse": "analytic"}, bootstrap).estimates
    mse = mse.query("indicator == 'total'").groupby("estimator")["mse"].mean()
    assert mse["bootstrap"] == pytest.approx(mse["EBLUP"], rel=0.12)


@pytest.mark.parametrize(
    ("item", "derive", "message"),
    [
        ({"method": "ebp", "model": "x", "transform": "log"}, {}, "only means"),
        ({"method": "robust_ratio", "auxiliary": "x"}, {}, "only means"),
        (EBLUP | {"mse": "wild_bootstrap"}, {}, "only means"),
        (EBLUP | {"model": "log(x)"}, {}, "not linear"),
        (EBLUP | {"model": "x * wp"}, {}, "not linear"),
        (EBLUP | {"model": "I(x > 3)"}, {}, "not linear"),
        (EBLUP | {"model": "z"}, {"z": "sqrt(x)"}, "not linear"),
        (EBLUP | {"model": "C(z)"}, {"z": "cut(wp, [0, 3, 99])"}, "not linear"),
    ],
)
def test_what_means_cannot_give_is_refused(register, item, derive, message):
    with pytest.raises(ConfigError, match=message):
        from_means(register, drawn(register), item, derive=derive)


def test_linear_terms_and_area_level_models_are_allowed(register):
    sample = drawn(register)
    scaled = from_means(register, sample, EBLUP | {"model": "I(z + 1) + C(sc)"}, derive={"z": "x / 1000"}).estimates
    assert scaled["estimate"].tolist() == pytest.approx(from_means(register, sample, EBLUP).estimates["estimate"])
    area_level = from_means(register, sample.drop(columns="x"), {"method": "fay_herriot", "model": "log(x)"})
    assert area_level.estimates["estimate"].notna().all()


def test_weights_and_the_domains_name_may_differ(register):
    sample, plain = drawn(register), {"weights": None, "strata": [], "domain": "branch"}
    bare = sample.drop(columns="weight").rename(columns={"ind": "branch"})
    expected = from_means(register, sample, EBLUP).estimates
    pd.testing.assert_frame_equal(from_means(register, bare, EBLUP, sample_options=plain).estimates, expected)
    for item in (HT, EBLUP | {"method": "pseudo_eblup"}, EBLUP | {"mse": "population_bootstrap"}):
        with pytest.raises(ConfigError, match=r"sample\.weights"):
            from_means(register, bare, item, sample_options=plain)


def test_domains_that_the_register_lacks_inform_the_fit(register):
    sample, fewer = drawn(register), register.query("ind != 'd3'")
    item, scaled = (
        EBLUP | {"mse": "analytic"},
        {"name": "scaled", "method": "benchmark", "estimator": "EBLUP", "to": "HT"},
    )
    whole = from_means(register, sample, item).estimates.query("domain != 'd3'")
    found = from_means(fewer, sample, item, HT, scaled)
    own = found.estimates.query("estimator == 'EBLUP'")
    pd.testing.assert_frame_equal(own.reset_index(drop=True), whole.reset_index(drop=True))
    sums = found.estimates.query("indicator == 'total'").groupby("estimator")["estimate"].sum()
    assert sums["scaled"] == pytest.approx(sums["HT"])
    assert any("lacks the domains d3" in note for note in found.about["notes"])
    with pytest.raises(DataError, match="letter case"):
        from_means(register, sample.replace({"d3": "D3"}), EBLUP)


def areas(table, *estimators, **options):
    block = {"file": table, "domain": "domain", "estimate": "direct", "standard_error": "se", **options}
    return simstudy.estimate({"areas": block, "estimators": list(estimators)}, debug=True).estimates


def direct_table(register, sample):
    direct = simstudy.estimate(survey(register, sample, HT, indicators=["mean"])).direct
    return direct.assign(se=np.sqrt(direct["direct_variance"]), x=register.groupby("ind")["x"].mean().to_numpy())


@pytest.mark.parametrize("transform", ["none", "log"])
def test_areas_give_what_their_sample_gives(register, transform):
    sample, item = drawn(register), {"method": "fay_herriot", "model": "x", "transform": transform, "mse": "analytic"}
    found = areas(direct_table(register, sample), item)
    for column in ("estimate", "mse"):
        expected = estimates(register, sample, item, column=column, indicators=["mean"]).iloc[:, 0]
        assert found[column].tolist() == pytest.approx(expected.tolist(), rel=1e-6)


def test_areas_with_gaps_and_mistakes(register):
    table, item = direct_table(register, drawn(register)), {"method": "fay_herriot", "model": "x", "mse": "analytic"}
    found = areas(table.assign(direct=table["direct"].mask(table.index == 2)), item)
    assert found["estimate"].notna().all()
    assert found["estimate"][2] != areas(table, item)["estimate"][2]
    assert found["mse"].gt(0).all()
    for faulty in (table.assign(se=-table["se"]), table.assign(se=table["se"].shift()), pd.concat([table, table[:1]])):
        with pytest.raises(DataError, match="row"):
            areas(faulty, item)
    with pytest.raises(ConfigError, match="holds no units"):
        areas(table, HT)
