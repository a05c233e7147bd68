"""Poisson sampling, and sample designs that are a function of the user's own."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import simstudy
from simstudy.report.findings.weights import biased_weights
from tests.helpers import config, make_register, notes_of, prepared, require_r, run, stored

PYTHON = """
import numpy as np

def poisson(frame, rng, n=150, inflation=1):
    probability = np.minimum(1, n * frame.column("wp") / frame.column("wp").sum())
    row = np.flatnonzero(rng.random(frame.size) < probability)
    return {"row": row, "weight": inflation / probability[row]}

def informative(frame, rng):
    probability = np.where(frame.column("y") > np.median(frame.column("y")), 0.3, 0.05)
    row = np.flatnonzero(rng.random(frame.size) < probability)
    return {"row": row, "weight": 1 / probability[row]}

def misreported(frame, rng):
    row = rng.choice(frame.size, 200, replace=False)
    return {"row": row, "weight": frame.size / 200, "y": 2 * frame.column("y")[row]}

def with_replacement(frame, rng, size):
    shares = frame.column("wp") / frame.column("wp").sum()
    row = rng.choice(frame.size, size, p=shares)
    return {"row": row, "weight": 1 / (size * shares[row])}

def stratified(frame, rng):
    strata = frame.groups(["sc"]).codes
    row = np.concatenate([rng.choice(np.flatnonzero(strata == h), 40, replace=False) for h in np.unique(strata)])
    return {"row": row, "weight": np.bincount(strata)[strata[row]] / 40, "stratum": strata[row]}

def clustered(frame, rng):
    cluster = (frame.column("id") - 1) // 20
    chosen = rng.choice(60, 15)
    row = np.concatenate([np.flatnonzero(cluster == number) for number in chosen])
    return {"row": row, "weight": 4.0, "cluster": np.repeat(np.arange(15), 20)}
"""
R = """
poisson <- function(population, n = 150) {
  probability <- pmin(1, n * population$wp / sum(population$wp))
  row <- which(runif(nrow(population)) < probability)
  data.frame(row = row, weight = 1 / probability[row])
}
"""
HT = {"method": "ht", "mse": "analytic"}


@pytest.fixture
def register():
    Path("design.py").write_text(PYTHON)
    Path("design.R").write_text(R)
    return make_register()


def study(register, *estimators, **design):
    if isinstance(design.get("function"), str):
        design = {"file": "design.py", "columns": ["wp"], **design}
    return config(register, *estimators or [{"method": "ht"}]) | {"design": design}


def moments(results):
    by_domain = results.estimates.groupby("domain")
    return by_domain["estimate"].mean(), by_domain["estimate"].var(), by_domain["mse"].mean()


POISSON_DESIGNS = {
    "built in": {"selection": "poisson", "pps": "wp", "size": 150},
    "in Python": {"function": "poisson", "variance": "poisson"},
    "in R": {"file": "design.R", "function": "poisson", "variance": "poisson"},
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", POISSON_DESIGNS)
def test_the_variance_of_ht_under_poisson_sampling_equals_its_formula(register, kind):
    if kind == "in R":
        require_r()
    replicates = 4000
    mean, variance, estimated = moments(run(study(register, HT, **POISSON_DESIGNS[kind]), replicates=replicates))
    p = 150 * register["wp"] / register["wp"].sum()
    assert p.max() < 1

    def by_domain(values):
        return values.groupby(register["ind"]).sum()

    theory = by_domain((1 - p) * register["y"] ** 2 / p)
    fourth_cumulant = by_domain((register["y"] / p) ** 4 * p * (1 - p) * (1 - 6 * p * (1 - p)))
    assert (abs(mean - by_domain(register["y"])) < 4 * np.sqrt(theory / replicates)).all()
    assert (abs(variance - theory) < 4 * np.sqrt((fourth_cumulant + 2 * theory**2) / replicates)).all()
    spread = by_domain(((1 - p) * (register["y"] / p) ** 2) ** 2 * p * (1 - p))
    assert (abs(estimated - theory) < 4 * np.sqrt(spread / replicates)).all()


@pytest.mark.parametrize("kind", POISSON_DESIGNS)
def test_the_poisson_variance_of_one_sample_is_the_textbook_sum(register, kind):
    if kind == "in R":
        require_r()
    settings = study(register, HT, **POISSON_DESIGNS[kind])
    sample = prepared(settings).experiment.sample(1)
    expected = sample.domain_sum(sample.weights * (sample.weights - 1) * sample.y**2)
    assert run(settings, replicates=1).estimates["mse"].tolist() == pytest.approx(expected.tolist())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "design", "variance"),
    [
        ("with_replacement", {"size": 300}, "with_replacement"),
        ("stratified", {"columns": ["sc"]}, "stratified"),
        ("clustered", {"columns": ["id"]}, "with_replacement"),
        ("informative", {"columns": ["y"]}, "poisson"),
    ],
)
def test_each_declared_variance_is_unbiased(register, function, design, variance):
    register["y"] = np.sqrt(register["y"].abs())
    results = run(study(register, HT, function=function, variance=variance, **design), replicates=3000)
    mean, true_variance, estimated = moments(results)
    assert mean.tolist() == pytest.approx(register.groupby("ind")["y"].sum().tolist(), rel=0.02)
    assert estimated.sum() == pytest.approx(true_variance.sum(), rel=0.06)
    assert biased_weights(results) == []


def test_a_response_with_measurement_error_is_judged_against_the_true_one(register):
    results = run(study(register, function="misreported", columns=["y"]), replicates=40)
    assert results.truth["truth"].sum() == pytest.approx(register["y"].sum())
    assert results.estimates["estimate"].sum() / 40 == pytest.approx(2 * register["y"].sum(), rel=0.06)


def test_the_report_shows_the_realised_sizes_and_warns_of_biased_weights(register, cli):
    results = run(study(register, function="poisson", options={"inflation": 1.2}), replicates=30)
    samples = [prepared(study(register, function="poisson")).experiment.sample(k + 1) for k in range(30)]
    sizes = [sample.size for sample in samples]
    whole = results.tables["realised_sample_sizes"].iloc[0]
    assert (whole["smallest"], whole["largest"]) == (min(sizes), max(sizes))
    assert results.domains["sample_size"].sum() == pytest.approx(np.mean(sizes))
    assert "The design's weights are biased" in cli("report", "out").out


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ({"row": [0, 1200], "weight": 2}, "from 0 to 1,199, but it has 1200"),
        ({"row": [0, 1.5], "weight": 2}, "but it has 1.5"),
        ({"row": [0, 1], "weight": [2, 0]}, "positive `weight` in every row, but it has 0"),
        ({"row": [0, 1], "weight": [2, np.nan]}, "a missing value"),
        ({"row": [0, 1], "weight": [2, 2, 2]}, "one value of `weight` for each row"),
        ({"row": [True, False], "weight": 2}, "numbers in `row`"),
        ({"rows": [0, 1], "weight": 2}, "lacks `row`"),
        ({"row": [0, 1], "weight": 2, "stratum": ["a", None]}, "`stratum` in every row"),
    ],
)
def test_a_wrong_answer_is_refused(register, answer, message):
    with pytest.raises(simstudy.InputError, match=message):
        prepared(study(register, function=lambda frame, rng: answer))


def test_a_design_that_ignores_its_generator_is_refused(register):
    def draw(frame, rng):
        return {"row": np.random.default_rng().choice(frame.size, 50), "weight": 24}

    with pytest.raises(simstudy.InputError, match="different samples for the same seed"):
        prepared(study(register, function=draw))


def test_an_mse_needs_a_declared_variance(register):
    with pytest.raises(simstudy.InputError, match=r"design\.variance"):
        prepared(study(register, HT, function="poisson"))


def test_a_bootstrap_of_single_units_is_refused_when_the_function_returns_clusters(register):
    estimator = {"method": "ht", "mse": "population_bootstrap"}
    with pytest.raises(simstudy.InputError, match="cluster"):
        prepared(study(register, estimator, function="clustered", columns=["id"]))


def test_a_bootstrap_that_redraws_the_sample_calls_the_function(register):
    sizes = []

    def draw(frame, rng):
        sizes.append(frame.size)
        return {"row": rng.choice(frame.size, 120, replace=False), "weight": frame.size / 120}

    estimator = {"method": "ht", "mse": {"method": "population_bootstrap", "draws": 7}}
    experiment = prepared(study(register, estimator, function=draw)).experiment
    sizes.clear()
    assert np.isfinite(experiment.replicate(1, ["ht"], debug=True)[0].mse).all()
    assert len(sizes) == 1 + 7


def test_a_changed_design_is_not_mixed_with_stored_results(register):
    run(study(register, function="poisson"), replicates=2)
    Path("design.py").write_text(PYTHON.replace("n=150", "n=100"))
    with pytest.raises(simstudy.SimstudyError, match="design"):
        run(study(register, function="poisson"), replicates=3)


def test_a_size_without_strata_is_a_simple_random_sample(register):
    sample = prepared(study(register, size=60)).experiment.sample(1)
    assert sample.weights.tolist() == [20] * 60


def test_take_all_units_join_a_cluster_sample_with_weight_one(register):
    register["town"] = register["id"] // 20
    design = {"size": 12, "clusters": {"column": "town", "units": 6}, "take_all": "wp > 14"}
    experiment = prepared(study(register, HT, **design)).experiment
    samples = [experiment.sample(number) for number in range(1, 301)]
    is_large = samples[0].column("wp") > 14
    assert samples[0].weights[is_large].tolist() == [1] * (register["wp"] > 14).sum()
    assert np.mean([sample.weights @ sample.y for sample in samples]) == pytest.approx(register["y"].sum(), rel=0.03)


@pytest.mark.slow
def test_the_variance_of_a_cluster_sample_with_replacement_equals_that_of_r(register):
    require_r("survey")
    settings = study(register, HT, function="clustered", columns=["id"], variance="with_replacement")
    sampler = prepared(settings).experiment.sampler
    answer = sampler.function.function(sampler.frame, simstudy.base.randomness.random_stream(1, 1, "sample"))
    units = register.set_index("id").loc[sampler.frame.column("id")[answer["row"]]]
    units.assign(cluster=answer["cluster"], weight=4).to_csv("drawn.csv")
    code = """design <- survey::svydesign(~cluster, weights = ~weight, data = read.csv("drawn.csv"))
    cat(survey::SE(survey::svyby(~y, ~ind, design, survey::svytotal))^2)"""
    in_r = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=True).stdout.split()
    run(settings, replicates=1)
    assert stored("out")["mse"].tolist() == pytest.approx(pd.to_numeric(in_r).tolist(), rel=1e-6)


def test_an_exported_sample_has_the_response_as_it_was_observed(register, cli):
    register.to_csv("register.csv", index=False)
    Path("study.yaml").write_text(yaml.safe_dump(study("register.csv", function="misreported", columns=["y"])))
    assert cli("sample", "study.yaml", "--out", "sample.csv").status == 0
    sample = pd.read_csv("sample.csv")
    assert sample["y"].tolist() == pytest.approx((2 * sample["true_y"]).tolist())


def test_domains_are_grouped_by_the_sizes_that_the_function_gives_them(register):
    register["wp"] *= np.where(register["ind"] < "d5", 1, 3)
    groups = run(study(register, function="poisson") | {"report": {"by": ["sample_size"]}}).domain_groups
    assert (groups["group"] == "large").tolist() == (groups["domain"] >= "d5").tolist()


def test_a_cluster_that_is_listed_twice_counts_as_two_draws(register):
    def draw(frame, rng, by_draw):
        chosen = rng.choice(60, 50)
        row = np.concatenate([np.flatnonzero((frame.column("id") - 1) // 20 == number) for number in chosen])
        return {"row": row, "weight": 1.2, "cluster": np.repeat(np.arange(50) if by_draw else chosen, 20)}

    by_name, by_draw = (
        run(study(register, HT, function=draw, options={"by_draw": flag}, variance="with_replacement"), str(flag))
        for flag in (False, True)
    )
    assert by_name.estimates["mse"].tolist() == pytest.approx(by_draw.estimates["mse"].tolist())


def test_a_bootstrap_does_not_add_the_measurement_error_again(register):
    def draw(frame, rng, factor):
        row = rng.choice(frame.size, 200, replace=False)
        return {"row": row, "weight": 6, "y": factor * frame.column("y")[row]}

    estimator = {"method": "ht", "mse": {"method": "population_bootstrap", "draws": 5}}
    exact, doubled = (
        run(study(register, estimator, function=draw, columns=["y"], options={"factor": factor}), str(factor))
        for factor in (1, 2)
    )
    assert doubled.estimates["mse"].tolist() == pytest.approx((4 * exact.estimates["mse"]).tolist())


def test_estimators_get_the_number_of_draws(register):
    settings = study(register, function="with_replacement", size=300, variance="with_replacement")
    sample = prepared(settings).experiment.sample(1).to_pandas()
    assert len(sample) < sample["draws"].sum() == 300


def test_a_column_that_is_not_used_is_named(register):
    answer = {"row": [0, 1], "weight": 600, "psu": [1, 2]}
    assert "returns `psu`, which is not used" in notes_of(study(register, function=lambda frame, rng: answer))


def test_a_study_with_breakdowns_has_its_page(register):
    results = run(study(register, function="poisson") | {"breakdowns": {"size": ["sc"]}})
    assert results.tables["allocation"]["sample_size"].item() == pytest.approx(150, rel=0.15)
