"""Every built-in estimator on the samples that break naive code."""

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.plugins.catalogue import built_in_methods
from tests import dense
from tests.helpers import EBLUP, HT, LOG_EBP, config, drawn, estimates, make_register, run, survey

OPTIONS = {
    "HT": ("ht", {}),
    "GREG": ("greg", {"model": "linear"}),
    "ratio": ("robust_ratio", {"auxiliary": "x", "size": "wp"}),
    "winsorised": ("greg", {"model": "x", "by": "sc", "outliers": "winsorise"}),
    "corrected": ("greg", {"model": "linear", "outliers": "conditional_bias"}),
    "GREG by": ("greg", {"model": "x", "by": ["ind"]}),
    "EBLUP": ("eblup", {"model": "linear"}),
    "slopes": ("eblup", {"model": "linear", "random": "x", "scale_by": ["ind", "sc"]}),
    "classes": ("eblup", {"model": "linear", "variance_by": "sc"}),
    "pseudo": ("pseudo_eblup", {"model": "linear"}),
    "cube": ("transformed_eblup", {"model": "log", "transform": "cube_root", "scale_by": "sc"}),
    "curved": ("transformed_eblup", {"model": "log", "transform": "box_cox", "scale_by": "sc"}),
    "smeared": ("transformed_eblup", {"model": "log", "transform": "log", "errors": "smearing"}),
    **{
        name: ("ebp", {"model": "log", "transform": name})
        for name in ("log", "log_shift", "box_cox", "dual_power", "square_root")
    },
    "MM": ("ebp", {"model": "log", "transform": "log", "weighting": "moments"}),
    "ML": ("ebp", {"model": "log", "transform": "box_cox", "weighting": "likelihood", "weighted_lambda": True}),
    "K": ("karlberg", {"model": "log"}),
    "MBD": ("model_based_direct", {"model": "log"}),
    "EB": ("lognormal_eb", {"model": "log"}),
    "EBbc": ("lognormal_eb", {"model": "log", "bias_corrected": True}),
    "SWEE": ("swee", {"model": "log"}),
    "synthetic": ("robust_synthetic", {"model": "linear"}),
    "REBLUP": ("reblup", {"model": "linear"}),
    "MQ": ("mquantile", {"model": "linear"}),
    "MQCD": ("mquantile", {"model": "linear", "adjustment": "chambers_dunstan", "weighted": True}),
    "MQWR": ("mquantile", {"model": "linear", "adjustment": "welsh_ronchetti"}),
    "benchmarked": ("benchmark", {"estimator": "EBLUP", "to": "GREG"}),
    "two-part": ("two_part", {"model": "log"}),
    "gamma": ("gamma_glmm", {"model": "log"}),
    "FH": ("fay_herriot", {"model": "x"}),
    "forest": ("mixed_forest", {"model": "linear", "trees": 30, "rounds": 1}),
}
ALL = [{"name": name, "method": method, **options} for name, (method, options) in OPTIONS.items()]


def without(*names):
    return [item for item in ALL if item["name"] not in names]


def test_the_list_above_has_every_method():
    assert {method for method, _ in OPTIONS.values()} == set(built_in_methods()) - {
        "direct",
        "r",
    }  # see their own tests


def test_a_census_returns_the_truth(register):
    # The pseudo-EBLUP predicts sampled units too, and Fay-Herriot has no sampling error to model.
    results = run(config(register, *without("pseudo", "FH"), design={"size": len(register)}, replicates=1))
    assert results.performance["rrmse"].max(skipna=False) < 1e-9
    assert results.truth["truth"].to_numpy() == pytest.approx(register.groupby("ind")["y"].sum().to_numpy())


def test_unsampled_one_unit_and_fully_sampled_domains(register):
    sample = drawn(register).query("ind not in ['d1', 'd3']")
    sample = pd.concat(
        [sample.drop(sample.query("ind == 'd2'").index[1:]), register.query("ind == 'd3'").assign(weight=1.0)]
    )
    got = estimates(register, sample, *ALL)
    assert set(got.columns[got.isna().any()]) == {"HT", "MBD"}
    assert np.isfinite(got.drop(index="d1").to_numpy()).all()
    exact = got.drop(columns=["pseudo", "benchmarked", "MBD"]).loc["d3"].to_numpy()
    assert exact == pytest.approx(register.query("ind == 'd3'")["y"].sum())
    assert got.loc["d1", ["MQ", "MQWR"]].to_numpy() == pytest.approx(got.loc["d1", "synthetic"])

    fit = simstudy.estimate(survey(register, sample, LOG_EBP)).parameters.set_index("parameter")["value"]
    units = register.query("ind == 'd1'")
    x = np.column_stack([np.ones(len(units)), np.log(units["x"]), units["sc"] == 2, units["sc"] == 3])
    synthetic = np.exp(x @ fit.filter(like="beta[").to_numpy() + (fit["sigma2_u"] + fit["sigma2_e"]) / 2).sum()
    assert got.loc["d1", ["log", "EB"]].to_numpy() == pytest.approx(synthetic)


def test_a_domain_variance_of_zero_leaves_every_estimate_finite():
    twins = make_register(150, 1)
    register = pd.concat([twins.assign(ind=f"d{copy}", id=twins["id"] + 1000 * copy) for copy in range(6)])
    sample = register[register["id"] % 1000 <= 30].assign(weight=5.0)
    results = simstudy.estimate(survey(register, sample, *ALL), debug=True)
    variances = results.parameters.query("parameter == 'sigma2_u'").set_index("estimator")["value"]
    assert (variances[["EBLUP", "log", "box_cox", "EBbc", "MM", "REBLUP", "gamma", "FH"]] == 0).all()
    assert np.isfinite(results.estimates["estimate"]).all()


def test_turnover_in_euros_scales_every_estimate(register):
    sample, methods = drawn(register), without("dual_power", "forest")  # neither is equivariant
    in_euros = [table.assign(x=table["x"] * 1e5, y=table["y"] * 1e5) for table in (register, sample)]
    got = estimates(*in_euros, *ALL)
    pd.testing.assert_frame_equal(
        got.drop(columns=["dual_power", "forest"]), 1e5 * estimates(register, sample, *methods), rtol=1e-4
    )
    assert got["dual_power"].to_numpy() == pytest.approx(got["box_cox"].to_numpy(), rel=0.05)


def test_zeros_in_euros_and_negative_responses_work(register):
    register["y"] *= 1e5 * (register["id"] % 9 > 0)
    assert np.isfinite(estimates(register, drawn(register), *ALL).to_numpy()).all()
    register["y"] -= 2e4
    assert np.isfinite(estimates(register, drawn(register), *without("two-part")).to_numpy()).all()


def test_a_column_that_the_sample_lacks_is_dropped_with_an_event(register):
    sample = drawn(register).query("sc != 3")
    results = simstudy.estimate(survey(register, sample, EBLUP, EBLUP | {"name": "same", "model": "x + I(sc == 2)"}))
    assert results.events[["estimator", "kind"]].to_numpy().tolist() == [["EBLUP", "dropped_columns"]]
    assert "C(sc)[T.3]" in results.events["message"][0]
    first, second = (rows["estimate"].to_numpy() for _, rows in results.estimates.groupby("estimator"))
    assert first == pytest.approx(second)


def test_the_cap_and_an_end_of_the_interval_are_events(register):
    capped = LOG_EBP | {"transform": "box_cox", "interval": [-1, -0.8]}
    results = simstudy.estimate(survey(register, drawn(register), capped))
    assert set(results.events["kind"]) == {"lambda_on_boundary", "cap_matters", "contradicted", "contradicted_whole"}
    assert results.parameters.set_index("parameter").loc["lambda", "value"] == -0.8
    assert np.isfinite(results.estimates["estimate"]).all()


def test_emdis_spellings_are_accepted(register):
    pairs = {False: "none", "no": "none", "box.cox": "box_cox", "dual": "dual_power", "log.shift": "log_shift"}
    methods = [LOG_EBP | {"name": f"e{name}", "transform": name} for name in [*pairs, *set(pairs.values())]]
    got = estimates(register, drawn(register), *methods)
    assert all(got[f"e{theirs}"].equals(got[f"e{ours}"]) for theirs, ours in pairs.items())


def test_model_based_direct_weights_are_the_dense_ones():
    register = make_register(120, 4)
    sample = drawn(register, size=45)
    results = simstudy.estimate(survey(register, sample, {"method": "model_based_direct", "model": "log(x)"}))
    fit = results.parameters.set_index("parameter")["value"]
    units = pd.concat([sample, register[~register["id"].astype(str).isin(sample["id"])]])
    x, same = np.column_stack([np.ones(120), np.log(units["x"])]), dense.same_domain(units["ind"].to_numpy(dtype=str))
    s, r = slice(45), slice(45, None)
    v_log = fit["sigma2_u"] * same + fit["sigma2_e"] * np.eye(120)
    a = np.exp(x @ fit.filter(like="beta[").to_numpy())
    v = np.outer(a, a) * np.expm1(v_log)
    m = np.column_stack(
        [np.ones(120), a * np.exp(-np.diag(x @ np.linalg.solve(x[s].T @ np.linalg.solve(v_log[s, s], x[s]), x.T)) / 2)]
    )
    h = np.linalg.solve(m[s].T @ np.linalg.solve(v[s, s], m[s]), np.linalg.solve(v[s, s], m[s]).T)
    weights = 1 + h.T @ m[r].sum(axis=0) + (np.eye(45) - h.T @ m[s].T) @ np.linalg.solve(v[s, s], v[s, r].sum(axis=1))
    assert results.estimates["estimate"].to_numpy() == pytest.approx(
        (weights * sample["y"]).groupby(sample["ind"]).sum().to_numpy()
    )


def test_population_scales_are_a_marked_oracle(register):
    oracle = EBLUP | {"name": "oracle", "scale_by": ["sc"], "scale_from": "population"}
    benchmarked = {"name": "built on it", "method": "benchmark", "estimator": "oracle", "to": "HT"}
    results = run(config(register, HT, oracle, benchmarked, EBLUP | {"scale_by": ["sc"]}))
    assert set(results.ranking.query("verdict == 'oracle'")["estimator"]) == {"oracle", "built on it"}
    assert "Oracles" in results.page.remark
    sums = results.estimates.groupby("estimator")["estimate"].sum()
    assert sums["oracle"] != sums["EBLUP"]
    census = run(config(register, oracle, EBLUP | {"scale_by": ["sc"]}, design={"size": 1200}, replicates=1), "census")
    first, second = (rows["value"].to_numpy() for _, rows in census.parameters.groupby("estimator"))
    assert first == pytest.approx(second)
    with pytest.raises(simstudy.ConfigError, match="only a simulation"):
        simstudy.estimate(survey(register, drawn(register), oracle))


def test_the_forest_beats_the_linear_model_on_a_non_linear_truth():
    register, rng = make_register(3000, 10), np.random.default_rng(1)
    domain = np.arange(3000) % 10
    register["x"] = rng.uniform(0, 2, 3000) + 0.45 * domain
    register["y"] = 30 + 12 * np.sin(3 * register["x"]) + rng.normal(0, 1, 10)[domain] + rng.normal(0, 1, 3000)
    forest = {"name": "forest", "method": "mixed_forest", "model": "x", "trees": 30, "rounds": 2}
    results = run(
        config(register, forest, EBLUP | {"model": "x"}, design={"allocation": "equal", "size": 300}, replicates=5)
    )
    rrmse = results.ranking.set_index("estimator")["mean_rrmse"]
    assert rrmse["forest"] < rrmse["EBLUP"] / 2


def test_class_variances_that_differ_by_orders_of_magnitude_converge(register):
    register["y"] *= np.where(register["id"] % 97 == 0, 1e6, 1)
    results = run(config(register, EBLUP | {"variance_by": "sc"}))
    assert results.estimates["estimate"].notna().all()


def test_the_forest_on_a_log_ratio_follows_an_auxiliary_that_spans_orders_of_magnitude():
    register = make_register(3000, 10, effect=0.1)
    register[["x", "y"]] = register[["x", "y"]].mul(np.random.default_rng(2).lognormal(0, 2, 3000), axis=0)
    plain = {"name": "plain", "method": "mixed_forest", "model": "x", "trees": 30, "rounds": 1, "leaf": 20}
    results = run(config(register, plain, plain | {"name": "ratio", "auxiliary": "x"}, replicates=4))
    rrmse = results.ranking.set_index("estimator")["mean_rrmse"]
    assert rrmse["ratio"] < min(rrmse["plain"] / 3, 10)


def test_two_part_with_a_shift_is_the_lognormal_predictor_when_nothing_is_zero(register):
    methods = [{"method": name, "model": "log", "shift": 2} for name in ("two_part", "lognormal_eb")]
    got = estimates(register, drawn(register), *methods)
    assert got["two_part"].to_numpy() == pytest.approx(got["lognormal_eb"].to_numpy())
