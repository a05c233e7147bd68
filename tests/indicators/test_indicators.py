import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy.indicators.definitions import find_built_in
from simstudy.indicators.targets import Targets
from tests.helpers import EBLUP, HT, LOG_EBP, config, drawn, groups, prepared, run, survey

NAMES = ["total", "mean", "head_count", "poverty_gap", "gini", "quintile_share", "median", "quantile_10"]


def of(y, weights=None, names=NAMES):
    values = Targets(tuple(map(find_built_in, names)), 4.0).of(np.array(y, float), weights, groups([0] * len(y)))
    return {name: value[0] for name, value in values.items()}


def test_a_worked_example():
    expected = {"total": 55, "mean": 5.5, "head_count": 0.3, "poverty_gap": 0.15, "gini": 0.3, "median": 5.5}
    assert of([7, 1, 2, 10, 3, 4, 5, 6, 8, 9]) == pytest.approx(
        expected | {"quintile_share": 9.5 / 1.5, "quantile_10": 1.9}
    )


def test_weighted_quantiles_take_the_first_value_to_reach_the_share_and_average_at_a_tie():
    assert of([1, 2, 6], np.array([0.1, 0.2, 0.3]), ["median", "quantile_10", "quantile_49", "quantile_51"]) == {
        "median": 4,
        "quantile_10": 1,
        "quantile_49": 2,
        "quantile_51": 6,
    }


@given(st.lists(st.tuples(st.integers(1, 50), st.integers(1, 4)), min_size=2, max_size=12))
def test_whole_weights_act_like_copies_and_gini_is_the_mean_difference(units):
    y, copies = map(np.array, zip(*units, strict=True))
    repeated, names = np.repeat(y, copies), NAMES[:-1]
    assert of(y, copies.astype(float), names) == pytest.approx(of(repeated, names=names), nan_ok=True, abs=1e-12)
    assert of(repeated)["gini"] == pytest.approx(
        np.abs(repeated[:, None] - repeated).mean() / (2 * repeated.mean()), abs=1e-12
    )
    assert of(repeated)["quantile_10"] == pytest.approx(np.quantile(repeated, 0.1))


@simstudy.indicator("simulated_gap")
def simulated_gap(y, weights, threshold):
    return weights @ np.maximum(1 - y / threshold, 0) / weights.sum()


@simstudy.indicator("simulated_count")
def simulated_count(y, weights, threshold):
    return weights @ (y < threshold) / weights.sum()


@pytest.mark.parametrize("transform", ["none", "log", "box_cox", "dual_power", "square_root", "cube_root"])
def test_exact_sums_equal_the_mean_over_pseudo_populations(register, transform):
    register["region"] = np.where(register["id"] % 5 < 2, "east", "west")  # cuts across the domains
    names = ["poverty_gap", "head_count", "simulated_gap", "simulated_count"]
    ebp = LOG_EBP | {"transform": transform, "draws": 600}
    study = survey(
        register, drawn(register), ebp, indicators=names, population={"aggregate_to": "region", "weights": "wp"}
    )
    got = simstudy.estimate(study).estimates.pivot(index="domain", columns="indicator", values="estimate")
    assert got[names[:2]].to_numpy() == pytest.approx(got[names[2:]].to_numpy(), rel=0.015)


def test_a_census_gives_every_indicator_exactly(register):
    results = run(config(register, HT, LOG_EBP | {"draws": 2}, indicators=NAMES, design={"size": 1200}, replicates=1))
    assert results.performance["rrmse"].max(skipna=False) < 1e-9
    assert results.manifest["threshold"] == pytest.approx(0.6 * register["y"].median())


def test_totals_add_up_to_areas_and_give_means(register):
    register["region"] = np.where(register["ind"] < "d4", "east", "west")
    sample, names = drawn(register), ["total", "mean"]
    by_domain = simstudy.estimate(survey(register, sample, EBLUP)).estimates["estimate"]
    got = simstudy.estimate(
        survey(register, sample, EBLUP, indicators=names, population={"aggregate_to": "region"})
    ).estimates
    totals = np.array([by_domain[:3].sum(), by_domain[3:].sum()])
    assert got["estimate"].to_numpy() == pytest.approx([*totals, *(totals / [450, 750])])


def test_direct_estimates_use_design_and_population_weights(register):
    sample = drawn(register)
    got = simstudy.estimate(survey(register, sample, HT, indicators=["mean"], population={"weights": "wp"})).estimates
    weights = sample["weight"] * sample["wp"]
    sums = pd.DataFrame({"y": weights * sample["y"], "w": weights}).groupby(sample["ind"]).sum()
    assert got["estimate"].to_numpy() == pytest.approx((sums["y"] / sums["w"]).to_numpy())


@pytest.mark.parametrize(
    ("estimator", "changes", "words"),
    [
        (EBLUP, {"indicators": ["gini"]}, "'EBLUP' cannot give gini"),
        (EBLUP, {"population": {"weights": "wp"}}, "cannot use `population.weights`"),
        (EBLUP, {"population": {"aggregate_to": "sc"}}, "more than one area"),
        (HT | {"mse": "analytic"}, {"indicators": ["median"]}, "median has no analytic MSE"),
        (HT | {"mse": "wild_bootstrap"}, {}, "'HT' can use analytic, population_bootstrap"),
        (HT, {"indicators": ["headcount"]}, "Did you mean 'head_count'"),
    ],
)
def test_what_an_estimator_cannot_give_is_caught_before_the_run(register, estimator, changes, words):
    with pytest.raises(simstudy.ConfigError, match=words):
        prepared(config(register, estimator, **changes))
