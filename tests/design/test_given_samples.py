"""Stored samples, fixed units, and domains that are left without a sample."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.commands.export import export
from tests.helpers import EBLUP, HT, config, drawn, prepared, run


def samples_of(register, count=3):
    parts = [drawn(register, number)[["id", "weight"]].assign(replicate=number) for number in range(1, count + 1)]
    return pd.concat(parts, ignore_index=True).astype({"id": int})


def with_samples(register, samples, *estimators, **changes):
    study = config(register, *estimators, **changes) | {"design": {"samples": samples, "strata": ["ind", "sc"]}}
    return {key: value for key, value in study.items() if key != "replicates" or key in changes}


def test_a_sample_past_the_stored_ones_is_exported_only_if_populations_are_redrawn(register):
    samples = samples_of(register)
    export(with_samples(register, samples), {}, Path("last.csv"), 3)
    with pytest.raises(simstudy.InputError, match=r"--replicate 4: .* holds 3 samples.* from 1 to 3"):
        export(with_samples(register, samples), {}, Path("past.csv"), 4)
    assert not Path("past.csv").exists()
    redrawn = with_samples(register.drop(columns="y"), samples, population={"redraw": {"y": "x + normal()"}})
    export(redrawn, {}, Path("again.csv"), 6)
    assert pd.read_csv("again.csv")["id"].tolist() == pd.read_csv("last.csv")["id"].tolist()


@pytest.mark.parametrize("by_row", [False, True])
def test_stored_samples_give_what_the_design_that_drew_them_gives(register, by_row):
    estimators, samples = [HT | {"mse": "analytic"}, EBLUP], samples_of(register)
    expected = run(config(register, *estimators, replicates=3), "drawn").estimates
    population = {}
    if by_row:
        outsiders = register[:50].assign(id=-1)
        register = pd.concat([outsiders, register]).sample(frac=1, random_state=1).reset_index(drop=True)
        samples["id"] = samples["id"].map(dict(zip(register["id"], register.index + 1, strict=True)))
        population = {"id": None, "keep": "id > 0"}
    found = run(with_samples(register, samples[::-1], *estimators, population=population), "stored").estimates
    pd.testing.assert_frame_equal(found.drop(columns="sample_size"), expected)


@pytest.mark.parametrize(
    ("column", "value", "population", "message"),
    [
        ("id", 99_999, {}, "each id must be a 'id' of the population"),
        ("id", 0, {"id": None}, "from 1 to 1,200"),
        ("weight", -1, {}, "must be positive"),
        ("replicate", 1.5, {}, "whole number"),
    ],
)
def test_a_sample_that_does_not_fit_is_refused_by_its_row(register, column, value, population, message):
    samples = samples_of(register).astype({"replicate": float})
    samples.loc[5, column] = value
    samples.to_csv("samples.csv", index=False)
    with pytest.raises(simstudy.DataError, match=f"{message}.*see rows? 7"):
        run(with_samples(register, "samples.csv", HT, population=population))


def test_there_are_no_more_replicates_than_samples(register):
    with pytest.raises(simstudy.ConfigError, match="holds 3 samples"):
        run(with_samples(register, samples_of(register), HT, replicates=4))


@pytest.mark.parametrize("way", ["listed", "table", "once"])
def test_chosen_domains_have_no_sample_and_are_set_apart(register, way):
    table = pd.DataFrame({"ind": [f"d{number}" for number in range(1, 9)], "sample_size": [0, 0, *[40] * 6]})
    design = {
        "listed": {"unsampled": ["d1", "d2"]},
        "once": {"unsampled": {"count": 2, "anew": False}},
        "table": {"strata": ["ind"], "allocation": "table", "table": table, "variable": None, "minimum": 1},
    }[way]
    benchmarked = {"method": "benchmark", "estimator": "EBLUP", "to": "HT"}
    study = config(register, HT, EBLUP, benchmarked, design=design)
    sample = prepared(study).experiment.sample(2)
    assert (sample.size, sample.weights.sum()) == pytest.approx((240, 900))
    results = run(study)
    is_left_out = results.domains["sample_size"] == 0
    assert is_left_out.tolist() == (sample.domains.sizes == 0).tolist()
    split = results.tables["summary_by_sampling"].set_index(["domains", "estimator"])
    rrmse = results.performance.query("estimator == 'EBLUP'")["rrmse"].to_numpy()
    assert split.loc[("unsampled", "EBLUP"), "mean_rrmse"] == pytest.approx(rrmse[is_left_out].mean())
    assert split.loc[("sampled", "EBLUP"), "median_rrmse"] == pytest.approx(np.median(rrmse[~is_left_out]))
    assert abs(results.ranking.set_index("estimator").loc["benchmark", "grand_total_bias"]) < 20


@pytest.mark.parametrize("strata", [["ind", "sc"], ["sc"]])
def test_domains_that_are_drawn_anew_leave_the_others_as_they_were(register, strata):
    estimator = HT | {"mse": "analytic"}
    whole = run(config(register, estimator, design={"strata": strata}), "whole").estimates
    results = run(config(register, estimator, design={"strata": strata, "unsampled": {"count": 3}}), "part")
    rows = results.estimates
    is_left_out = rows["sample_size"] == 0
    assert is_left_out.groupby(rows["replicate"]).sum().tolist() == [3] * 6
    assert rows.loc[is_left_out, "domain"].nunique() > 3
    pd.testing.assert_frame_equal(rows[~is_left_out].drop(columns="sample_size"), whole[~is_left_out])
    assert results.tables["summary_by_sampling"].set_index("domains").loc["unsampled", "mean_rrmse"] == 100
