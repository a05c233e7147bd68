"""Benchmarks aim at the right target, rates stay inside 0 to 1, and what is absurd is named."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import simstudy
from tests.helpers import HT, LOG_EBP, config, drawn, prepared, run, survey

FH = {"name": "FH", "method": "fay_herriot", "model": "x", "mse": "analytic"}
SCALED = {"name": "scaled", "method": "benchmark", "estimator": "EBP"}


@pytest.fixture
def areas():
    rng = np.random.default_rng(0)
    x, n = rng.uniform(0, 1, 30), rng.integers(20, 80, 30)
    rate = rng.binomial(n, expit(-3 + 3 * x + rng.normal(0, 0.5, 30))) / n
    se = np.sqrt((rate + 0.01) * (1 - rate) / n)
    return pd.DataFrame({"area": range(30), "x": x, "n": n, "N": 9000.5 - 8000 * x, "rate": rate, "se": se})


def from_areas(table, *estimators, **keys):
    block = {"file": table, "domain": "area", "estimate": "rate", "standard_error": "se"}
    return simstudy.estimate({"areas": block | keys, "estimators": list(estimators or [FH])}, jobs=1)


def of(results, name, indicator="mean"):
    return results.estimates.query("estimator == @name and indicator == @indicator").set_index("domain")


@pytest.mark.parametrize("target", [0.2, 0.8])
def test_areas_meet_a_national_rate_by_their_sizes_and_none_passes_1(areas, target):
    scaled = SCALED | {"estimator": "FH", "figures": pd.DataFrame({"mean": [target]})}
    with pytest.raises(simstudy.ConfigError, match=r"areas\.population_size"):
        from_areas(areas, FH, scaled)
    results = from_areas(areas, FH | {"transform": "arcsine"}, scaled, population_size="N")
    rates = of(results, "scaled")["estimate"]
    assert np.average(rates, weights=areas["N"]) == pytest.approx(target)
    assert rates.max() <= 1
    unsized = from_areas(areas, FH | {"transform": "arcsine"})
    columns = ["estimate", "mse", "lower", "upper"]
    pd.testing.assert_frame_equal(of(results, "FH")[columns], of(unsized, "FH")[columns], rtol=1e-6)


def test_household_sizes_count_in_a_benchmark_and_in_fay_herriot(register):
    figures = pd.DataFrame({"mean": [9.0], "head_count": [0.2]})
    methods = [HT, LOG_EBP, SCALED | {"figures": figures}, SCALED | {"name": "to HT", "to": "HT"}, FH]
    keys = {"indicators": ["total", "mean", "head_count"], "threshold": 3}
    sample = drawn(register)
    results = simstudy.estimate(survey(register, sample, *methods, population={"weights": "wp"}, **keys), jobs=1)
    persons = register.groupby("ind")["wp"].sum()
    for indicator in ("mean", "head_count"):
        found = np.average(of(results, "scaled", indicator)["estimate"], weights=persons)
        assert found == pytest.approx(figures[indicator][0])
    assert of(results, "to HT", "total")["estimate"].sum() == pytest.approx((sample.eval("weight * wp * y")).sum())

    direct = results.direct.query("indicator == 'mean'")
    means = (register["wp"] * register["x"]).groupby(register["ind"]).sum() / persons
    table = {"area": persons.index, "x": means.to_numpy(), "rate": direct["direct"].to_numpy()}
    alone = from_areas(pd.DataFrame(table).assign(se=np.sqrt(direct["direct_variance"].to_numpy())))
    assert of(results, "FH")[["estimate", "mse"]].to_numpy() == pytest.approx(
        of(alone, "FH")[["estimate", "mse"]].to_numpy()
    )


def test_a_domain_that_the_weights_do_not_cover_takes_the_others_mean(register):
    sample = drawn(register).query("ind != 'd8'")
    direct = SCALED | {"name": "direct", "estimator": "HT", "figures": pd.DataFrame({"mean": [6.0]})}
    results = simstudy.estimate(survey(register, sample, HT, LOG_EBP, SCALED | {"to": "HT"}, direct, indicators="mean"))
    assert of(results, "scaled")["estimate"].mean() == pytest.approx(np.average(sample["y"], weights=sample["weight"]))
    assert of(results, "direct")["estimate"].mean() == pytest.approx(6)
    assert "uncovered" in set(results.events["kind"])


def test_a_rate_s_interval_is_made_on_the_logit_scale_and_a_study_judges_that_one(register):
    keys = {"indicators": ["head_count"], "threshold": 0.8}
    method = HT | {"mse": "analytic"}
    rows = simstudy.estimate(survey(register, drawn(register), method, **keys)).estimates.dropna()
    assert (rows["estimate"] < 1.96 * rows["mse"] ** 0.5).any()

    def ends(rows):
        p = rows["estimate"]
        return [expit(logit(p) + sign * 1.959964 * rows["mse"] ** 0.5 / (p * (1 - p))) for sign in (-1, 1)]

    assert pytest.approx(np.array(ends(rows))) == rows[["lower", "upper"]].to_numpy().T
    results = run(config(register, method, replicates=20, **keys))
    rows = results.estimates.merge(results.truth)
    covers = rows["truth"].between(*ends(rows))
    assert results.tables["summary_mse"]["coverage"][0] == pytest.approx(100 * covers.mean())

    binary = register.assign(y=1 * (register["y"] < 0.8))
    means = simstudy.estimate(survey(binary, drawn(binary), method, indicators="mean")).estimates
    assert means["lower"].min() > 0


@pytest.mark.parametrize("scale", ["log", "arcsine"])
def test_fay_herriot_s_interval_is_symmetric_on_its_own_scale(areas, scale):
    rows = from_areas(areas, FH | {"transform": scale}).estimates.query("lower > 0")
    ends = rows[["lower", "estimate", "upper"]].map(np.log if scale == "log" else lambda p: np.arcsin(p**0.5))
    assert len(rows) > 25
    assert (ends["lower"] + ends["upper"]).to_numpy() == pytest.approx(2 * ends["estimate"].to_numpy())


@pytest.mark.parametrize(
    ("column", "value"), [("x", -666666666), ("x", -99), ("x", 9999), ("x", 1234567), ("rate", -9)]
)
def test_a_mark_for_missing_is_named_and_the_advice_works(areas, column, value):
    areas.loc[3, column] = value
    assert f"set `missing_codes: [{value}]`" in " ".join(from_areas(areas).about["notes"])
    mended = from_areas(areas, missing_codes=[value], missing="drop")
    expected = from_areas(areas.drop(index=3)).estimates["estimate"].to_numpy()
    assert mended.estimates.query("domain != '3'")["estimate"].to_numpy() == pytest.approx(expected)
    assert not [note for note in mended.about["notes"] if note.startswith("Warning")]


def test_an_area_with_more_sampled_units_than_units_is_named(areas):
    def warnings():
        notes = from_areas(areas, sample_size="n", population_size="N").about["notes"]
        return [note for note in notes if "'n' is above 'N'" in note]

    assert not warnings()
    areas.loc[4, "N"] = 10
    assert len(warnings()) == 1


def test_a_figure_in_another_unit_and_a_floored_variance_are_events(areas):
    areas.loc[5, "se"] = 1e-6
    scaled = SCALED | {"estimator": "FH", "figures": pd.DataFrame({"mean": [15.0]})}
    events = from_areas(areas, FH, scaled, population_size="N").events.set_index("kind")["message"]
    assert "per cent" in events["far_target"]
    assert events.loc[["tiny_variance"]].str.contains("variance of 5 is").all()


def test_one_unsampled_unit_that_makes_most_of_its_domain_is_named(register):
    sample = drawn(register)
    giant = register.index[(register["ind"] == "d3") & ~register["id"].astype(str).isin(sample["id"])][0]
    register.loc[giant, "x"] = 5000
    greg = {"method": "greg", "model": "x", "mse": "analytic"}
    results = simstudy.estimate(survey(register, sample, HT | {"mse": "analytic"}, greg, report={"cv_limit": 90}))
    assert results.estimates.query("reliability != 'ok'")[["estimator", "domain"]].to_numpy().tolist() == [
        ["greg", "d3"]
    ]
    assert f"row {giant + 1} (5000.0)" in results.events["message"][0]


@pytest.mark.parametrize("key", ["figures", "table"])
def test_every_table_takes_the_keys_of_a_file_and_its_advice_works(register, key):
    column, values = ("total", "1.100") if key == "figures" else ("sample_size", "3,0")
    rows = [f"d{number};{values}" for number in range(1, 9)]
    total = "8.800" if key == "figures" else "24,0"
    Path("t.csv").write_text("\n".join(["A title", f"IND;{column.upper()}", *rows, f"Total;{total}"]))

    def sums(**keys):
        table = {"file": "t.csv", **keys} if keys else "t.csv"
        if key == "table":
            design = {"strata": ["ind"], "allocation": "table", "size": None, "table": table}
            return prepared(config(register, design=design)).design.allocation["sample_size"].sum()
        study = survey(register, drawn(register), LOG_EBP, SCALED | {"figures": table, "by": "ind"})
        return of(simstudy.estimate(study), "scaled", "total")["estimate"].sum()

    if key == "figures":
        with pytest.raises(simstudy.DataError, match='`decimal: ","` beside `file`'):
            sums()
        with pytest.raises(simstudy.DataError, match="`totals_row: drop` beside `file`"):
            sums(decimal=",")
    assert sums(decimal=",", totals_row="drop") == pytest.approx(8800 if key == "figures" else 24)


def test_derive_and_keep_take_what_a_linked_sample_lacks_from_the_population(register):
    sample = drawn(register)
    derive = {"x": "x / 10", "growth": "y / x"}
    study = survey(register, sample[["id", "y", "weight"]], population={"response": "growth", "derive": derive})
    study["sample"] |= {"keep": "wp < 9", "rescale_weights": False}
    expected = sample.query("wp < 9").eval("weight * y / x * 10").groupby(sample["ind"]).sum()
    assert simstudy.estimate(study).estimates["estimate"].to_numpy() == pytest.approx(expected.to_numpy())
