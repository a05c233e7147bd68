"""Errors and studies from populations that are built from one sample."""

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.config.loader import load_config
from simstudy.fits import pseudo_linear
from simstudy.fits.pseudo_populations import fit_donor_model, resampling_design
from simstudy.preparation.prepare import prepare_survey
from tests.helpers import EBLUP, HT, config, drawn, estimates, make_register, prepared, run, survey

RATIO = {"name": "ratio", "method": "robust_ratio", "auxiliary": "x", "size": "wp"}
NEIGHBOUR = {"method": "neighbour_bootstrap", "match": ["x", "wp"], "draws": 40}


def test_built_populations_keep_the_sample_and_resemble_the_truth():
    register = make_register(8000)
    register["y"] *= (register["wp"] > 2) | (register["id"] % 3 > 0)
    experiment = prepared(config(register, design={"size": 1600})).experiment
    sample, rng = experiment.sample(1), np.random.default_rng(0)
    built = np.array([fit_donor_model(sample, ("x", "wp")).population(rng) for _ in range(20)])
    assert (built[:, sample.index] == sample.y).all()
    is_small = experiment.frame.column("wp") <= 2
    assert (built[:, is_small] == 0).mean() == pytest.approx(1 / 3, abs=0.07)
    assert (built[:, experiment.frame.column("wp") > 5] == 0).mean() < 0.03
    totals = experiment.frame.domain_sum(built.mean(axis=0))
    assert totals == pytest.approx(experiment.frame.domain_sum(experiment.source.response(1)), rel=0.12)


def test_a_tiny_donor_cannot_give_its_huge_ratio_to_a_large_unit(register):
    sample = prepared(config(register)).experiment.sample(1)
    y = np.where(sample.column("x") == sample.column("x").min(), 500, sample.y)
    built = fit_donor_model(sample.with_response(y), ("x",))
    assert max(built.population(np.random.default_rng(seed)).max() for seed in range(30)) < 5 * 500 * 3


def test_weights_that_the_strata_do_not_explain_are_followed(register):
    pps = drawn(register, strata=["ind"], pps="x")
    study = survey(register, pps, RATIO)
    study["sample"]["strata"] = ["ind"]
    sample = prepare_survey(load_config(study)).sample
    probabilities = resampling_design(sample, ("x",)).inclusion_probabilities()
    assert np.corrcoef(probabilities, sample.frame.column("x"))[0, 1] > 0.7
    assert probabilities.sum() == pytest.approx(len(pps))


@pytest.mark.slow
def test_the_interval_covers_and_a_study_judges_the_one_that_estimate_publishes():
    register, method = make_register(3000, 20), RATIO | {"mse": NEIGHBOUR | {"replicates": 12}}
    results = run(config(register, method, design={"size": 400}, replicates=60))
    summary = results.tables["summary_mse"].iloc[0]
    assert summary["coverage"] > 90
    assert 0.8 < summary["rmse_ratio"] < 1.6
    rows = results.dataset("intervals").merge(results.truth).merge(results.estimates)
    miss = (rows["lower"] - rows["truth"]).clip(lower=0) + (rows["truth"] - rows["upper"]).clip(lower=0)
    assert summary["coverage"] == pytest.approx(100 * (miss == 0).mean())
    assert summary["interval_score"] == pytest.approx(
        (100 * (rows["upper"] - rows["lower"] + 40 * miss) / rows["truth"]).mean()
    )

    published = simstudy.estimate(survey(register, drawn(register, size=400), method), jobs=1).estimates
    for table in (rows, published):  # made on the log scale, so mostly longer above
        assert (table["upper"] - table["estimate"] > table["estimate"] - table["lower"]).mean() > 0.7


@simstudy.estimator("expansion")
def expansion(sample):
    return sample.domain_sum(sample.weights * sample.y)


@pytest.mark.parametrize("id_column", ["id", None])
@pytest.mark.slow
def test_it_serves_plugins_and_any_indicator_and_the_workers_change_nothing(register, id_column):
    sample, population = drawn(register), {"id": id_column}
    study = survey(
        register, sample, {"method": "expansion", "mse": NEIGHBOUR}, HT | {"mse": "analytic"}, population=population
    )
    one, two = (simstudy.estimate(study, jobs=jobs).estimates for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert 0.6 < one["mse"][:8].sum() / one["mse"][8:].sum() < 1.7
    shapes = survey(register, sample, HT | {"mse": NEIGHBOUR}, population=population, indicators=["gini", "head_count"])
    table = simstudy.estimate(shapes, jobs=1).estimates
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


def from_sample(register, *estimators, **top):
    return survey(register, drawn(register), *estimators, pseudo_population={"match": ["x", "wp"], "count": 8}, **top)


def test_a_study_from_one_sample_scores_like_the_true_one_and_says_what_it_is(register):
    methods = [HT, EBLUP, RATIO]
    results = run(from_sample(register, *methods, replicates=48), report=True)
    true = run(config(register, *methods, replicates=48), "true").ranking
    assert results.ranking["verdict"].tolist() == true["verdict"].tolist() == ["best", "worse", "worse"]
    built, real = (table.set_index("estimator")["mean_rrmse"].to_dict() for table in (results.ranking, true))
    assert built == pytest.approx(real, rel=0.35)
    assert results.allocation["sample_size"].sum() == 240

    rows = results.estimates.assign(population=lambda rows: (rows["replicate"] - 1) % 8 + 1).merge(
        results.table("populations")
    )
    squares = (100 * (rows["estimate"] / rows["truth"] - 1)) ** 2
    by_hand = (squares.groupby([rows["estimator"], rows["domain"]]).mean() ** 0.5).groupby("estimator").mean()
    assert results.ranking.set_index("estimator")["mean_rrmse"].to_dict() == pytest.approx(by_hand.to_dict())
    assert results.ranking["gap_spread"].to_numpy() == pytest.approx(results.ranking["gap_mcse"] * 8**0.5)
    likeness = results.tables["likeness"].set_index("feature")
    assert likeness.loc["Mean", "populations"] == pytest.approx(register["y"].mean(), rel=0.08)
    page = (results.folder / "report.html").read_text(encoding="utf-8")
    for words in ("The true population is not known", "Keep to the recommended ratio"):
        assert words in page
    assert "built from one sample" in (results.folder / "tables" / "ranking.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_it_resumes_refuses_another_sample_and_plans_next_year_s(register):
    study = from_sample(register, HT, RATIO)
    run(study, replicates=3)
    pd.testing.assert_frame_equal(
        run(study, jobs=2).estimates.sort_values(["replicate"], kind="stable", ignore_index=True),
        run(study, "fresh").estimates,
    )
    with pytest.raises(simstudy.StoreError, match="another population"):
        run(study | {"sample": study["sample"] | {"file": drawn(register, replicate=2)}})
    planned = study | {"design": config(register)["design"], "scenarios": {"design.size": [120, 600]}, "replicates": 16}
    ranking = run(planned, "planned").ranking.query("estimator == 'HT'")
    assert ranking["mean_rrmse"].iloc[0] > 2 * ranking["mean_rrmse"].iloc[1]


def test_residuals_drawn_within_classes_spare_small_firms_those_of_large_ones(register):
    register["y"] += np.random.default_rng(0).normal(0, 1, len(register)) * np.where(register["sc"] == 3, 40, 0.1)
    method = {"method": "robust_synthetic", "model": "x", "mse": {"method": "residual_bootstrap", "classes": "sc"}}
    experiment = prepared(config(register, method)).experiment
    sample, classes = experiment.sample(1), experiment.frame.column("sc")
    model = simstudy.estimate_of(sample, "robust_synthetic").model
    estimator = experiment.estimators[0]
    population = next(estimator.mse.populations(sample, estimator, np.random.default_rng(0))).response
    drawn_residuals = population - experiment.frame.linear_predictor("x", model.betas)
    for size_class in (1, 2, 3):
        own = model.residuals[sample.column("sc") == size_class]
        assert set(drawn_residuals[classes == size_class].round(8)) <= set((own - own.mean()).round(8))
    assert (estimates(register, drawn(register), method, column="mse") > 0).all(axis=None)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weighted": True, "census": True},
        {"adjustment": "chambers_dunstan"},
        {"adjustment": "welsh_ronchetti", "b_phi": 1, "weighted": True},
    ],
)
def test_the_pseudo_linear_weights_give_the_estimate_and_the_domain_totals(register, monkeypatch, options):
    seen, real = [], pseudo_linear.linear_weights
    monkeypatch.setattr(pseudo_linear, "linear_weights", lambda *arguments: seen.extend(real(*arguments)) or iter(seen))
    sample = drawn(register, strata=["ind"]).reset_index(drop=True)
    study = survey(register, sample, {"method": "mquantile", "model": "x", "mse": "analytic", **options})
    study["sample"]["strata"] = ["ind"]
    table, a = simstudy.estimate(study, jobs=1).estimates, np.array(seen)
    assert a @ sample["y"] == pytest.approx(table["estimate"].to_numpy(), rel=1e-6)
    assert a @ sample["x"] == pytest.approx(register.groupby("ind")["x"].sum().to_numpy())
    assert a.sum(axis=1) == pytest.approx(150)


def test_the_pseudo_linear_mse_under_repeated_sampling():
    rng = np.random.default_rng(0)
    register = make_register(3000, 10).assign(x=rng.uniform(0, 4, 3000))
    register["y"] = 10 + register["x"] + rng.normal(0, 1, 3000) * register["sc"]
    method = {"method": "mquantile", "model": "x", "adjustment": "chambers_dunstan", "mse": "analytic"}
    summary = run(config(register, method, design={"allocation": "proportional", "size": 450}, replicates=80)).tables[
        "summary_mse"
    ]
    assert summary["rmse_ratio"][0] == pytest.approx(1, abs=0.12)


def test_one_wild_value_does_not_swell_every_domains_error(register):
    sample = drawn(register)
    wild = sample.assign(
        y=np.where(np.arange(len(sample)) == sample["weight"].argmax(), 3 * register["y"].sum(), sample["y"])
    )
    item = {
        "method": "robust_ratio",
        "auxiliary": "x",
        "mse": {"method": "neighbour_bootstrap", "match": ["x"], "draws": 60},
    }
    before, after = (estimates(register, rows, item, column="cv").iloc[:, 0] for rows in (sample, wild))
    assert after.median() < 2 * before.median()
