"""`estimate` publishes nothing that its input cannot support."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import simstudy
from simstudy import DataError
from tests.helpers import EBLUP, HT, LOG_EBP, drawn, estimates, survey

ANALYTIC = {"mse": "analytic"}


def estimated(register, sample, *estimators, options=(), **changes):
    study = survey(register, sample, *estimators, **changes)
    return simstudy.estimate(study | {"sample": study["sample"] | dict(options)}, jobs=1)


@simstudy.estimator("weighted_sum")
def weighted_sum(sample):
    return sample.domain_sum(sample.weights * sample.y)


@pytest.mark.parametrize("factor", [0.2, 1 / 1200, 100])
@pytest.mark.parametrize("method", [HT | ANALYTIC, {"method": "greg", "model": "x"}, {"method": "weighted_sum"}])
def test_weights_on_another_scale_are_refused_or_rescaled(register, method, factor):
    sample = drawn(register)
    scaled = sample.assign(weight=factor * sample["weight"])
    with pytest.raises(DataError, match=rf"sum to {1200 * factor:,g}, .* has 1,200 units.*`rescale_weights: true`"):
        estimated(register, scaled, method)
    rescaled = estimated(register, scaled, method, options={"rescale_weights": True})
    pd.testing.assert_frame_equal(rescaled.estimates, estimated(register, sample, method).estimates)
    as_given = estimated(register, scaled, method, options={"rescale_weights": False})
    assert "weights_sum" in set(as_given.events["kind"])
    assert not (as_given.estimates["mse"] == 0).any()


def test_weights_of_mean_one_are_fine_where_their_scale_does_not_matter(register):
    sample, methods = drawn(register), [EBLUP | ANALYTIC, LOG_EBP | {"weighting": "likelihood"}, HT]
    results = estimated(register, sample.assign(weight=sample["weight"] / 5), *methods, indicators=["mean"])
    pd.testing.assert_frame_equal(
        results.estimates, estimated(register, sample, *methods, indicators=["mean"]).estimates
    )
    assert results.events.empty


def test_weights_that_are_a_fifth_off_get_a_note_and_no_refusal(register):
    sample = drawn(register)
    results = estimated(register, sample.assign(weight=1.2 * sample["weight"]), HT, EBLUP)
    assert results.events[["estimator", "kind"]].to_numpy().tolist() == [["HT", "weights_sum"]]
    assert "sum to 1,440, but the population has 1,200 units" in results.events["message"][0]


def test_a_domain_with_more_sampled_units_than_units_is_refused_with_both_figures(register):
    sample = drawn(register)
    smaller = register.drop(register.query("ind == 'd3'").index[2:])
    with pytest.raises(DataError, match=rf"d3 \({(sample['ind'] == 'd3').sum()} sampled of 2\)"):
        estimated(smaller, sample, HT, population={"id": None})


@pytest.mark.parametrize(
    "method",
    [
        HT | ANALYTIC,
        HT | {"mse": {"method": "population_bootstrap", "draws": 20}},
        {"method": "fay_herriot", "model": "1"} | ANALYTIC,
    ],
)
def test_an_mse_that_cannot_be_estimated_is_missing_with_an_event(register, method):
    sample = drawn(register)
    lone, everyone = sample.query("ind == 'd1'")[:1].assign(weight=150), register.query("ind == 'd3'").assign(weight=1)
    sample = pd.concat([lone, sample.query("ind == 'd2'").assign(y=7.1), everyone, sample.query("ind > 'd3'")])
    results = estimated(register, sample, method, indicators=["mean"])
    table = results.estimates.set_index("domain")
    assert table["estimate"].notna().all()
    assert table.loc[["d1", "d2"], ["mse", "cv", "lower", "upper"]].isna().all(axis=None)
    assert table.loc["d3", "mse"] == pytest.approx(0, abs=1e-20)
    assert (table["mse"][3:] > 0).all()
    assert results.events.query("kind == 'no_mse'")["message"].item().endswith(": d1, d2")


def test_an_unsampled_domain_gets_no_direct_total_of_zero(register):
    scaled = {"name": "scaled", "method": "benchmark", "estimator": "HT", "to": "EBLUP"}
    table = estimates(register, drawn(register).query("ind != 'd2'"), HT, EBLUP, scaled, {"method": "weighted_sum"})
    assert table.isna().sum().to_dict() == {"EBLUP": 0, "HT": 1, "scaled": 1, "weighted_sum": 1}


@pytest.mark.parametrize(
    "method", [EBLUP | ANALYTIC, LOG_EBP | {"mse": {"method": "parametric_bootstrap", "draws": 4}}]
)
def test_one_unit_in_each_domain_gives_no_model_based_mse(register, method):
    results = estimated(register, register[:8].assign(weight=150), method | {"model": "x"})
    assert results.estimates["mse"].isna().all()
    assert {"variance_not_identified", "no_mse"} <= set(results.events["kind"])


def test_the_event_says_which_level_stands_in_for_one_that_the_sample_lacks(register):
    sample = drawn(register).query("sc != 1")
    results = estimated(register, sample, EBLUP | {"model": "C(sc)"})
    assert results.events["message"].item().endswith("no unit with sc = 1, so such units are predicted as sc = 3")
    assert results.parameters.set_index("parameter")["value"]["beta[C(sc)[T.3]]"] == 0


def test_zero_weights_gaps_and_removed_units_can_be_left_out(register):
    sample = drawn(register).reset_index(drop=True)
    as_zeros = sample.assign(y=sample["y"] * (sample.index > 2))[1:]  # the two that were drawn stay in the design
    expected = estimated(register, as_zeros, HT | ANALYTIC).estimates[["estimate", "mse"]]
    sample.loc[0, ["weight", "y"]], sample.loc[1, "y"] = [0, np.nan], np.nan
    population = {"keep": f"id != {sample['id'][2]}"}
    with pytest.raises(DataError, match=r"'y' is missing in row 2\..*`missing: drop` under `sample`"):
        estimated(register, sample, HT, population=population)
    with pytest.raises(DataError, match=r"the population's `keep` removed the sampled units in row 2 "):
        estimated(register, sample.drop(1), HT, population=population)
    results = estimated(register, sample, HT | ANALYTIC, population=population, options={"missing": "drop"})
    pd.testing.assert_frame_equal(results.estimates[["estimate", "mse"]], expected)
    assert [step["removed"] for step in results.about["sample"]["steps"]] == [0, 1, 1, 1]


def test_sampled_units_outside_the_population_s_keep_are_named(register):
    results = estimated(register, drawn(register), HT, population={"id": None, "keep": "wp < 12"})
    assert any("set the same under `sample.keep`" in note for note in results.about["notes"])


@pytest.mark.parametrize("is_derived", [False, True])
@pytest.mark.parametrize("id_column", ["id", None])
def test_whole_rows_tell_a_raw_sample_from_a_derived_one(register, id_column, is_derived):
    sample, method = drawn(register), EBLUP | {"model": "x + sc"}
    recoded = [table.assign(sc=4 - table["sc"]) for table in (register, sample)]
    got = estimates(
        register, recoded[1] if is_derived else sample, method, population={"id": id_column, "derive": {"sc": "4 - sc"}}
    )
    assert got.to_numpy() == pytest.approx(estimates(*recoded, method).to_numpy())


@pytest.mark.parametrize("derive", [{"sc": "4 - sc"}, {"y": "y / 10", "big": "wp > 3"}])
def test_where_that_cannot_be_told_the_run_stops_and_the_key_settles_it(register, derive):
    sample, method = drawn(register).assign(big=0), EBLUP | {"model": "sc"}
    changes = {"population": {"id": None, "derive": derive}}
    with pytest.raises(DataError, match="`derived: false`"):
        estimated(register, sample, method, **changes)
    raw, derived = (estimated(register, sample, method, options={"derived": flag}, **changes) for flag in (False, True))
    plain = estimated(register, sample, method).estimates["estimate"]
    assert raw.estimates["estimate"].to_numpy() == pytest.approx(plain / (10 if "y" in derive else 1))
    assert derived.estimates["estimate"].to_numpy() != pytest.approx(raw.estimates["estimate"].to_numpy())


def test_check_and_the_report_show_what_was_read(register, cli):
    register.loc[:2, "x"] = np.nan
    register.to_csv("register.csv", index=False)
    drawn(kept := register.dropna().query("wp < 20")).to_csv("sample.csv", index=False)
    population = {"file": "register.csv", "keep": "wp < 20", "missing": "drop"}
    Path("real.yaml").write_text(yaml.safe_dump(survey(register, "sample.csv", EBLUP, population=population)))
    printed = [line.split() for line in cli("check", "real.yaml").out.splitlines()]
    assert ["sc", "code", "0", "3:", "1,", "2,", "3"] in printed
    assert ["missing", "3", f"{len(kept):,}"] in printed
    assert cli("estimate", "real.yaml", "--jobs", 1).status == 0
    row = pd.read_csv("results/real/tables/population_columns.csv").set_index("column").loc["x"]
    assert row[["kind", "gaps"]].tolist() == ["number", 3]
    assert row[["least", "median", "largest"]].tolist() == pytest.approx(kept["x"].quantile([0, 0.5, 1]).tolist())
