"""The bootstraps, in cases whose answer is known."""

import numpy as np
import pytest

import simstudy
from simstudy.fits.pseudo_populations import joint_donor_model
from simstudy.mse.wild_bootstrap import WildBootstrap
from tests.helpers import EBLUP, HT, config, make_register, prepared, survey

REGISTER = make_register(400, 4)
SAMPLE = REGISTER[:100].assign(weight=4.0)


def estimated(method, register=REGISTER, sample=SAMPLE, **changes):
    study = survey(register, sample, method, **changes)
    study["sample"]["strata"] = ["ind"]
    return simstudy.estimate(study, jobs=1).estimates


@simstudy.estimator("three_too_many")
def three_too_many(sample):
    """Count three units too many in each domain, and give no estimate in half of the bootstrap draws."""
    is_missing = (sample.rng.random(4) < 0.5) & (sample.origin is not None)
    return np.where(is_missing, np.nan, sample.frame.domain_sizes + 3)


def test_draws_without_an_estimate_do_not_count_as_draws_without_an_error():
    method = {"method": "three_too_many", "mse": {"method": "population_bootstrap", "draws": 12}}
    assert estimated(method, sample=SAMPLE.assign(y=1.0))["mse"].to_numpy() == pytest.approx(np.full(4, 9))


def test_with_aggregated_auxiliary_data_a_fully_sampled_domain_has_no_error():
    sample = REGISTER.query("id <= 100 or ind == 'd1'")
    means = REGISTER.groupby("ind", as_index=False).agg(x=("x", "mean"), units=("x", "size"))
    study = {
        "population": {"file": means, "counts": "units", "response": "y", "domain": "ind"},
        "sample": {"file": sample},
        "estimators": [{"method": "eblup", "model": "x", "mse": {"method": "parametric_bootstrap", "draws": 5}}],
    }
    mse = simstudy.estimate(study, jobs=1).estimates["mse"].to_numpy()
    assert mse[0] == pytest.approx(0, abs=1e-12)
    assert (mse[1:] > 1).all()


def test_the_residual_bootstrap_of_the_ratio_predictor_gives_royall_s_variance():
    register = REGISTER.assign(x=np.random.default_rng(0).uniform(50, 150, 400))
    register["y"] = register["x"] + np.sqrt(register["x"]) * np.random.default_rng(1).standard_normal(400)
    sample = register[:100].assign(weight=4.0)
    method = {"method": "robust_synthetic", "model": "0 + x", "variance_with": "x", "b_psi": 1e6}
    found = estimated(method | {"mse": {"method": "residual_bootstrap", "draws": 100}}, register, sample)["mse"]
    x, y = sample["x"], sample["y"]
    unsampled_x = 0.75 * register["x"].sum() / 4
    expected = np.var((y - y.sum() / x.sum() * x) / np.sqrt(x)) * (unsampled_x + unsampled_x**2 / x.sum())
    assert found.mean() == pytest.approx(expected, rel=0.3)  # about three Monte Carlo standard errors


def test_the_wild_bootstrap_scales_the_residuals_to_the_error_variance():
    """Each sampled unit is nearest to itself, so it gets its own residual. As in emdi, they are scaled by R's `sd`."""
    sample = prepared(config(REGISTER, EBLUP, design={"size": 40})).experiment.sample(1)
    estimate = simstudy.estimate_of(sample, "EBLUP")
    fitted = estimate.predictions(sample)
    errors = WildBootstrap().error_sampler(sample, estimate.model, np.random.default_rng(0))(sample, fitted)
    residuals = sample.y - fitted
    expected = (residuals - residuals.mean()) / residuals.std(ddof=1) * np.sqrt(estimate.parameters["sigma2_e"])
    assert np.abs(errors) == pytest.approx(np.abs(expected))


def test_population_weights_of_three_triple_the_neighbour_bootstrap_s_interval():
    method = HT | {"mse": {"method": "neighbour_bootstrap", "match": ["x"], "draws": 8}}
    plain = estimated(method)[["lower", "upper"]]
    tripled = estimated(method, REGISTER.assign(persons=3), population={"weights": "persons"})[["lower", "upper"]]
    assert tripled.to_numpy() == pytest.approx(3 * plain.to_numpy())


def test_the_domain_effects_of_two_variables_keep_their_variances_when_they_are_correlated():
    method = {"method": "robust_ratio", "auxiliary": "x"}
    first = prepared(config(make_register(400, 10), method, design={"size": 200})).experiment.sample(1)
    rng = np.random.default_rng(0)
    joint = joint_donor_model(first, first.with_response(first.y * rng.lognormal(0, 0.6, first.size)), ("x",))
    assert 0.3 < joint.correlation < 0.8
    is_unsampled = ~np.isin(np.arange(400), first.index)
    inflation = 1e4  # so that the effects dwarf the donors' residuals
    draws = [joint.populations(rng, inflation) for _ in range(300)]
    logs = np.log([[first.frame.domain_sum(y * is_unsampled) for y in pair] for pair in draws])
    effects = (logs - logs.mean(axis=0)) / np.sqrt(
        inflation * np.array([joint.first.effect_variances, joint.second.effect_variances])
    )
    expected = np.array([[1, joint.correlation], [joint.correlation, 1]])
    assert np.cov(effects.swapaxes(0, 1).reshape(2, -1)) == pytest.approx(expected, abs=0.08)
