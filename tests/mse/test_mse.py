"""MSE estimators against the MSE that they estimate."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.report.measures.mse_quality import MseQuality
from simstudy.simulation.outcome import evaluate
from tests.helpers import EBLUP, HT, LOG_EBP, config, drawn, estimates, make_register, prepared, run, survey

DOMAINS, SIZE = 30, 1500


def model_register(seed, slope_sd=0.0):
    """y = 10 + x + u + e, on the same x whatever the seed."""
    domain, rng = np.arange(SIZE) // (SIZE // DOMAINS), np.random.default_rng([1, seed])
    x = np.random.default_rng(0).uniform(0, 4, SIZE)
    y = 10 + x * (1 + slope_sd * rng.standard_normal(DOMAINS)[domain]) + 0.6 * rng.standard_normal(DOMAINS)[domain]
    return pd.DataFrame(
        {"id": np.arange(SIZE), "ind": domain, "sc": 1 + (x > 2), "x": x, "y": y + rng.standard_normal(SIZE)}
    )


def over_model_populations(estimator, populations, response=lambda y: y, slope_sd=0.0, **top):
    """The mean estimated over the empirical MSE, and the coverage, for each indicator."""
    experiment = prepared(
        config(model_register(0), estimator, design={"allocation": "equal", "size": 300}, **top)
    ).experiment
    errors, mses = [], []
    for number in range(populations):
        y, sample = response(model_register(number, slope_sd)["y"].to_numpy()), experiment.sample(number)
        outcome = evaluate(sample.with_response(y[sample.index]), experiment.estimators[0], True, (Exception,))
        errors.append(outcome.estimates - list(experiment.targets.of(y, None, experiment.frame.areas).values()))
        mses.append(outcome.mse)
    errors, mses = np.array(errors), np.array(mses)
    return mses.mean(axis=(0, 2)) / (errors**2).mean(axis=(0, 2)), (np.abs(errors) <= 1.96 * np.sqrt(mses)).mean(
        axis=(0, 2)
    )


@pytest.mark.parametrize(("options", "slope_sd"), [({}, 0.0), ({"random": "x"}, 0.3)])
def test_the_analytic_mse_under_its_model(options, slope_sd):
    ratio, coverage = over_model_populations(
        EBLUP | {"model": "x", "mse": "analytic", **options}, 200, slope_sd=slope_sd
    )
    assert ratio == pytest.approx(1, abs=0.1)
    assert coverage == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize("method", ["parametric_bootstrap", "wild_bootstrap"])
@pytest.mark.slow
def test_the_model_bootstraps_under_their_model(method):
    estimator = LOG_EBP | {"model": "x", "mse": {"method": method, "draws": 40}}
    top = {"indicators": ["mean", "head_count"], "threshold": 10.0}
    ratio, coverage = over_model_populations(estimator, 100, lambda y: np.exp(y / 5), **top)
    assert ratio == pytest.approx([1, 1], abs=0.1)
    # An MSE from 40 draws is noisy, which alone takes about one point off the coverage.
    assert coverage == pytest.approx([0.94, 0.94], abs=0.025)


def under_repeated_sampling(register, estimator, replicates, **design):
    quality = MseQuality(run(config(register, estimator, design=design, replicates=replicates)).by_indicator["total"])
    return quality.by_domain["estimated_mse"].sum() / quality.by_domain["empirical_mse"].sum(), quality.summary()[
        "coverage"
    ][0]


@pytest.mark.parametrize(
    "estimator", [HT, {"method": "greg", "model": "x"}, {"method": "greg", "model": "x", "by": "ind"}]
)
def test_the_design_variance_under_repeated_sampling(estimator):
    ratio, coverage = under_repeated_sampling(
        model_register(0), estimator | {"mse": "analytic"}, 150, strata=["ind"], allocation="equal", size=900
    )
    assert ratio == pytest.approx(1, abs=0.1)
    assert coverage == pytest.approx(94.5, abs=2)


@pytest.mark.parametrize("design", [{}, {"pps": "size"}])
def test_the_population_bootstrap_under_repeated_sampling(design):
    """Copying n units shrinks their variance by (n - 1) / n, 5% here; the rest of the 15% is Monte Carlo error."""
    estimator = HT | {"mse": {"method": "population_bootstrap", "draws": 40, "replicates": 20}}
    register = model_register(0).eval("size = x + 4")
    ratio, coverage = under_repeated_sampling(
        register, estimator, 200, strata=["ind"], allocation="equal", size=600, **design
    )
    assert ratio == pytest.approx(1, abs=0.15)
    assert 89 < coverage < 97


@pytest.mark.slow
def test_the_residual_bootstrap_under_repeated_sampling():
    """Its residuals come from fits that already follow each domain's sample, so they are too small by about one part in
    the domain's sample size, 7% here. One population and 12 bootstraps add as much again, hence 20%."""
    estimator = {"method": "mquantile", "model": "x", "adjustment": "welsh_ronchetti"}
    estimator["mse"] = {"method": "residual_bootstrap", "draws": 20, "replicates": 12}
    ratio, coverage = under_repeated_sampling(
        model_register(0), estimator, 100, strata=["ind"], allocation="equal", size=450
    )
    assert ratio == pytest.approx(1, abs=0.2)
    assert 88 < coverage < 98


def test_mse_replicates_limits_a_costly_estimator_and_the_parts_are_kept_apart(register):
    results = run(config(register, EBLUP | {"mse": {"method": "parametric_bootstrap", "draws": 12, "replicates": 2}}))
    with_mse = results.estimates.dropna()
    assert set(with_mse["replicate"]) == {1, 2}
    stages = results.dataset("bootstrap")
    assert set(stages["draws"]) == {3, 6, 9, 12}
    assert stages.query("draws == 12").eval("variance + bias ** 2").to_numpy() == pytest.approx(
        with_mse["mse"].to_numpy()
    )


@pytest.mark.slow
def test_every_bootstrap_gives_the_same_for_one_and_two_workers(register):
    methods = [
        LOG_EBP | {"transform": "box_cox", "mse": {"method": "wild_bootstrap", "draws": 12}},
        EBLUP | {"random": "x", "scale_by": "sc", "mse": {"method": "parametric_bootstrap", "draws": 12}},
        {"method": "robust_synthetic", "model": "x", "mse": {"method": "residual_bootstrap", "draws": 12}},
        {
            "method": "benchmark",
            "estimator": "EBLUP",
            "to": "EBP",
            "mse": {"method": "population_bootstrap", "draws": 12},
        },
    ]
    study = survey(register, drawn(register), *methods)
    one, two = (simstudy.estimate(study, jobs=jobs).estimates for jobs in (1, 2))
    assert (one["mse"] > 0).all()
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_memory_does_not_grow_with_the_draws():
    register = make_register(20_000)
    sample = drawn(register)

    def peak(draws):
        tracemalloc.start()
        estimates(register, sample, LOG_EBP | {"mse": {"method": "parametric_bootstrap", "draws": draws}})
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(150) < 1.2 * peak(20)


@simstudy.estimator("with_own_mse")
def with_own_mse(sample):
    totals = sample.domain_sum(sample.weights * sample.y)
    return simstudy.Estimate(totals, mse=np.where(np.arange(len(totals)) == 0, -1.0, 2500.0))


def test_the_quality_figures_of_a_known_mse_and_its_negative_estimates(register):
    results = run(config(register, {"method": "with_own_mse"}, replicates=40))
    table = results.tables["mse_quality"]
    errors = results.estimates.merge(results.truth).query("domain == 'd2'").eval("estimate - truth")
    assert table["negative"].tolist() == [40] + [0] * 7
    assert table.loc[1, "rmse_ratio"] == pytest.approx(50 / np.sqrt((errors**2).mean()))
    assert table.loc[1, "coverage"] == pytest.approx(100 * (errors.abs() <= 98).mean())
    assert table.loc[1, "relative_width"] == pytest.approx(100 * 196 / results.truth["truth"][1], rel=1e-4)
    assert results.tables["summary_mse"]["negative"][0] == 40
    assert table["width"].tolist() == pytest.approx([0] + [196] * 7, rel=1e-4)


@simstudy.estimator("with_some_intervals")
def with_some_intervals(sample):
    totals = sample.domain_sum(sample.weights * sample.y)
    mse = np.where(sample.rng.random(len(totals)) < 0.5, np.nan, 2500.0)
    mse[0] = np.nan
    return simstudy.Estimate(totals, mse=mse)


def test_the_width_comes_last_and_leaves_out_missing_intervals(register):
    bootstrap = HT | {"mse": {"method": "population_bootstrap", "draws": 4}}
    study = config(register, {"method": "with_some_intervals"}, bootstrap, replicates=12, breakdowns={"all": []})
    tables = run(study).tables
    details, summary = tables["mse_quality"], tables["summary_mse"]
    assert details.columns[-1] == summary.columns[-1] == "width"
    own = "estimator == 'with_some_intervals' and breakdown == 'domain'"
    assert details.query(own)["replicates"].max() < 12
    assert details.query(own)["width"].tolist() == pytest.approx([np.nan] + [196] * 7, rel=1e-4, nan_ok=True)
    assert summary.query(own)["width"].item() == pytest.approx(196, rel=1e-4)


def test_the_width_equals_a_measure_of_the_limits(register):
    def length(estimates, truths, lower, upper):
        return (upper - lower).mean()

    report = {"level": 80, "measures": [{"name": "length", "function": length}]}
    results = run(config(register, HT | {"mse": "analytic"}, report=report))
    assert results.tables["mse_quality"]["width"].to_numpy() == pytest.approx(results.performance["length"].to_numpy())
