"""A formula means what its author thinks, and the same everywhere."""

import numpy as np
import pytest

import simstudy
from simstudy import ConfigError, DataError
from simstudy.population import formulas
from tests.helpers import EBLUP, config, drawn, estimates, notes_of, prepared, survey


@pytest.fixture
def data(register):
    return register.assign(**{"hh.size": register["wp"], "class": register["sc"], "nace": 4710 + register["sc"]})


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("I((x > 2) + (x > 5) + (wp == 1))", "1 * (x > 2) + (x > 5) + (wp == 1)"),
        ("I((x > 2) - (wp > 3))", "1 * (x > 2) - (wp > 3)"),
        ("I(x > 2 & wp < 4 | !(sc < 3))", "((x > 2) & (wp < 4)) | (sc >= 3)"),
        ("I((x > 2) & (wp < 4))", "(x > 2) & (wp < 4)"),
        ("I(1 < wp <= 4)", "(wp > 1) & (wp <= 4)"),
        ("I(x^2)", "x ** 2"),
        ("I(-x ** -1)", "-1 / x"),
        ("log(hh.size, 2)", "np.log2(wp)"),
        ("I(hh.size / hh.size.max())", "wp / wp.max()"),
        ("as.numeric(class)", "sc"),
        ("I((x - mean(x)) / sd(x))", "(x - x.mean()) / x.std(ddof=1)"),
        ("pmin(x, quantile(x, 0.9))", "np.minimum(x, np.quantile(x, 0.9))"),
        ("ifelse(ind %in% c('d1', 'd2'), x, 0)", "x * np.isin(ind, ['d1', 'd2'])"),
        ("I(nace == '4712')", "sc == 2"),
        ("I(x - np.median(x))", "x - np.median(x)"),
    ],
)
def test_a_term_has_its_value_in_every_block_and_in_the_sample(data, monkeypatch, model, expected):
    monkeypatch.setattr(formulas, "_BLOCK_ROWS", 170)
    frame = prepared(config(data, EBLUP | {"model": model})).population.frame
    columns = {name: frame.column(name) for name in ("x", "wp", "sc", "ind")}
    assert frame.matrix(model)[:, 1] == pytest.approx(np.asarray(eval(expected, {"np": np}, columns), dtype=float))
    tables, method = (data, drawn(data)), EBLUP | {"model": model}
    unlinked = estimates(*tables, method, population={"id": None})
    assert unlinked.to_numpy() == pytest.approx(estimates(*tables, method).to_numpy())


def test_r_s_spellings_give_the_same_matrix_under_their_own_names(data):
    models = ["as.factor(class) + poly(x, 2, raw=TRUE)", "C(sc) + x + I(x ** 2)", "factor(`class`) + poly(x, 2, raw=T)"]
    frame = prepared(config(data, *(EBLUP | {"name": model, "model": model} for model in models))).population.frame
    for model in models:
        assert frame.matrix(model) == pytest.approx(frame.matrix(models[1]))
    assert frame.model(models[0]).names[1] == "as.factor(class)[T.2]"


def test_a_term_that_depends_on_the_other_rows_is_worked_out_on_all_or_refused(data, monkeypatch):
    monkeypatch.setattr(formulas, "_BLOCK_ROWS", 170)
    method = EBLUP | {"model": "I(x.rank())"}
    assert prepared(config(data, method)).population.frame.matrix("I(x.rank())")[:, 1].max() == len(data)
    with pytest.raises(ConfigError, match=r"x\.rank\(\) depends on the other rows.*`population.id`"):
        simstudy.estimate(survey(data, drawn(data), method, population={"id": None}))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ("x + (1 | ind)", "random intercept for `population.domain`"),
        ("x + (x || ind)", "random: x"),
        ("ns(x, 3)", r"Write cr\(x, df=4\)"),
        ("cut(wp, 3)", "`population.derive`"),
        (". - id", "name the columns"),
        ("(x + wp + sc) ** 40", "must be one digit"),
        ("poly(x, 1000000)", "the limit is 2,000"),
        ("I(x * 9 ** 9 ** 9)", "overflows"),
        ("log(ind)", "'ind', which holds text"),
    ],
)
def test_what_cannot_work_gets_the_spelling_to_use(data, model, words):
    with pytest.raises(simstudy.InputError, match=words):
        prepared(config(data, EBLUP | {"model": model}))


def test_a_power_outside_i_is_named(data):
    assert "^2 does nothing. Write I(x ** 2)" in notes_of(config(data, EBLUP | {"model": "wp + x^2"}))


def test_a_sampled_value_outside_a_spline_is_named_and_the_remedy_works(data):
    sample = drawn(data).reset_index(drop=True)
    sample.loc[3, "x"] = 999
    with pytest.raises(DataError, match=r"'x' lies outside the population's range.* row 4 \(999"):
        estimates(data, sample, EBLUP | {"model": "bs(x, df=4)"}, population={"id": None})
    method = EBLUP | {"model": 'bs(x, df=4, extrapolation="extend")'}
    assert estimates(data, sample, method, population={"id": None}).notna().all(axis=None)
