"""The functions and names of `derive`."""

import pytest

from simstudy import ConfigError
from simstudy.expressions.expression import Expression
from simstudy.expressions.syntax import as_written
from simstudy.formulas.model_formula import ModelFormula
from tests.expressions.from_r import IN_R, r_table, table_of


@pytest.mark.parametrize(
    ("line", "term"),
    [
        ("maximum(a, b, c)", "pmax(a, b, c)"),
        ("np.minimum(a, b, c, 3)", "pmin(a, b, c, 3)"),
        ("log(a, b)", "log(a, b) + b"),
        ("ceil(c)", "ceiling(c)"),
        ("where(a > 1, b, c)", "ifelse(a > 1, b, c)"),
        ("!(a > 1) & (b > 3)", "as.numeric(!(a > 1) & (b > 3))"),
        ("-b^2 + 2^-b", "I(-b^2 + 2^-b)"),
        *((term, term) for term in ("round(a)", "round(a, -1)", "round(a / 7, 20)")),
        *((term, term) for term in IN_R if term.startswith(("log1", "log(a, base", "sqrt", "abs", "exp"))),
    ],
)
def test_a_function_gives_r_s_values_and_leaves_its_arguments_alone(line, term):
    table = r_table()
    assert Expression(line, "derive").values(table) == pytest.approx(IN_R[term][:, 0], rel=1e-13)
    assert all(table.numbers(name).tolist() == IN_R[name][:, 0].tolist() for name in "abc")


@pytest.mark.parametrize(
    "line",
    ["sqrt(a, b)", "abs(a, b)", "log(a, 2, b)", "clip(a, 0, 1, b)", "left(g, 1, 2)", "minimum(a)", "upper(g, g)"],
)
def test_an_argument_too_many_or_too_few_is_refused(line):
    with pytest.raises(ConfigError, match="the arguments must be"):
        Expression(line, "derive")


def test_a_half_is_rounded_to_the_even_digit():
    table = table_of({"x": [0.15, 0.25, 0.35, 0.26]})
    assert Expression("round(x, digits=1)", "derive").values(table).tolist() == [0.2, 0.2, 0.4, 0.3]


CODES = {"town": ["Järva", "JÄRVA", None, "a\0b"], "nace": ["01.10", "1.1", "47", None], "sc": [1, 12, 3, 4]}


@pytest.mark.parametrize(
    ("line", "codes"),
    [
        ("upper(town)", ["JÄRVA", "JÄRVA", None, "A\0B"]),
        ("lower(town)", ["järva", "järva", None, "a\0b"]),
        ("upper(nace)", ["01.10", "1.1", "47", None]),
        ("paste(town, nace)", ["Järva 01.10", "JÄRVA 1.1", None, None]),
        ("paste('n', nace, sc + 0.5, sep='/')", ["n/01.10/1.5", "n/1.1/12.5", "n/47/3.5", None]),
        ("paste(0, sc, sep='')", ["01", "012", "03", "04"]),
        ("paste(lower(left(town, 1)), where(sc > 3, sc, 'few'))", ["j few", "j 12", None, "a 4"]),
        ("fill_missing(upper(town), 'none')", ["JÄRVA", "JÄRVA", "none", "A\0B"]),
        ("upper('a')", ["A"] * 4),
        ("upper(town) == 'JÄRVA'", ["1", "1", None, "0"]),
    ],
)
def test_codes_stay_text_and_missing_stays_missing(line, codes):
    table = table_of(CODES)
    table.set("new", Expression(line, "derive").evaluate(table))
    assert table.text("new").tolist() == codes


def test_pasted_digits_are_a_factor_in_a_model():
    table = table_of({"a": [1, 1, 2, 2] * 3, "b": [1, 2, 1, 1] * 3})
    table.set("cell", Expression("paste(a, b, sep='')", "derive").evaluate(table))
    assert ModelFormula("cell", "model").matrix(table, [])[:4, 1:].tolist() == [[0, 0], [1, 0], [0, 1], [0, 1]]


def test_each_name_means_its_own_column():
    names = ["nº", "no", "\N{MICRO SIGN}g", "\N{GREEK SMALL LETTER MU}g", "ﬁrm", "firm", "_quoted_0", "log", "आय"]
    names += ["TRUE", "inf", "class", "a`b", "`", "a\\", "a\xa0b", "a b", "a\x85b", "a'b", "a\nb"]
    table = table_of({name: [float(place)] for place, name in enumerate(names)})
    for place, name in enumerate(names):
        assert Expression(f"`no` * 0 + {as_written(name)}", "derive").values(table).tolist() == [place]
    assert Expression("nº + 10 * no + 100 * ﬁrm + 1000 * \N{MICRO SIGN}g", "derive").values(table).tolist() == [2410]
