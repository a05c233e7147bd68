"""Factors, codes, missing values and means reach R, and come back from it, as they are."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.r_bridge.rscript import find_rscript
from tests.helpers import HT, config, drawn, notes_of, prepared, run, survey
from tests.r_bridge.helpers import in_r, side_by_side

SIZES = ["small", "medium", "large"]


def with_factors(register):
    """The domains' levels are in reverse, and the ordered sizes have a level that no unit has."""
    size = pd.Categorical.from_codes(register["sc"].rank(method="dense").astype(int), ["tiny", *SIZES], ordered=True)
    return register.assign(size=size, ind=pd.Categorical(register["ind"], sorted(set(register["ind"]))[::-1]))


def saved_as(kind, register):
    if kind == "parquet":
        register.to_parquet("register.parquet")
    if kind == "dta":
        register.to_stata("register.dta", write_index=False)
    if kind == "rds":
        register.to_csv("register.csv", index=False)
        Path("save.R").write_text("""units <- read.csv("register.csv")
        units$ind <- factor(units$ind, paste0("d", 8:1))
        units$size <- ordered(units$size, c("tiny", "small", "medium", "large"))
        saveRDS(units, "register.rds")""")
        subprocess.run([find_rscript(), "save.R"], check=True)
    return register if kind == "DataFrame" else f"register.{kind}"


@pytest.mark.parametrize("kind", ["DataFrame", "parquet", "rds"])
def test_a_factor_keeps_its_levels_in_r_and_the_rows_follow_the_domains(register, kind):
    body = """stopifnot(is.ordered(sample$size), levels(population$size) == c("tiny", "small", "medium", "large"))
    stopifnot(levels(sample$domain) == paste0("d", 8:1), !is.unsorted(population$domain), !is.unsorted(sample$domain))
    stopifnot(identical(sample$x, population$x[sample$row]), identical(sample$size, population$size[sample$row]))
    expansion(sample)"""
    results = run(config(saved_as(kind, with_factors(register)), HT, in_r(body, columns=["x", "size"]), replicates=2))
    assert results.events.empty, results.events["message"].tolist()
    plain = side_by_side(run(config(register, HT, replicates=2), "plain"))["HT"].to_numpy()
    assert side_by_side(results).to_numpy() == pytest.approx(np.column_stack([plain, plain]))


def test_redraw_in_r_gives_each_unit_its_own_value_whatever_the_order_of_levels(register):
    Path("draw.R").write_text("draw <- function(population) population$x + 1e-9 * runif(nrow(population))")
    redraw = {"file": "draw.R", "function": "draw"}
    experiment = prepared(config(with_factors(register).drop(columns="y"), population={"redraw": redraw})).experiment
    assert experiment.source.response(1) == pytest.approx(experiment.frame.column("x"))


@pytest.mark.parametrize("kind", ["DataFrame", "dta", "rds"])
def test_published_tables_follow_the_levels(register, kind):
    sample = drawn(register)[["id", "y", "weight"]].astype({"id": int})
    study = survey(register, sample, HT, breakdowns={"by_size": ["size"]})
    study["population"]["file"] = saved_as(kind, with_factors(register))
    table = simstudy.estimate(study, jobs=1).estimates
    assert table["domain"].tolist() == [*(f"d{number}" for number in range(8, 0, -1)), *SIZES]
    expected = (sample["y"] * sample["weight"]).groupby(sample["id"].map(register.set_index("id")["ind"])).sum()
    assert table["estimate"][:8].to_numpy() == pytest.approx(expected.to_numpy()[::-1])


@pytest.mark.parametrize("codes", [("47.1", "47.10"), ("1234567890123456", "1234567890123457")])
@pytest.mark.parametrize("is_linked", [True, False])
def test_two_codes_never_become_one_number(register, codes, is_linked):
    register["trade"] = np.where(register["id"] % 2, *codes)
    register.to_csv("register.csv", index=False)
    sample = (
        drawn(register)[["id", "ind", "sc", "y", "weight"]]
        .astype({"id": int})
        .query("id % 2 == 0")
        .assign(trade=codes[1])
    )
    sample.to_csv("sample.csv", index=False)
    body = f'stopifnot(nlevels(population$trade) == 2, sample$trade == "{codes[1]}"); expansion(sample)'
    study = survey(register, "sample.csv", in_r(body, columns=["trade"]))
    study["population"] |= {"file": "register.csv", "id": "id" if is_linked else None}
    study["sample"]["rescale_weights"] = False
    assert simstudy.estimate(study, jobs=1).estimates["estimate"].count() == 4


@pytest.mark.parametrize(("derive", "test"), [("x + 0", "is.numeric"), ("paste(x)", "is.factor")])
def test_amounts_that_are_typed_in_two_ways_stay_numbers_and_both_remedies_work(register, derive, test):
    register["x"] = [*register["x"].astype(str)[2:], "1.5", "1.50"]
    register.to_csv("register.csv", index=False)
    study = config("register.csv", in_r("expansion(sample)", columns=["x"]), design={"variable": "wp"})
    assert "as numbers, although it has both 1.5 and 1.50" in str(notes_of(study))
    method = in_r(f"stopifnot({test}(population$x)); expansion(sample)", columns=["x"])
    assert run(
        study | {"population": study["population"] | {"derive": {"x": derive}}, "estimators": [method]}
    ).events.empty


def test_a_column_that_only_r_reads_keeps_its_missing_values(register):
    is_missing = register["id"] % 3 == 0
    register = register.assign(tax=register["x"].mask(is_missing), kind=np.where(is_missing, None, "known"))
    body = """stopifnot(sum(is.na(population$tax)) == 400, anyNA(sample$tax))
    stopifnot(identical(is.na(sample$tax), is.na(sample$kind)))
    expansion(sample)"""
    method = in_r(body, columns=["tax", "kind"], mse={"method": "population_bootstrap", "draws": 2})
    events = run(config(register, method | {"mse": None}, replicates=2)).events
    assert events.empty, events["message"].tolist()
    with pytest.raises(simstudy.DataError, match="'tax' is missing"):
        run(config(register, method, {"method": "greg", "model": "tax"}), "with_greg")
    assert prepared(config(register, method, population={"missing": "drop"})).experiment.frame.size == 800


def test_a_mean_that_is_not_the_total_over_the_size_does_not_take_the_total_s_mse(register):
    body = "data.frame(domain = levels(sample$domain), total = 300, mse_total = 9, mean = {})"
    for mean, mse in ((3, np.nan), (2, 9 / 150**2)):
        study = survey(register, drawn(register), in_r(body.format(mean)), indicators=["mean"])
        table = simstudy.estimate(study, jobs=1).estimates
        assert table[["estimate", "mse"]].to_numpy() == pytest.approx(np.tile([mean, mse], (8, 1)), nan_ok=True)
