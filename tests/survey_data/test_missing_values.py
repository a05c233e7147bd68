"""`sample.missing: each`, and breakdowns by columns that have missing values or that only the sample has."""

import subprocess

import numpy as np
import pandas as pd
import pytest

import simstudy
from tests.helpers import drawn, make_register, require_r, survey

HT = {"method": "ht", "mse": "analytic"}
GREG = {"method": "greg", "model": "x", "mse": "analytic"}
MODELS = [
    {"method": "eblup", "model": "x", "mse": "analytic"},
    {"method": "robust_ratio", "auxiliary": "x", "mse": {"method": "neighbour_bootstrap", "match": ["x"], "draws": 4}},
]


@pytest.fixture
def files():
    register = make_register()
    sample = drawn(register).reset_index(drop=True)
    rng = np.random.default_rng(0)
    sample["z"] = (sample["y"] * rng.uniform(0.2, 0.8, len(sample))).mask(rng.random(len(sample)) < 0.2)
    sample["online"] = rng.choice(["no", "yes"], len(sample))
    sample.loc[::9, "y"] = np.nan
    return register, sample


def estimate(files, *estimators, missing="each", **changes):
    study = survey(*files, *estimators, **changes)
    study["sample"]["missing"] = missing
    if "variables" in changes:
        del study["population"]["response"]
    return simstudy.estimate(study, jobs=1, debug=True).estimates


@pytest.mark.parametrize("id_column", ["id", None])
def test_each_variable_gets_the_table_that_it_would_get_alone(files, id_column):
    estimators = [HT, GREG, *MODELS] if id_column else [HT, GREG, MODELS[0]]
    common = {"breakdowns": {"size": ["sc"]}, "population": {"id": id_column}}
    together = estimate(files, *estimators, variables=["y", "z"], **common)
    for name in ("y", "z"):
        alone = estimate(files, *estimators, variables=[name], missing="drop", **common)
        pd.testing.assert_frame_equal(together.query("variable == @name").reset_index(drop=True), alone)


def test_a_ratio_of_models_uses_the_rows_that_have_both_sides(files):
    changes = {"variables": ["y", "z"], "ratios": {"share": "z / y"}}
    each, common = (estimate(files, MODELS[1], missing=missing, **changes) for missing in ("each", "drop"))
    pd.testing.assert_frame_equal(each.query("variable == 'share'"), common.query("variable == 'share'"))


def test_greg_keeps_the_known_side_of_a_ratio(files):
    table = estimate(files, GREG, ratios={"rate": "y / wp"}).pivot(
        index="domain", columns="variable", values="estimate"
    )
    assert table["rate"].tolist() == pytest.approx((table["y"] / files[0].groupby("ind")["wp"].sum()).tolist())


def test_greg_by_an_answer_equals_a_calibrated_design_in_r(files):
    require_r("survey")
    register, sample = files[0], files[1].fillna({"y": 1.0})
    table = estimate((register, sample), GREG, breakdowns={"online": ["online"]}, indicators=["total", "mean"])
    sample.assign(N=sample.groupby(["ind", "sc"])["weight"].transform("sum")).to_csv("sample.csv")
    code = f"""suppressMessages(library(survey))
    design <- svydesign(~1, strata = ~interaction(ind, sc), fpc = ~N, weights = ~weight, data = read.csv("sample.csv"))
    design <- calibrate(design, ~x, c({len(register)}, {register["x"].sum()}))
    for (f in c(svytotal, svymean)) cat(format(t(svyby(~y, ~online, design, f)[-1]), digits = 12), "")"""
    in_r = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=True).stdout.split()
    rows = table.query("breakdown == 'online'")
    assert np.column_stack([rows["estimate"], rows["mse"] ** 0.5]).ravel() == pytest.approx(np.array(in_r, float))


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (MODELS[0], "must know the cell of every unit of the population"),
        ({"method": "ht", "mse": "population_bootstrap"}, "the bootstrap of 'ht'"),
        ({"method": "ht", "outliers": "winsorise"}, "would not add up"),
        ({"method": "ht", "mean": "known_size"}, "known size"),
    ],
)
def test_a_breakdown_by_an_answer_is_refused_where_it_needs_the_register(files, estimator, message):
    with pytest.raises(simstudy.ConfigError, match=f"only the sample has the column 'online'.*{message}"):
        estimate(files, estimator, breakdowns={"online": ["online"]})


def test_a_breakdown_by_classes_of_the_response_adds_up(files):
    changes = {"population": {"derive": {"large": "y > 3"}}, "breakdowns": {"large": ["large"]}}
    totals = estimate(files, HT, GREG, **changes).groupby(["estimator", "breakdown"])["estimate"].sum().unstack()
    assert totals["large"].tolist() == pytest.approx(totals["domain"].tolist())


def test_an_unlinked_unit_without_its_category_still_counts_in_its_domain(files):
    register, sample = files
    changes = {"population": {"id": None}, "breakdowns": {"staff": ["wp"]}}
    sample["y"] *= np.where(sample["wp"] == 2, 0.3, 1)  # so that the margins of robust_ratio are corrected
    estimators = [HT, {"method": "robust_ratio", "auxiliary": "x"}]
    complete, lacking = (
        estimate((register, rows), *estimators, **changes).query("breakdown == 'domain'")["estimate"].tolist()
        for rows in (sample, sample.assign(wp=sample["wp"].mask(sample.index == 1)))
    )
    assert lacking == pytest.approx(complete)


def test_a_domain_with_only_missing_values_is_not_taken_to_be_left_out_of_the_design(files):
    register, sample = files
    sample = sample.assign(y=sample["y"].mask(sample["ind"] == "d1"))
    for missing in ("each", "drop"):
        table = estimate((register, sample), HT, missing=missing, breakdowns={"all": []})
        assert table["estimate"].iloc[-1] == pytest.approx((sample["weight"] * sample["y"]).sum())


def test_rescaling_gives_a_take_all_stratum_no_variance(files):
    register, sample = files
    census = register.query("ind == 'd1'").assign(weight=1.0)
    census.loc[census.index[0], "y"] = np.nan
    study = survey(register, pd.concat([census, sample.query("ind != 'd1'").round({"weight": 2})]), HT)
    study["sample"] |= {"missing": "each", "rescale_weights": True}
    means = simstudy.estimate(study | {"indicators": ["mean"]}, jobs=1).estimates
    assert means["mse"].isna().tolist() == [True] + [False] * 7


def test_a_fully_observed_cell_has_an_interval_without_width(files):
    register, sample = files
    register["chosen"] = register["id"].isin(sample.dropna()["id"][:4]).astype(int)
    changes = {"breakdowns": {"chosen": ["chosen"]}, "ratios": {"rate": "y / wp"}}
    rows = estimate((register, sample), MODELS[1], **changes).query("domain == '1'")
    assert rows["lower"].tolist() == rows["upper"].tolist() == rows["estimate"].tolist()


def test_a_ratio_without_any_denominator_says_so(files):
    study = survey(files[0].assign(nothing=0), files[1].fillna(1), HT, ratios={"rate": "y / nothing"})
    assert "its denominator is 0" in simstudy.estimate(study, jobs=1).events["message"].item()
