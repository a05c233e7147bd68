"""R under `areas`, with counts and with population weights; variants; and populations and measures in R."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.base.randomness import random_stream
from simstudy.r_bridge.rscript import find_rscript
from tests.helpers import HT, ROOT, config, drawn, prepared, require_r, run, survey
from tests.r_bridge.helpers import in_r, side_by_side

VARIANTS = """cat("call\\n", file = "calls.txt", append = TRUE)
totals <- expansion(sample); totals$total <- totals$total + k * rnorm(1)
rbind(cbind(totals, variant = "EB", mse = 1), cbind(transform(totals, total = 2 * total), variant = "HB", mse = NA))"""


def test_the_example_of_an_area_level_model_equals_ours():
    results = run(ROOT / "examples" / "fay_herriot.yaml", replicates=10)
    assert results.events.empty
    for column in ("estimate", "mse"):
        values = side_by_side(results, column)
        assert values["EBLUP in R"].to_numpy() == pytest.approx(values["built-in EBLUP"].to_numpy(), rel=1e-6)
    assert values["synthetic in R"].isna().all()


def test_real_areas_arrive_with_their_standard_errors_and_sizes():
    areas = pd.DataFrame({"area": list("abc"), "y": [1, None, 3], "s": [0.5, None, 0.2], "x": [4, 5, 6], "N": 10})
    body = """stopifnot(identical(names(sample), c("x", "domain", "y", "se")), identical(sample$se, c(0.5, 0.2)))
    stopifnot(identical(sample$x, c(4, 6)), identical(population$count, c(10, 10, 10)))
    data.frame(domain = population$domain, mean = population$x + sum(sample$y), mse = 1)"""
    block = {"file": areas, "domain": "area", "estimate": "y", "standard_error": "s", "population_size": "N"}
    table = simstudy.estimate({"areas": block, "estimators": [in_r(body, columns=["x"])]}, jobs=1).estimates
    assert table[["estimate", "mse"]].to_dict("list") == {"estimate": [8, 9, 10], "mse": [1, 1, 1]}


def test_with_counts_it_gets_them_and_equals_greg(register):
    means = register.groupby(["ind", "sc"], as_index=False).agg(x=("x", "mean"), units=("x", "size"))
    body = """fit <- lm(y ~ x, sample, weights = weight)
    predicted <- tapply(population$count * predict(fit, population), population$domain, sum)
    data.frame(domain = names(predicted), total = predicted + tapply(sample$weight * resid(fit), sample$domain, sum))"""
    methods = in_r(body, columns=["x"]), {"name": "GREG", "method": "greg", "model": "x"}
    study = survey(means, drawn(register), *methods, indicators=["total", "mean"])
    study["population"] |= {"id": None, "counts": "units"}
    table = simstudy.estimate(study, jobs=1).estimates.set_index("estimator")["estimate"]
    assert table["R"].to_numpy() == pytest.approx(table["GREG"].to_numpy())


@pytest.mark.parametrize("given", ["total", "mean"])
@pytest.mark.parametrize("areas", [None, "half"])
def test_with_population_weights_it_gets_them_and_its_means_are_weighted(register, given, areas):
    register = register.assign(half=np.where(register["ind"] < "d5", "low", "high"), y=register["x"])
    body = f"""totals <- tapply(population$weight * population$x, population$domain, sum)
    means <- totals / tapply(population$weight, population$domain, sum)
    data.frame(domain = names(totals), {given} = {given}s)"""
    population = {"weights": "wp", "aggregate_to": areas}
    results = run(config(register, in_r(body, columns=["x"]), population=population, indicators=["total", "mean"]))
    assert results.performance["rrmse"].to_numpy() == pytest.approx(0, abs=1e-10)


def test_variants_share_one_call_and_do_not_depend_on_each_other(register):
    method = in_r(VARIANTS, arguments=", k = 1") | {"name": "{variant}", "variants": ["EB", "HB"]}
    both = run(config(register, method, replicates=3))
    assert Path("calls.txt").read_text().count("call") == 3
    values, errors = side_by_side(both), side_by_side(both, "mse")
    assert values["HB"].tolist() == (2 * values["EB"]).tolist()
    assert (errors["EB"] == 1).all() and errors["HB"].isna().all()
    alone = run(config(register, method | {"variants": ["HB"]}, replicates=3), "alone")
    assert side_by_side(alone)["HB"].tolist() == values["HB"].tolist()


def test_variants_are_named_and_swept_like_other_options(register):
    method = in_r(VARIANTS, arguments=", k") | {"variants": ["EB", "none"], "sweep": {"options.k": [0, 1]}}
    results = run(config(register, HT, method, replicates=1))
    values = side_by_side(results)
    assert values["R variant=EB options.k=0"].to_numpy() == pytest.approx(values["HT"].to_numpy())
    assert set(results.events["estimator"]) == {"R variant=none options.k=0", "R variant=none options.k=1"}
    assert "no rows for the variant 'none', only for EB, HB" in results.events["message"][0]


@pytest.mark.parametrize(
    ("body", "keys", "message"),
    [
        (VARIANTS, {}, "List those that you want under `variants`"),
        ("expansion(sample)", {"variants": "EB"}, "no column `variant`"),
    ],
)
def test_variants_on_one_side_only_stop_the_run(register, body, keys, message):
    with pytest.raises(simstudy.ConfigError, match=message):
        run(config(register, in_r(body, arguments=", k = 1") | keys))


def redrawn(register, body, arguments="", **keys):
    Path("draw.R").write_text(f"draw <- function(population{arguments}) {{\n{body}\n}}\n")
    redraw = {"file": "draw.R", "function": "draw", **keys}
    return config(register.drop(columns="y"), population={"redraw": redraw}, replicates=3)


@pytest.mark.parametrize("result", ["y", "data.frame(y)", "cbind(y)", "cbind(population, y)"])
def test_redraw_in_r_gives_the_population_of_plain_rscript(register, result):
    body = f"y <- population$x + replicate + rnorm(nrow(population), sd = sd)\n{result}"
    experiment = prepared(redrawn(register, body, ", sd, replicate", sd=2)).experiment
    seed = random_stream(1, 3, "population").integers(2**31 - 1)
    plain = f"set.seed({seed});writeBin(rnorm(1200,sd=2),'noise')"
    subprocess.run([find_rscript(), "-e", plain], check=True)
    assert experiment.source.response(3) == pytest.approx(experiment.frame.column("x") + 3 + np.fromfile("noise"))


@pytest.mark.parametrize(
    ("body", "keys", "message"),
    [
        ("set.seed(1); rnorm(1200)", {}, "same population in every replicate"),
        ("rnorm(3)", {}, "for each of 1,200 rows"),
        ('stop("no luck")', {}, "redraw.function failed: R: no luck"),
        ("cbind(population, y = rnorm(1200))[1200:1, ]", {}, "must keep the order"),
        ("rnorm(1200)", {"sd": 1}, "has no parameter `sd`"),
        ("rnorm(1200)", {"columns": ["z"]}, "no column 'z'"),
    ],
)
def test_a_faulty_redraw_function_is_refused_before_the_run(register, body, keys, message):
    with pytest.raises(simstudy.InputError, match=message):
        prepared(redrawn(register, body, **keys))


def test_a_measure_in_r_equals_the_same_in_python(register):
    def in_python(estimates, truths, lower, upper, power):
        return np.median((upper - lower) / truths) ** power + np.mean(estimates)

    code = "function(estimates, truths, upper, lower, power) median((upper - lower) / truths)^power + mean(estimates)"
    Path("measures.R").write_text(f"width <- {code}")
    blocks = [{"file": "measures.R", "function": "width"}, {"name": "ours", "function": in_python}]
    report = {"measures": [block | {"options": {"power": 2}} for block in blocks]}
    table = simstudy.load(run(config(register, HT | {"mse": "analytic"}, report=report)).folder).performance
    assert table[["width", "width_mcse"]].to_numpy() == pytest.approx(table[["ours", "ours_mcse"]].to_numpy())
    assert table["width_mcse"].gt(0).all()


def test_a_subpopulation_gets_its_own_errors_from_the_whole_sample(register):
    require_r("survey")
    body = """design <- survey::svydesign(~cluster, strata = ~stratum, weights = ~weight, data = whole_sample)
    found <- survey::svyby(~y, ~domain, subset(design, kept), survey::svytotal)
    data.frame(domain = found$domain, total = found$y, mse = found$se^2)"""
    sample = (
        drawn(register).astype({"id": int}).assign(town=lambda rows: rows["id"] % 30, half=lambda rows: rows["id"] % 2)
    )
    study = survey(register, sample, HT | {"mse": "analytic"}, in_r(body, arguments=", whole_sample"))
    study["population"]["keep"] = "x > 8"
    study["sample"] |= {"keep": "x > 8", "clusters": "town", "strata": ["half"]}
    table = simstudy.estimate(study, jobs=1).estimates.set_index("estimator")[["estimate", "mse"]]
    assert table.loc["R"].to_numpy() == pytest.approx(table.loc["HT"].to_numpy())
