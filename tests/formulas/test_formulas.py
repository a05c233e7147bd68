"""A formula means what its author thinks, and the same everywhere."""

import numpy as np
import pytest

import simstudy
from simstudy import ConfigError, DataError
from simstudy.formulas import model_formula
from simstudy.formulas.model_formula import ModelFormula
from tests.expressions.from_r import IN_R, r_table, table_of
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
        ("as.numeric(factor(nace))", "sc"),
    ],
)
@pytest.mark.slow
def test_a_term_has_its_value_in_every_block_and_in_the_sample(data, monkeypatch, model, expected):
    monkeypatch.setattr(model_formula, "_BLOCK_ROWS", 170)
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
    monkeypatch.setattr(model_formula, "_BLOCK_ROWS", 170)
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


@pytest.mark.parametrize("term", IN_R)
def test_a_term_has_the_columns_that_r_gives_it(term):
    assert ModelFormula(term, "model").matrix(r_table(), [])[:, 1:] == pytest.approx(IN_R[term], rel=1e-12, abs=1e-12)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("sqrt(a, b)", r"must be sqrt\(x\)"),
        ("round(a, 1, b)", r"must be round\(x, digits\)"),
        ("as.numeric(a, b)", r"must be as.numeric\(x\)"),
        ("I(a / var(a, b))", r"must be var\(x, na.rm\)"),
        ("I(a - mean(a, b))", "takes one column"),
        ("I(a - median(a, b))", "takes one column"),
        ("I(a - mean(sqrt(c)))", "not a finite number"),
        ("np.maximum(a, b, c)", "would overwrite"),
        ("np.log(a, out=b)", "would overwrite"),
        ("I(a - quantile(a, c(0.1, 0.9))[1])", "R counts positions from 1"),
        ("I(a * g %in% c(10, 20))", "tests one column"),
    ],
)
def test_what_would_mean_something_else_than_in_r_is_refused(term, words):
    with pytest.raises(simstudy.InputError, match=words):
        ModelFormula(term, "model").matrix(r_table(), [])


def test_numpy_s_own_keywords_still_work():
    a = IN_R["a"][:, 0]
    model = "I(a - quantile(a, q=0.5, method='lower') - max(a, axis=0)) + round(a, decimals=-1) + exp10(a / 100)"
    expected = np.column_stack([a - 2.675 - 250, np.round(a, -1), 10 ** (a / 100)])
    assert ModelFormula(model, "model").matrix(r_table(), [])[:, 1:] == pytest.approx(expected)


def test_only_formulas_whose_values_may_have_changed_say_so():
    changed = ["pmax(a, b, c)", "I(a - min(a, 0))", "round(a, 1)", "as.numeric(factor(g))", "factor(g, c(2, 1))"]
    changed += ["I(!(a > 1) & (b > 3))", "exp(a > 1)", "exp10(a)", "bs(b, knots=c(7, 4))", "log(nº)"]
    kept = ["log(a + 1) * b + C(g)", "pmax(a, 0)", "I((a > 1) & (b > 3))", "I(a - min(a))", "bs(b, knots=[4, 7])"]
    assert [text for text in changed + kept if ModelFormula(text, "model").differs_from_older_releases] == changed


@pytest.mark.parametrize(
    "name",
    [
        "nº",
        "ﬁrm",
        "log",
        "C",
        "c",
        "np",
        "I",
        "आय",
        "_number",
        "_alias_0_",
        "Intercept",
        "`TRUE`",
        "`a``b`",
        "`a~b`",
        "`a\\`",
        "`a\xa0b`",
        "`a\x85b`",
        "`1`",
        "`.`",
        "`a|b`",
        "`it's (`",
    ],
)
def test_a_name_means_its_own_column_wherever_it_stands(name):
    x = np.array([1.0, 2, 4, 8])
    column = name.removeprefix("`").removesuffix("`").replace("``", "`")
    table = table_of({column: x, "no": -x, "firm": -x, "g": [1, 1, 2, 2]})
    formula = ModelFormula(f"{name} + log({name} + 1) + I({name} * ({name} %in% c(2, 4))) + C(g)", "model")
    expected = np.column_stack([x**0, x, np.log(x + 1), [0, 2, 4, 0], [0, 0, 1, 1]])
    assert formula.matrix(table, []) == pytest.approx(expected)
    assert formula.columns == {column, "g"}
    assert len(set(formula.names)) == 5
