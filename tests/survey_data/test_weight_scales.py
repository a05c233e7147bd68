"""Weights that do not sum to the population's size, and replicate weights, against the textbook formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import simstudy
from tests.helpers import HT, make_register, survey

REGISTER = make_register(600, 3)
SAMPLE = REGISTER[:120]
CLUSTERS, REPLICATES = 20, 30
# The bootstrap of Rao and Wu (1988). The first domain lies in two clusters, so some replicates miss it.
CLUSTER = np.where(SAMPLE["ind"] == "d1", SAMPLE["id"] % 2, SAMPLE["id"] // 3 % CLUSTERS)
COUNTS = np.random.default_rng(0).multinomial(CLUSTERS - 1, np.full(CLUSTERS, 1 / CLUSTERS), REPLICATES)
FACTORS = COUNTS[:, CLUSTER] * CLUSTERS / (CLUSTERS - 1)
IN_DOMAIN = pd.get_dummies(SAMPLE["ind"]).to_numpy(dtype=float)
Y, X = SAMPLE["y"].to_numpy(), SAMPLE["x"].to_numpy()
ANALYTIC = HT | {"mse": "analytic"}


def with_replicates(estimator, weight=5.0, centre="replicates", rescale=None, **changes):
    """Return a config whose weights are all `weight`. With 5, they sum to the population's size."""
    sample = SAMPLE.assign(weight=weight).join(pd.DataFrame(weight * FACTORS.T).add_prefix("rep"))
    replicates = {"columns": "rep*", "scale": 1 / (REPLICATES - 1), "centre": centre}
    keys = {"file": sample, "weights": "weight", "replicate_weights": replicates, "rescale_weights": rescale}
    return survey(REGISTER, sample, estimator, **changes) | {"sample": keys}


def variance(values, centre=None):
    """Return the variance over the replicates (rows), leaving out those without a value as R's `svrVar` does."""
    return np.nansum((values - (np.nanmean(values, axis=0) if centre is None else centre)) ** 2, 0) / (REPLICATES - 1)


def ratios(factors, numerator, denominator):
    with np.errstate(invalid="ignore"):
        return (factors * numerator) @ IN_DOMAIN / ((factors * denominator) @ IN_DOMAIN)


def test_rescaling_the_weights_rescales_their_replicates():
    study = with_replicates(ANALYTIC, weight=1.0, rescale=True)
    rows = simstudy.estimate(study, jobs=1).estimates
    assert rows["estimate"].to_numpy() == pytest.approx(5 * Y @ IN_DOMAIN)
    rescaled = len(REGISTER) * FACTORS / FACTORS.sum(axis=1, keepdims=True)
    assert rows["mse"].to_numpy() == pytest.approx(variance(rescaled * Y @ IN_DOMAIN))


def test_a_weighted_mean_and_its_variance_need_no_rescaling():
    study = with_replicates({"method": "direct", "mse": "analytic"}, weight=1.0, indicators=["mean"])
    results = simstudy.estimate(study, jobs=1)
    linearised = (Y[:, None] - ratios(1, Y, np.ones(120))) * IN_DOMAIN / 40
    assert results.estimates["mse"].to_numpy() == pytest.approx(variance(FACTORS @ linearised))
    assert "weights_sum" not in set(results.events["kind"])


@simstudy.estimator("half_of_x")
def half_of_x(sample, *, auxiliary: simstudy.Column):
    return simstudy.predicted_totals(sample, sample.frame.column(auxiliary) / 2)


def test_the_checks_of_a_model_do_not_depend_on_the_scale_of_the_weights():
    checks = []
    for weight in (5.0, 1.0):
        study = with_replicates({"method": "half_of_x", "auxiliary": "x"}, weight)
        study["sample"]["file"]["y"] += 20 * (SAMPLE["id"] % 2)  # so that the clusters differ
        checks.append(simstudy.estimate(study, jobs=1).checks)
    assert 0 < checks[0].loc[0, "total_p"] < 1
    pd.testing.assert_frame_equal(*checks, rtol=1e-8, atol=0)


def test_replicates_that_miss_a_domain_are_left_out_of_the_variance_of_its_mean():
    means = ratios(FACTORS, Y, 1)
    assert np.isnan(means[:, 0]).any()
    rows = simstudy.estimate(with_replicates(ANALYTIC, indicators=["mean"]), jobs=1).estimates
    assert rows["mse"].to_numpy() == pytest.approx(variance(means))


def test_the_replicates_of_a_ratio_can_be_centred_on_its_estimate():
    study = with_replicates(ANALYTIC, centre="estimate", variables={"y": "y", "x": "x"}, ratios={"share": "y / x"})
    study["population"] = {"file": REGISTER[["id", "ind"]], "id": "id", "domain": "ind"}
    rows = simstudy.estimate(study, jobs=1).estimates.query("variable == 'share'")
    values = ratios(FACTORS, Y, X)
    expected = np.where(np.isnan(values).any(axis=0), np.nan, variance(values, centre=ratios(1, Y, X)))
    assert rows["mse"].to_numpy() == pytest.approx(expected, nan_ok=True)


def test_woodruff_s_interval_uses_the_population_weights():
    study = with_replicates(ANALYTIC, indicators=["median"], population={"weights": "x"})
    rows = simstudy.estimate(study, jobs=1).estimates
    for domain in (1, 2):
        units = np.flatnonzero(IN_DOMAIN[:, domain])
        units = units[np.argsort(Y[units])]
        cumulative = X[units].cumsum() / X[units].sum()
        below = X * (Y[units][np.searchsorted(cumulative, 0.5)] >= Y)
        error = np.sqrt(variance(ratios(FACTORS, below, X))[domain])
        shares = stats.t.interval(0.95, len(set(CLUSTER[units])) - 1, ratios(1, below, X)[domain], error)
        assert list(rows.loc[domain, ["lower", "upper"]]) == pytest.approx(
            Y[units][np.searchsorted(cumulative, shares)]
        )


def test_rescaling_ignores_sampled_domains_that_the_population_lacks():
    study = survey(REGISTER.query("ind != 'd1'"), SAMPLE.assign(weight=1.0), HT, population={"id": None})
    study["sample"] |= {"strata": ["ind"], "rescale_weights": True, "other_domains": "fit"}
    expected = 200 * SAMPLE.groupby("ind")["y"].mean()[["d2", "d3"]]
    assert simstudy.estimate(study, jobs=1).estimates["estimate"].to_numpy() == pytest.approx(expected.to_numpy())
