import numpy as np
import pandas as pd
import pytest

from simstudy import ConfigError, DataError
from simstudy.base import limits
from simstudy.models.least_squares import cooks_distances, orthonormal_basis
from tests.helpers import EBLUP, HT, LOG_EBP, config, prepared, run, write_config


def table_of(register, *estimators, **population):
    return prepared(config(register, *estimators, population=population)).population.table


def derived(register, text):
    return table_of(register, derive={"new": text}).to_pandas().astype({"id": int}).sort_values("id")["new"].to_numpy()


def test_codes_stay_text_from_the_file_to_the_results(register):
    codes = ["47.10", "47.1", "0111", "111", "NA", "1e3", "1000", "True"]
    register["ind"] = np.tile(codes, 150)
    results = run(write_config(register, HT, EBLUP | {"model": "x + C(ind)"}, population={"keep": "ind != '1e3'"}))
    kept = set(codes) - {"1e3"}
    assert set(results.estimates["domain"]) == set(results.truth["domain"]) == set(results.allocation["ind"]) == kept
    assert results.parameters["parameter"].str.contains("C(ind)", regex=False).sum() == 6 * (len(kept) - 1)


def test_expressions(register):
    x, wp = register["x"].to_numpy(), register["wp"].to_numpy()
    assert derived(register, "cut(wp, [1, 2, 5, inf])").tolist() == (1 + (wp >= 2) + (wp >= 5)).tolist()
    assert derived(register, "log(x + 1) * 2 ^ wp / 4") == pytest.approx(np.log1p(x) * 2.0**wp / 4)
    assert (
        derived(register, "2 <= wp < 5 & !(ind in ['d1', 'd2']) | x > 20").tolist()
        == ((wp >= 2) & (wp < 5) & ~register["ind"].isin(["d1", "d2"]) | (x > 20)).tolist()
    )
    assert derived(register, "where(wp > 3, 'big', left(ind, 1))").tolist() == np.where(wp > 3, "big", "d").tolist()


def test_derive_runs_in_order_then_keep_then_missing(register):
    register.loc[:9, ["wp", "y"]] = [99, np.nan]
    register.loc[10:12, "x"] = np.nan
    register["unused"] = np.nan
    population = {"derive": {"twice": "2 * wp", "big": "twice > 100"}, "keep": "not big"}
    with pytest.raises(DataError, match=r"column 'x' is missing in rows 11, 12, 13\..*`missing: drop`"):
        table_of(register, **population)
    table = table_of(register, **population, missing="drop")
    assert len(table) == 1187
    assert "Dropped 3 rows with missing values (x: 3)." in table.notes.lines()


def test_names_with_spaces_and_accents(register):
    renamed = register.rename(columns={"y": "käive 2020", "x": "käive 2018", "ind": "tegevus ala"})
    population = {"response": "käive 2020", "domain": "tegevus ala", "keep": "`käive 2018` > 0"}
    design = {"strata": ["tegevus ala", "sc"], "variable": "käive 2018"}
    odd = run(
        write_config(renamed, LOG_EBP | {"model": "log(`käive 2018`) + C(sc)"}, population=population, design=design),
        "odd",
    )
    pd.testing.assert_frame_equal(odd.estimates, run(config(register, LOG_EBP)).estimates)


@pytest.mark.parametrize(
    ("column", "value", "changes", "words"),
    [
        ("y", "12 euros", {}, r"column 'y' must hold numbers, but has text in row 7 \('12 euros'\)"),
        ("wp", "ten", {}, r"column 'wp' must hold numbers, but has text in row 7"),
        ("y", np.inf, {}, "column 'y' is infinite in row 7"),
        ("id", 1, {}, r"column 'id' has repeated ids in rows 2 \('1'\), 7"),
        ("x", -2, {}, r"log\(x\) is not a finite number, for column 'x' of .* in row 7 \('-2"),
        ("x", -2, {"derive": {"x": "log(x)"}, "missing": "drop"}, r"column 'x' = log\(x\) has no value in row 7"),
        ("x", 1, {"keep": "wp > 999"}, "leaves an empty population"),
    ],
)
def test_bad_values_get_one_message_with_the_column_and_rows(register, column, value, changes, words):
    register = register.astype(object)
    register.loc[5, column] = value
    with pytest.raises(DataError, match=words):
        prepared(write_config(register, LOG_EBP | {"model": "log(x) + wp"}, population=changes))


@pytest.mark.parametrize(
    ("estimator", "changes", "words"),
    [
        (HT, {"domain": "indd"}, "population.domain: .* has no column 'indd'. Did you mean 'ind'"),
        (EBLUP | {"model": "linaer"}, {}, "'linaer' is not in `models`. Did you mean 'linear'"),
        (HT, {"derive": {"a": "cutt(wp, [1, 2])"}}, "population.derive.a: unknown function 'cutt'. Did you mean 'cut'"),
        (HT, {"derive": {"a": "wp.real"}}, "is not allowed"),
        (HT, {"keep": "wp = 1"}, "Compare with =="),
        (HT, {"keep": "wp + 1"}, "is not a condition"),
        (EBLUP | {"model": "C(x) * C(wp)"}, {}, "The limits are 2,000 columns"),
    ],
)
def test_mistakes_that_only_the_data_show(register, estimator, changes, words):
    with pytest.raises(ConfigError, match=words):
        table_of(register, estimator, **changes)


def test_too_many_domains_are_refused(register, monkeypatch):
    monkeypatch.setattr(limits, "DOMAINS", 7)
    with pytest.raises(ConfigError, match="8 domains; the limit is 7"):
        table_of(register)


def test_the_frame_has_neither_the_response_nor_its_rescalings(register):
    derive = {"thousands": "y / 1000", "doubled": "2 * thousands", "other": "2 * x"}
    frame = prepared(config(register, population={"response": "thousands", "derive": derive})).population.frame
    assert {*frame.numbers, *frame.codes} == {"id", "ind", "sc", "wp", "x", "other"}
    with pytest.raises(ConfigError, match="never see the response"):
        frame.column("thousands")


def test_splines_learn_from_the_whole_population(register):
    frame = prepared(config(register, EBLUP | {"model": "center(x) + C(wp > 12)"})).population.frame
    x = frame.matrix("center(x) + C(wp > 12)")
    assert x[:, 1] == pytest.approx(frame.column("x") - register["x"].mean())
    assert x[:, 2].tolist() == (frame.column("wp") > 12).tolist()


def test_influential_units_are_removed_one_refit_at_a_time(register):
    left = register
    for _ in range(6):
        x = np.column_stack([np.ones(len(left)), left["x"]])
        left = left.drop(left.index[cooks_distances(orthonormal_basis(x), left["y"].to_numpy()).argmax()])
    assert set(table_of(register, drop_influential={"model": "x", "count": 6}).numbers("id")) == set(left["id"])


def test_contamination_is_seeded_and_nested(register):
    def changed(share):
        table = table_of(register, contaminate={"share": share, "factor": 7, "among": "sc == 1"})
        factors = table.numbers("y") / register.set_index("id")["y"][table.numbers("id").astype(int)]
        assert np.isin(factors.round(9), [1, 7]).all()
        return set(factors.index[factors > 2])

    small = set(register.query("sc == 1")["id"])
    assert set() == changed(0) < changed(0.02) < changed(0.1) < small
    assert len(changed(0.1)) == round(0.1 * len(small))
