"""The breakdowns of `robust_ratio` that cut across the domains, and the domains that it flags."""

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.models.robust.margins import category_targets
from simstudy.preparation.revisions import corrections
from tests.helpers import HT, config, drawn, groups, make_register, prepared, survey
from tests.mse import plain_ratio

RATIO = {"name": "ratio", "method": "robust_ratio", "auxiliary": "x", "size": "wp"}
BOOTSTRAP = {"method": "neighbour_bootstrap", "match": ["x", "wp"], "draws": 16}
BREAKDOWNS = {"region": ["region"], "crossed": ["form", "region"], "fine": ["ind", "region"], "all": []}


def shocked_register(size=900):
    """One region falls by 60% and one legal form rises by 50%. A few units close."""
    register = make_register(size, 5)
    rng = np.random.default_rng(1)
    register["region"] = rng.choice(["east", "north", "west"], size)
    register["form"] = rng.choice(["firm", "person"], size)
    register["y"] *= np.where(register["region"] == "east", 0.4, 1) * np.where(register["form"] == "firm", 1.5, 1)
    register["y"] *= rng.random(size) > 0.04
    return register


@pytest.fixture(scope="module")
def data():
    register = shocked_register()
    sample = drawn(register)[["id", "weight"]].astype({"id": int})
    return register, register.merge(sample)


def table(register, sample, *estimators, **changes):
    study = survey(register, sample, *(estimators or [RATIO]), **{"breakdowns": BREAKDOWNS, **changes})
    return simstudy.estimate(study, jobs=1, debug=True).estimates


def cells(estimates, breakdown, column="estimate"):
    return estimates[estimates["breakdown"] == breakdown].set_index("domain")[column].sort_index()


def plain_margins(register, sample, columns):
    """Each unit's value after the steps in docs/robust_ratio.md, by dense indicator matrices, and its value before."""
    units = register.drop(columns="y").merge(sample[["id", "y", "weight"]], how="left")
    units = units.rename(columns={"ind": "domain", "wp": "z", "weight": "w"})
    units["t"] = plain_ratio.typical_auxiliary(units)
    fitted, amounts, _ = plain_ratio.fit_two_part_model(units)
    before, is_sampled = plain_ratio.predictions(units).to_numpy(), units["w"].notna().to_numpy()
    w, residuals = units["w"].fillna(1).to_numpy(), np.nan_to_num(units["y"].to_numpy() - before)
    spreads = fitted["mu"].to_numpy() + amounts.floor
    mean_square = np.mean((residuals / spreads)[is_sampled] ** 2)
    values, steps = before * ~is_sampled, []
    for column in columns:
        member = pd.get_dummies(units[column]).to_numpy(float).T
        g = member @ ((w - 1) * residuals)
        pooled = member @ (w * (w - 1) * spreads**2) * mean_square * np.minimum(1, 10 / (member @ (w > 1)))
        s2 = np.maximum(member @ (w * (w - 1) * residuals**2), pooled)
        targets = member @ values + g * np.maximum(1 - 1.5**2 * s2 / g**2, 0)
        steps.append((member, targets + (values.sum() - targets.sum()) * s2 / s2.sum()))
    member = pd.get_dummies(units["domain"]).to_numpy(float).T
    steps.append((member, member @ values))
    for member, targets in steps * 8:
        values = values * (member.T @ (targets / (member @ values)))
    return units.assign(after=np.where(is_sampled, units["y"], values), before=np.where(is_sampled, units["y"], before))


def test_the_margins_are_their_definition(data):
    units, found = plain_margins(*data, ["region", "form"]), table(*data)
    for name, columns in {"region": "region", "crossed": ["form", "region"], "fine": ["domain", "region"]}.items():
        expected = units.groupby(columns)[["after", "before"]].sum()
        assert cells(found, name).tolist() == pytest.approx(expected["after"].tolist(), rel=1e-7)
        assert cells(found, name).tolist() != pytest.approx(expected["before"].tolist(), rel=0.1)


def test_the_domains_and_their_errors_do_not_change_and_every_breakdown_adds_up(data):
    method = RATIO | {"mse": BOOTSTRAP}
    found, alone = table(*data, method), table(*data, method, breakdowns={"all": []})
    for column in ("estimate", "mse", "lower", "upper"):
        assert cells(found, "domain", column).tolist() == cells(alone, "domain", column).tolist()
    assert found.groupby("breakdown")["estimate"].sum().tolist() == pytest.approx([cells(alone, "all").item()] * 5)
    fine = cells(found, "fine")
    for position, name in enumerate(["domain", "region"]):
        sums = fine.groupby(fine.index.str.split("/").str[position]).sum()
        assert sums.tolist() == pytest.approx(cells(found, name).tolist(), rel=1e-12)


def test_the_order_of_the_breakdowns_and_their_columns_plays_no_part(data):
    reordered = table(*data, breakdowns={"crossed": ["region", "form"], "region": ["region"]})
    assert cells(reordered, "region").tolist() == cells(table(*data), "region").tolist()


def test_an_unlinked_sample_gives_the_same_margins(data):
    unlinked, linked = table(*data, population={"id": None}), table(*data)
    assert cells(unlinked, "crossed").tolist() == pytest.approx(cells(linked, "crossed").tolist(), rel=1e-9)
    assert cells(unlinked, "crossed").sum() == pytest.approx(cells(unlinked, "domain").sum())


def test_each_variable_has_its_own_correction(data):
    register, sample = data
    study = survey(register, sample.assign(z=sample["x"] * 2), RATIO, breakdowns=BREAKDOWNS)
    del study["population"]["response"]
    found = simstudy.estimate(study | {"variables": {"z": "z", "y": "y"}}, jobs=1, debug=True).estimates
    assert cells(found.query("variable == 'y'"), "region").tolist() == cells(table(*data), "region").tolist()
    truths = 2 * register.groupby("region")["x"].sum()
    assert cells(found.query("variable == 'z'"), "region").tolist() == pytest.approx(truths.tolist())


def test_groups_of_domains_are_not_corrected(data):
    register, sample = (units.assign(sector=np.where(units["ind"] < "d3", "a", "b")) for units in data)
    found = table(register, sample, population={"aggregate_to": "sector"})
    domains = cells(found, "domain")
    assert cells(found, "sector").tolist() == pytest.approx([domains[:2].sum(), domains[2:].sum()])
    assert cells(found, "region").tolist() == cells(table(*data), "region").tolist()


def test_a_benchmark_scales_the_corrected_predictions(data):
    benchmark = {"name": "scaled", "method": "benchmark", "estimator": "ratio", "to": "HT", "scale": "predicted"}
    found = table(*data, RATIO, HT, benchmark)
    observed = data[1].groupby("region")["y"].sum()
    plain, scaled = (cells(found[found["estimator"] == name], "region") - observed for name in ("ratio", "scaled"))
    assert scaled.sum() != pytest.approx(plain.sum(), rel=1e-3)
    assert (scaled / scaled.sum()).tolist() == pytest.approx((plain / plain.sum()).tolist())


def test_a_region_that_closes_entirely_keeps_cells_that_add_up_and_are_not_negative(data):
    register, sample = data
    closed = sample.assign(y=sample["y"] * (sample["region"] != "east"))
    found = table(register, closed)
    assert found["estimate"].min() >= 0
    expected = plain_margins(register, closed, ["region", "form"]).groupby("region")["after"].sum()
    assert cells(found, "region").tolist() == pytest.approx(expected.tolist(), rel=1e-7)
    assert cells(found, "fine").sum() == pytest.approx(cells(found, "domain").sum())


def test_a_target_stays_positive_when_the_residuals_exceed_the_predictions():
    residuals, categories = np.repeat([-1.0, 1.0], 50), groups(np.repeat([0, 1], 50))
    targets, _ = category_targets(np.array([10.0, 900.0]), residuals, np.ones(100), np.full(100, 5.0), categories)
    assert targets[0] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("mse", "link"), [(BOOTSTRAP, "id"), (BOOTSTRAP, None), ({"method": "population_bootstrap", "draws": 8}, "id")]
)
def test_a_corrected_margin_gets_an_mse_for_its_total_and_its_mean(data, mse, link):
    found = table(*data, RATIO | {"mse": mse}, population={"id": link}, indicators=["total", "mean"])
    totals, means = (cells(found[found["indicator"] == name], "region", "cv") for name in ("total", "mean"))
    assert totals.between(1, 30).all()
    if mse is BOOTSTRAP:  # the other bootstrap's populations have their own sizes
        assert means.tolist() == pytest.approx(totals.tolist())


def test_a_domain_that_limited_translation_moved_is_low_with_its_cells():
    register = make_register(2400, effect=0).assign(half=lambda units: units["id"] // 8 % 2)
    register["y"] = register["x"] * np.random.default_rng(0).normal(1, 0.02, 2400)
    register.loc[(register["ind"] == "d1") & (register["id"] % 5 < 1), "y"] *= 4
    study = survey(register, drawn(register, size=800), RATIO, breakdowns={"fine": ["ind", "half"], "all": []})
    results = simstudy.estimate(study | {"report": {"cv_limit": 100}}, jobs=1, debug=True)
    low = set(results.estimates.query("reliability == 'low'")["domain"])
    (message,) = results.events.query("kind == 'limited_translation'")["message"]
    assert "d1" in message
    assert {"d1", "d1/0", "d1/1"} <= low
    assert not {"d2", "all"} & low


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, []),
        ({"breakdowns": {"all": [], "same": ["ind"]}}, []),
        ({"breakdowns": {"region": ["region"]}}, ["margins are raked"]),
        ({"variables": {"y": "y", "z": "positive"}, "ratios": {"r": "y / z"}}, []),
        ({"variables": {"y": "y", "z": "zeros"}}, []),
        (
            {"variables": {"y": "y", "z": "zeros"}, "ratios": {"r": "y / z"}},
            ["two variables' zeros are as dependent as in the sample"],
        ),
        ({"variables": {"y": "y", "z": "losses"}}, ["bootstrap samples may have losses"]),
    ],
)
def test_stored_results_are_computed_again_only_where_they_can_change(data, changes, expected):
    register = data[0].assign(positive=data[0]["y"] + 1, zeros=data[0]["y"] * 2, losses=data[0]["y"] - 0.1)
    study = prepared(config(register, RATIO | {"mse": BOOTSTRAP}, HT, **changes))
    older = {"zeros, the tail and a leash", "zeros by a model, and a population for each draw"}
    ratio, direct = (corrections(study, estimator) for estimator in study.binding.estimators)
    assert [reason for reason in ratio if reason not in older] == expected
    assert direct == []
