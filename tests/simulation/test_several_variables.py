"""Several variables, breakdowns and ratios from one run."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import simstudy
from tests.helpers import HT, ROOT, config, drawn, make_register, prepared, run, stored, survey

VARIABLES = {"sales": {"response": "y", "previous": "x"}, "wages": {"response": "pay", "previous": "old_pay"}}
BREAKDOWNS = {"cell": ["ind", "sc"], "size": ["sc"], "half": ["half"], "all": []}
RATIOS = {"share": "wages / sales", "growth": "sales / x", "inverse": "x / sales"}
RATIO = {"name": "ratio", "method": "robust_ratio", "auxiliary": "previous", "size": "wp"}
GREG = {"name": "GREG", "method": "greg", "model": "previous"}
LOG = {"model": "log(previous)"}
ANALYTIC = {"mse": "analytic"}
OFFERING = [
    HT,
    HT | {"name": "winsorised", "outliers": "winsorise"},
    HT | {"name": "treated", "outliers": "conditional_bias"},
    GREG,
    GREG | {"name": "by class", "by": ["sc"], "outliers": "winsorise"},
    RATIO,
    *({"method": name, "model": "previous"} for name in ("eblup", "pseudo_eblup", "robust_synthetic", "reblup")),
    {"name": "census", "method": "eblup", "model": "wp", "census": True},
    {"method": "mquantile", "model": "previous", "adjustment": "welsh_ronchetti"},
    {"method": "ebp", "transform": "log", **LOG},
    *({"method": name, **LOG} for name in ("karlberg", "lognormal_eb", "swee", "two_part", "gamma_glmm")),
    {"method": "transformed_eblup", "transform": "log", **LOG},
    {"method": "benchmark", "estimator": "ratio", "to": "GREG"},
]


def firms(size=1200, domains=8, seed=0):
    register = make_register(size, domains, seed)
    noise = np.random.default_rng(seed).lognormal(0, 0.15, (2, size))
    more = {"old_pay": 0.3 * register["x"] * noise[0], "pay": 0.3 * register["y"] * noise[0] * noise[1]}
    return register.assign(half=np.where(register["ind"] < "d3", "low", "high"), **more)


def as_table(study, variables=VARIABLES, **keys):
    population = {key: value for key, value in study["population"].items() if key != "response"}
    return study | {"population": population, "variables": variables, "breakdowns": BREAKDOWNS, **keys}


def published(register, sample, *estimators, out=None, population=(), **keys):
    study = as_table(survey(register.drop(columns="pay"), sample, *estimators, population=population), **keys)
    return simstudy.estimate(study, out, jobs=1)


@settings(max_examples=4, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=st.integers(0, 10_000), domains=st.integers(4, 9), strata=st.sampled_from([["ind", "sc"], ["sc"]]))
def test_breakdowns_add_up_and_variables_leave_each_other_alone(seed, domains, strata):
    study = config(firms(500, domains, seed), *OFFERING, design={"strata": strata, "size": 120}, seed=seed)
    names = [item.get("name", item["method"]) for item in OFFERING]
    both = prepared(as_table(study)).experiment
    alone = prepared(as_table(study, {"wages": VARIABLES["wages"]})).experiment
    for name, outcome, own in zip(names, both.replicate(1, names), alone.replicate(1, names), strict=True):
        assert not outcome.failures, name
        assert np.array_equal(outcome.estimates[1], own.estimates[0]), name
        by = {view.frame.breakdown: outcome.estimates[:, cells] for view, cells in both.sample(1).views()}
        for values in by.values():
            assert values.sum(axis=1) == pytest.approx(by["all"][:, 0], rel=1e-10), name
        cells = both.frame.breakdowns["cell"]
        for margin, values in ((both.frame.domains, by[None]), (both.frame.breakdowns["size"], by["size"])):
            assert np.bincount(cells.parents_in(margin), by["cell"][0]) == pytest.approx(values[0], rel=1e-10), name


def test_a_variable_has_the_figures_of_a_study_of_its_own():
    register, mse = firms(), {"method": "neighbour_bootstrap", "match": ["previous"], "draws": 4}
    estimators = [RATIO | {"mse": mse}, GREG | ANALYTIC, {"method": "ebp", "transform": "log", **LOG}]
    table = run(as_table(config(register, *estimators, replicates=2)), "table").estimates
    own = config(register.rename(columns={"old_pay": "previous"}), *estimators, population={"response": "pay"})
    expected = run(own | {"replicates": 2}, "own").estimates
    assert list(table) == [*expected, "variable", "breakdown"]
    found = table.query("variable == 'wages' and breakdown == 'domain'")[list(expected)]
    pd.testing.assert_frame_equal(found.reset_index(drop=True), expected)


@pytest.mark.parametrize("is_linked", [True, False])
def test_a_cell_is_its_observed_units_and_the_others_predictions(is_linked):
    register = firms()
    sample = drawn(register).astype({"id": int})
    method = {"name": "synthetic", "method": "robust_synthetic", "model": "previous"}
    results = published(register, sample, method, HT, population={} if is_linked else {"id": None})
    beta = results.parameters.query("variable == 'wages'").set_index("parameter")["value"]
    predicted = beta["beta[Intercept]"] + beta["beta[previous]"] * register["old_pay"]
    expected = register["pay"].where(register["id"].isin(sample["id"]), predicted).groupby(register["sc"]).sum()
    rows = results.estimates.query("variable == 'wages' and breakdown == 'size'").set_index("estimator")
    assert rows.loc["synthetic", "estimate"].to_numpy() == pytest.approx(expected)
    assert rows.loc["HT", "estimate"].to_numpy() == pytest.approx(
        (sample["weight"] * sample["pay"]).groupby(sample["sc"]).sum()
    )


def test_other_indicators_and_analytic_errors_are_those_of_aggregate_to():
    register = firms()
    sample, keys = drawn(register), {"indicators": ["mean", "head_count"], "threshold": 3}
    estimators = [HT | ANALYTIC, {"method": "ebp", "model": "log(x)", "transform": "log"}]
    table = simstudy.estimate(
        survey(register, sample, *estimators, breakdowns={"size": "sc"}, **keys), jobs=1
    ).estimates
    expected = simstudy.estimate(
        survey(register, sample, *estimators, population={"aggregate_to": "sc"}, **keys), jobs=1
    ).estimates
    pd.testing.assert_frame_equal(table.query("breakdown == 'size'")[list(expected)].reset_index(drop=True), expected)


def test_one_that_gives_domain_totals_alone_serves_only_their_unions():
    register, method = firms(), {"method": "fay_herriot", "model": "previous", "mse": "analytic"}
    rows = published(register, drawn(register), method, breakdowns={"half": "half", "all": []}).estimates
    sums = rows.groupby(["variable", "breakdown"])["estimate"].sum().unstack()
    assert sums["half"].to_numpy() == pytest.approx(sums["domain"])
    assert rows["mse"].notna().all()
    with pytest.raises(simstudy.ConfigError, match=r"'fay_herriot'.*whole domains alone.*'cell'"):
        run(as_table(config(register, method)))


@pytest.mark.parametrize("has_replicates", [False, True])
def test_ratios_and_cells_equal_those_of_r(has_replicates):
    folder = ROOT / "tests" / "reference" / "ratios"
    design = {"replicate_weights": {"columns": "rep*", "method": "jackknife"}} if has_replicates else {}
    study = {
        "population": {"file": folder / "population.csv", "id": "id", "domain": "area"},
        "sample": {"file": folder / "sample.csv", "weights": "w", "strata": ["size"], **design},
        "variables": ["y", "z"],
        "ratios": {"share": "z / y"},
        "breakdowns": {"kind": ["kind"], "all": []},
        "estimators": [HT | ANALYTIC, GREG | ANALYTIC | {"model": "x", "by": ["kind"]}],
    }
    expected = pd.read_csv(folder / "expected.csv").query("replicates == @has_replicates")
    rows = expected.merge(
        simstudy.estimate(study, jobs=1).estimates, on=["estimator", "variable", "breakdown", "domain"]
    )
    assert len(rows) == len(expected) > 5
    assert rows["estimate"].to_numpy() == pytest.approx(rows["value"], rel=1e-9)
    assert rows["mse"].to_numpy() == pytest.approx(rows["variance"], rel=1e-8)


@pytest.mark.parametrize(
    "mse", [{"method": "population_bootstrap"}, {"method": "neighbour_bootstrap", "match": "previous"}]
)
def test_a_bootstrap_allows_for_the_correlation_of_a_ratios_totals(mse):
    method = GREG | {"mse": mse | {"draws": 24, "replicates": 4}}
    results = run(as_table(config(firms(), method, replicates=60), ratios=RATIOS, breakdowns={"all": []}))
    summary = results.tables["summary_mse"].query("breakdown == 'domain'").set_index("variable")
    assert summary["rmse_ratio"].between(0.7, 1.5).all()
    errors = results.ranking.query("breakdown == 'domain'").set_index("variable")["mean_rrmse"]
    assert errors["share"] < 0.6 * errors["sales"]  # so that independent errors would be far too large
    assert errors["growth"] == pytest.approx(errors["sales"])


def test_an_mse_that_does_not_know_the_correlation_gives_a_ratio_none():
    register = firms()
    results = published(register, drawn(register), {"method": "eblup", "model": "previous", **ANALYTIC}, ratios=RATIOS)
    has_mse = results.estimates.groupby(["variable", "breakdown"])["mse"].count().unstack() > 0
    assert has_mse["domain"].to_dict() == {
        "growth": True,
        "inverse": True,
        "sales": True,
        "share": False,
        "wages": True,
    }
    assert has_mse.loc["sales"].to_dict() == {"all": True, "cell": False, "domain": True, "half": True, "size": False}
    assert results.events["message"].str.contains("go together").any()


@pytest.mark.slow
def test_a_study_ranks_each_part_resumes_and_takes_a_new_variable(capsys):
    register = firms()
    study = as_table(config(register, HT, RATIO, replicates=6), ratios=RATIOS)
    run(as_table(config(register, HT, RATIO, replicates=2), {"wages": VARIABLES["wages"]}), "out")
    run(study | {"replicates": 3}, "out")
    results = simstudy.run(study, "out", jobs=2)
    pd.testing.assert_frame_equal(stored("out"), stored(run(study, "fresh").folder))
    truth = results.truth.set_index(["variable", "breakdown", "domain"])["truth"]
    assert truth["share", "size", "2"] == pytest.approx(
        register.query("sc == 2")[["pay", "y"]].sum().pipe(lambda sums: sums["pay"] / sums["y"])
    )
    assert len(results.ranking) == 2 * 5 * 5
    assert list(pd.read_csv("out/tables/performance.csv"))[-2:] == ["variable", "breakdown"]
    assert "Use ratio for the whole table." in Path("out/report.html").read_text()


def test_redrawn_variables_have_their_own_truths():
    redraw = {"y": "x * exp(0.3 * normal())", "pay": "y * (0.2 + 0.1 * uniform())"}
    study = config(firms().drop(columns=["y", "pay"]), HT, population={"redraw": redraw}, replicates=3)
    results = run(as_table(study, ratios={"share": "wages / sales"}))
    rows = results.estimates.query("breakdown == 'all'").pivot(index="replicate", columns="variable", values="truth")
    assert rows["share"].to_numpy() == pytest.approx(rows["wages"] / rows["sales"])
    assert results.performance.query("breakdown == 'all'")["truth"].to_numpy() == pytest.approx(
        rows[["sales", "wages", "share"]].mean()
    )


@pytest.mark.parametrize("is_table", [False, True])
def test_the_size_that_every_domain_needs_and_the_domains_that_it_cannot_help(is_table):
    register = firms(4000, 4)
    register["y"] = register["x"] * np.where(register["ind"] == "d2", 0.7, 1) * (1 + 0.01 * (register["id"] % 7))
    synthetic = {"name": "synthetic", "method": "robust_synthetic", "model": "0 + x", "census": True}
    study = config(register, HT, synthetic, replicates=20, report={"target_rrmse": 12})
    study |= {"scenarios": {"design.size": [60, 600]}} | ({"breakdowns": {"all": []}} if is_table else {})
    tables = run(study).tables
    mean, every = (tables[name] for name in ("required_sample_size", "required_size_for_every_domain"))
    mean, every = (
        (table.query("breakdown == 'domain'") if is_table else table).set_index("estimator") for table in (mean, every)
    )
    assert every.loc["HT", "sample_size"] >= mean.loc["HT", "sample_size"]
    assert (every.loc["synthetic", "how"], every.loc["synthetic", "not_falling"][:4]) == ("not within 600", "d2 (")
    assert every.loc["HT", "not_falling"] == ""


@pytest.mark.slow
def test_the_page_and_the_workbook_can_be_published():
    register = firms()
    register[["y", "x"]] *= 1e11
    report = {"workbook": True, "cv_limit": 10}
    results = published(register, drawn(register), GREG | ANALYTIC, out="out", ratios=RATIOS, report=report)
    page = Path("out/report.html").read_text().split("<main>")[1].split("Against the direct")[0]
    assert "Total of sales by ind and sc, in billions." in page
    assert "e+1" not in "".join(part.partition("<")[0] for part in page.split(">"))
    grid = results.tables["published_1_1_1"].set_index("ind")
    assert list(grid) == ["sc 1", "sc 2", "sc 3", "All"]
    rows = results.estimates.query("variable == 'sales'").set_index(["breakdown", "domain"])
    for cell, key in (
        (grid["sc 2"]["d3"], ("cell", "d3/2")),
        (grid["All"]["d3"], ("domain", "d3")),
        (grid["sc 1"]["All"], ("size", "1")),
    ):
        row = rows.loc[key]
        assert 0 < abs(1e9 * cell.value - row["estimate"]) <= row["mse"] ** 0.5 / 4
        assert bool(cell.mark) == (row["reliability"] == "low")
    book = openpyxl.load_workbook("out/estimates.xlsx")
    assert (book.sheetnames[0], book.active.title) == ("estimates", "Total of sales")
    assert book.active["C5"].value == grid["sc 2"]["d3"].value
    assert results.figure().axes[0].get_xlabel() == "Total of sales"
    assert "Total of wages by" in results._repr_html_()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ratios": {"r": "wages + sales"}}, "one name over another"),
        ({"ratios": {"r": "x / wp"}}, "at least one is a variable"),
        ({"ratios": {"r": "wages / salse"}}, "no column 'salse'"),
        ({"breakdowns": {"domain": ["sc"]}}, "another name"),
        ({"variables": VARIABLES | {"wages": {"response": "pay", "previous": "y"}}}, "only the sample has it"),
        ({"variables": VARIABLES | {"wages": "pay"}}, "no column 'previous'"),
    ],
)
def test_mistakes(keys, message):
    with pytest.raises(simstudy.InputError, match=message):
        run(as_table(config(firms(), RATIO)) | keys)


@pytest.mark.parametrize("with_sample", [False, True])
def test_init_pairs_each_response_with_its_earlier_value(cli, with_sample):
    names = {"y": "sales 2023", "x": "sales 2022", "pay": "wages_2023", "old_pay": "wages_2022", "wp": "staff"}
    register = firms()
    register.rename(columns=names).to_csv("firms.csv", index=False)
    drawn(register).rename(columns=names).to_csv("sample.csv", index=False)
    flags = (
        ["--response", "sales 2023,wages_2023", "--sample", "sample.csv"]
        if with_sample
        else ["--response", "sales 2023", "--response", "wages_2023"]
    )
    done = cli("init", "--from", "firms.csv", "--domain", "ind", *flags)
    assert "The auxiliary of sales 2023 is sales 2022" in done.out, done.err
    assert "The auxiliary of wages_2023 is wages_2022" in done.out
    if with_sample:
        rows = simstudy.estimate("study.yaml", jobs=1, settings={"estimators.1.mse.draws": 2}).estimates
    else:
        rows = run("study.yaml", replicates=2).estimates
    growth = rows.query("variable == 'growth of wages_2023' and breakdown == 'all'")["estimate"]
    assert growth.to_numpy() == pytest.approx(register["pay"].sum() / register["old_pay"].sum(), rel=0.2)


def test_a_margin_with_a_domain_that_the_design_left_out_is_withheld_or_marked():
    register = firms()
    sample = drawn(register).query("ind != 'd1'")
    results = published(register, sample, HT | ANALYTIC, GREG | ANALYTIC, ratios=RATIOS, report={"cv_limit": 50})
    rows = results.estimates.query("variable == 'growth' and breakdown == 'half'").set_index(["estimator", "domain"])
    assert rows.loc["HT", "estimate"].isna().to_dict() == {"high": False, "low": True}
    assert rows.loc["GREG", "reliability"].to_dict() == {"high": "ok", "low": "low"}
