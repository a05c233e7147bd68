"""`simstudy init` on the user's own file."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import simstudy
from simstudy.readers.table import Table
from tests.helpers import drawn, make_register, prepared, run

FIELD = ["HT", "winsorised GREG", "EBLUP", "log EBP", "weighted M-quantile", "robust ratio"]


def init(cli, table, *flags, response="y"):
    table.to_csv("firms.csv", index=False)
    done = cli("init", "--from", "firms.csv", "--response", response, "--domain", "ind", *flags)
    assert done.status == 0, done.err
    return done, yaml.safe_load(Path("study.yaml").read_text(encoding="utf-8"))


def refusal(cli, table, *flags):
    table.to_csv("firms.csv", index=False)
    done = cli("init", "--from", "firms.csv", "--response", "y", "--domain", "ind", *flags)
    assert (done.status, Path("study.yaml").exists()) == (2, False), done.out
    return done.err


def offered(message):
    """The first --set in a message, as a shell would pass it on."""
    Path("study.yaml").unlink(missing_ok=True)
    return shlex.split(re.search(r"--set ('.*?'(?=[.\s])|\S*\w)", message)[0])


def assert_runs(field=FIELD):
    results = run("study.yaml", replicates=2)
    assert results.estimator_names == field
    assert results.estimates["estimate"].notna().all()
    return results


def test_it_finds_the_predictors_and_says_why(cli, register):
    done, study = init(cli, register.assign(noise=np.random.default_rng(1).random(1200), zip_code=np.arange(1200) % 97))
    assert study["estimators"][-1] | {"name": ""} == {
        "name": "",
        "method": "robust_ratio",
        "auxiliary": "x",
        "size": "wp",
    }
    assert study["population"]["id"] == "id"
    assert study["report"]["byte_order_mark"] is True
    assert "The auxiliary is x: a multiple of it explains" in done.out
    assert_runs()


def test_the_unit_of_the_amounts_changes_nothing(cli, register):
    rrmse = []
    for factor in (1e-4, 1e6):
        init(cli, register.assign(x=register["x"] * factor, y=register["y"] * factor))
        rrmse.append(run("study.yaml", f"out{factor}", replicates=3).ranking["mean_rrmse"].tolist())
        Path("study.yaml").unlink()
    assert rrmse[0] == pytest.approx(rrmse[1], rel=1e-5)


def test_missing_values_negatives_and_awkward_names_are_handled_in_the_open(cli, register):
    register.loc[:4, "y"], register.loc[5:7, "y"], register.loc[8:9, "ind"] = np.nan, -3, None
    register.loc[10:19, "x"], register.loc[20, "x"] = np.nan, -1
    names = {"y": "turnover: 2024", "x": "last year", "wp": "class"}
    done, _ = init(cli, register.rename(columns=names).drop(columns="sc"), response=names["y"])
    for sentence in ("10 missing and 1 negative", "5 lack turnover: 2024 and 2 lack ind", "3 rows with a negative"):
        assert sentence in done.out
        assert sentence in Path("study.yaml").read_text(encoding="utf-8")
    assert assert_runs().manifest["population"]["units"] == 1190


def test_many_negative_responses_stay_in(cli, register):
    done, _ = init(cli, register.assign(y=register["y"] - 2))
    assert "too often negative for `robust_ratio`" in done.err
    assert assert_runs(FIELD[:-1]).manifest["population"]["units"] == 1200


@pytest.mark.parametrize("line", ["y * 1.21", "log(y + 1)", "y / wp", "y - x", "floor(y * 3)"])
def test_the_response_in_disguise_is_named_and_not_used(cli, register, line):
    done, study = init(cli, register.assign(z=register.eval(line)))
    assert "'z' looks like the response in disguise" in done.err
    assert study["design"]["variable"] == "x"
    assert "z" not in study["models"]["linear"].split()


def test_a_design_for_many_tiny_domains_is_feasible(cli, register):
    _, study = init(cli, register.assign(ind=np.arange(1200) % 400))
    assert study["design"]["strata"] == ["size_class"]
    assert_runs()


def test_flags_overrule_each_choice(cli, register):
    flags = "--auxiliary wp --size none --classes 1,4 --sample-size 333 --shift 7 --id none --strata sc"
    _, study = init(cli, register, *flags.split(), "--set", "population.encoding=utf-8")
    assert study["design"] == {"strata": ["sc"], "allocation": "neyman", "variable": "wp", "size": 333, "minimum": 2}
    assert study["population"]["derive"] == {"size_class": "1 + (wp > 1) + (wp > 4)"}
    assert (study["estimators"][3]["shift"], "id" in study["population"], study["population"]["encoding"]) == (
        7,
        False,
        "utf-8",
    )


@pytest.mark.parametrize("columns", [["id", "y", "weight"], ["ind", "sc", "x", "wp", "y", "weight"]])
def test_with_a_sample_it_writes_the_study_from_one_sample(cli, register, columns):
    drawn(register)[columns].to_csv("survey.csv", index=False)
    _, study = init(cli, register.drop(columns="y"), "--sample", "survey.csv")
    assert study["sample"] == {"file": "survey.csv", "weights": "weight", "strata": ["ind", "sc"], "missing": "each"}
    assert prepared("study.yaml").experiment.source.count > 1
    published = simstudy.estimate("study.yaml", jobs=1).estimates.query("estimator == 'robust ratio'")
    assert (published["lower"] < published["upper"]).all()


@pytest.fixture
def by_region(register):
    """The strata are regions by size classes, and each region holds several domains."""
    register = register.rename(columns={"id": "hhid"}).assign(region=np.where(register["ind"] < "d4", "north", "south"))
    strata = register.groupby(["region", "sc"])
    sample = strata.sample(37, random_state=1).assign(weight=strata["y"].transform("size") / 37)
    sample[["hhid", "y", "weight"]].to_csv("survey.csv", index=False)
    return register.drop(columns="y")


def test_a_samples_strata_need_not_hold_the_domain(cli, by_region):
    done, study = init(cli, by_region, "--sample", "survey.csv")
    assert (study["population"]["id"], set(study["sample"]["strata"])) == ("hhid", {"region", "sc"})
    assert "may be coarser" not in done.out + done.err


def test_strata_that_look_too_fine_are_doubted(cli, by_region):
    done, study = init(cli, by_region.drop(columns="region"), "--sample", "survey.csv")
    assert study["sample"]["strata"] == ["ind", "sc"]
    assert "may be coarser" in done.out + done.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--from firms.csv --response y", "--domain COLUMN"),
        ("--from firms.csv --response yy --domain ind", "no column 'yy'"),
        ("--from firms.csv --response ind --domain sc", "must hold numbers"),
        ("firms.csv", "--from"),
    ],
)
def test_mistakes_write_nothing(cli, register, flags, message):
    register.to_csv("firms.csv", index=False)
    done = cli("init", *flags.split())
    assert (done.status, message in done.err) == (2, True), done.err
    assert [path.name for path in Path().iterdir()] == ["firms.csv"]


IMPOSTORS = {
    "founded": lambda firms, rng: 1950 + firms["x"].rank(pct=True).mul(70).round(),
    "nace": lambda firms, rng: firms["x"].round(),
    "ASECWTH": lambda firms, rng: firms["x"],
    "design_weight": lambda firms, rng: firms["x"],
    "place": lambda firms, rng: firms["x"].rank(),
    "standing": lambda firms, rng: firms["x"].rank(pct=True).mul(100).round(),
    "noise": lambda firms, rng: rng.lognormal(0, 1, len(firms)),
    "level": lambda firms, rng: rng.normal(100, 1, len(firms)),
    "area": lambda firms, rng: firms.groupby("ind")["y"].transform("mean").rank(method="dense") + 3,
}


@pytest.mark.parametrize("name", IMPOSTORS)
def test_what_is_no_amount_or_explains_nothing_is_never_the_auxiliary(cli, name):
    firms = make_register(effect=1 if name == "area" else 0.1)
    message = refusal(cli, firms[["ind", "y"]].assign(**{name: IMPOSTORS[name](firms, np.random.default_rng(2))}))
    assert f"'{name}' " in message
    assert "--auxiliary" in message


def test_an_amount_with_a_misleading_name_is_taken_or_named(cli, register):
    firms = register[["ind", "x", "y"]]
    done, _ = init(cli, firms.set_axis(["ind", "net_weight_last_year", "net_weight"], axis=1), response="net_weight")
    assert "The auxiliary is net_weight_last_year:" in done.out
    Path("study.yaml").unlink()
    done, _ = init(cli, register.rename(columns={"x": "tax_code"}))
    assert "The auxiliary is wp:" in done.out
    assert "'tax_code' is passed over, since it looks like a code" in done.err


@pytest.mark.parametrize(("sign", "flags"), [(1, []), (-1, []), (1, ["--auxiliary", "z"])])
def test_a_standardised_predictor_goes_into_the_models_whole(cli, register, sign, flags):
    z = sign * (np.log(register["x"]) - np.log(register["x"]).mean())
    _, study = init(cli, register[["id", "ind", "y"]].assign(z=z), *flags)
    frame = prepared("study.yaml").population.frame
    assert np.sort(frame.matrix("linear")[:, 1]) == pytest.approx(np.sort(z))
    assert [item["name"] for item in study["estimators"]] == FIELD[:-1]


def test_a_sample_of_clusters_is_named_and_its_code_is_no_predictor(cli, register):
    firms = register.assign(block=np.arange(1200) // 16, z=np.log(register["x"]) - 1)
    firms[firms["block"] % 5 == 0][["id", "y"]].assign(w=5).to_csv("survey.csv", index=False)
    done, study = init(cli, firms[["id", "ind", "block", "z"]], "--sample", "survey.csv")
    assert "only 15 of the 75 values of 'block'" in done.err
    assert study["models"]["linear"] == "z + C(size_class)"
    assert_runs(FIELD[:-1])


def test_the_size_measure_is_complete_and_known_beforehand(cli, register):
    rng = np.random.default_rng(3)
    close = register["y"] * rng.lognormal(0, 0.7, 1200)
    firms = register[["ind", "x", "y"]].assign(floor=register["wp"], staff=close.mask(rng.random(1200) < 0.2))
    firms = firms.assign(costs_2024=register["y"] * rng.lognormal(0, 0.7, 1200)).rename(columns={"y": "y_2024"})
    done, _ = init(cli, firms, "--auxiliary", "x", response="y_2024")
    assert "The size measure is floor:" in done.out


@pytest.mark.parametrize("cell", ["#DIV/0!", "<5", "Inf", 999999999, "it is \\ open"])
def test_a_column_that_one_cell_spoils_is_named_and_the_advice_works(cli, register, cell):
    firms = register.astype({"x": object})
    firms.loc[7, "x"] = cell
    done, _ = init(cli, firms)
    assert re.search(r"'x' would explain .* row 9.*missing_codes", done.err)
    done, _ = init(cli, firms, *offered(done.err))
    assert "The auxiliary is x:" in done.out
    assert "x has 1 missing and 0 negative values" in done.out


@pytest.mark.parametrize(("place", "ind"), [(1200, None), (1200, "Total"), (0, "all"), (600, "d1")])
def test_a_totals_row_is_named_and_changes_nothing(cli, register, place, ind):
    firms = register.assign(name="a firm")
    clean, _ = init(cli, firms)
    Path("study.yaml").unlink()
    total = {"id": 0, "ind": ind, "name": "Total" if place else "All", **firms[["wp", "x", "y"]].sum()}
    done, _ = init(cli, pd.concat([firms[:place], pd.DataFrame([total]), firms[place:]]))
    assert f"row {place + 2} is the sum of the other rows" in done.err
    assert done.out == clean.out
    assert prepared("study.yaml").truths[0][0] == pytest.approx(register.groupby("ind")["y"].sum().to_numpy())


def test_twin_domains_are_named_and_the_advice_merges_them(cli, register):
    firms = register.assign(ind=register["ind"].mask(register["id"] % 3 == 0, register["ind"].str.upper()))
    done, _ = init(cli, firms)
    assert "'D1' and 'd1'" in done.err
    done, _ = init(cli, firms, *offered(done.err))
    assert not done.err
    assert prepared("study.yaml").truths[0][0] == pytest.approx(register.groupby("ind")["y"].sum().to_numpy())


@pytest.mark.parametrize(
    ("name", "periods"), [("year", [2022, 2023]), ("when", ["2023Q3", "2023Q4"]), ("wave", [1, 2, 3])]
)
def test_a_panel_in_long_form_is_refused_and_the_advice_works(cli, register, name, periods):
    waves = [register.assign(**{name: period, "y": register["y"] * (1 + step)}) for step, period in enumerate(periods)]
    panel = pd.concat([waves[0][:900], *waves[1:]])
    message = refusal(cli, panel)
    assert f"each 'id' has one row for each '{name}'" in message
    init(cli, panel, *offered(message))
    assert prepared("study.yaml").truths[0][0] == pytest.approx(waves[-1].groupby("ind")["y"].sum().to_numpy())


def test_members_of_households_with_years_of_birth_are_no_panel(cli, register):
    born = np.random.default_rng(4).integers(1940, 2010, 1200)
    people = register.sort_values("ind").assign(household=np.arange(1200) // 3, member=np.arange(1200) % 3, born=born)
    done, _ = init(cli, people)
    assert not done.err


@pytest.mark.parametrize("flags", [[], ["--auxiliary", "wp", "--size", "pay"]])
def test_a_count_times_a_rate_gives_the_ratio_model_their_product(cli, register, flags):
    rng = np.random.default_rng(5)
    pay = rng.lognormal(3, 0.4, 1200).round(1)
    firms = register[["id", "ind", "wp"]].assign(pay=pay, y=register["wp"] * pay * rng.lognormal(0, 0.05, 1200))
    done, study = init(cli, firms, *flags)
    assert "The auxiliary is the product of wp and pay" in done.out
    auxiliary = prepared("study.yaml").population.frame.column(study["estimators"][-1]["auxiliary"])
    assert np.sort(auxiliary) == pytest.approx(np.sort(firms["wp"] * pay))


@pytest.mark.parametrize(
    "header", [[["ind", "x", "y"], ["Industry", "Last year", "Now"]], [["ind", "Sales", ""], ["", "x", "y"]]]
)
def test_a_reader_s_key_is_offered_as_a_flag_that_works(cli, register, header):
    lines = pd.DataFrame([header[1], *register[["ind", "x", "y"]].to_numpy()], columns=header[0])
    init(cli, lines, *offered(refusal(cli, lines)))
    assert prepared("study.yaml").truths[0][0].sum() == pytest.approx(register["y"].sum())


def test_commas_separate_responses_unless_a_column_has_the_whole_name(cli, register):
    firms = register.assign(z=register["x"] * np.random.default_rng(6).lognormal(0, 0.3, 1200))
    _, study = init(cli, firms, response="y, z")
    assert list(study["variables"]) == ["y", "z"]
    Path("study.yaml").unlink()
    _, study = init(cli, firms.rename(columns={"y": "y, z"}), response="y, z")
    assert (study["population"]["response"], "variables" in study) == ("y, z", False)


def test_splitting_responses_does_not_depend_on_the_wording_of_an_error(cli, register, monkeypatch):
    monkeypatch.setattr(Table, "no_column_message", lambda table, name: "Not found.")
    firms = register.assign(z=register["x"] * np.random.default_rng(6).lognormal(0, 0.3, 1200))
    done, study = init(cli, firms, response="y,z")
    assert list(study["variables"]) == ["y", "z"]
    assert done.out.count("The size measure is wp:") == 1


@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda firms: firms.assign(x=firms["x"].astype(object).mask(firms["id"] == 8, "<5")), id="text"),
        pytest.param(lambda firms: firms.assign(ind=firms["ind"].mask(firms["id"] == 1, "D1")), id="twin domains"),
        pytest.param(lambda firms: firms.drop(columns="id").assign(year=2022 + (firms["id"] > 1100)), id="periods"),
        pytest.param(lambda firms: pd.concat([firms, firms[["wp", "x", "y"]].sum().to_frame().T]), id="totals row"),
    ],
)
def test_a_warning_that_offers_a_flag_says_how_to_run_init_again(cli, register, spoil):
    done, _ = init(cli, spoil(register))
    assert "--set" in done.err
    assert "To run init again with other flags, delete study.yaml first." in done.err


def test_a_column_s_name_in_a_warning_is_not_taken_for_advice(cli, register):
    done, _ = init(cli, register.assign(**{"give init": 2 * register["y"]}))
    assert "'give init' looks like the response in disguise" in done.err
    assert "To run init again" not in done.err


def test_one_of_several_responses_keeps_both_factors_of_its_auxiliary(cli):
    rng = np.random.default_rng(0)
    staff, pay, before = rng.integers(1, 60, 1500), rng.lognormal(3, 0.8, 1500), rng.lognormal(5, 1, 1500)
    columns = {"region": rng.integers(8, size=1500), "staff": staff, "usual_pay": pay, "sales_before": before}
    noise = rng.lognormal(0, 0.05, (2, 1500))
    pd.DataFrame(columns | {"sales": before * noise[0], "wages": staff * pay * noise[1]}).to_csv("r.csv", index=False)
    assert (
        cli("init", "--from", "r.csv", "--response", "sales", "--response", "wages", "--domain", "region").status == 0
    )
    study = yaml.safe_load(Path("study.yaml").read_text(encoding="utf-8"))
    product = study["population"]["derive"][study["variables"]["wages"]["previous"]]
    assert set(product.split(" * ")) == {"staff", "usual_pay"}
