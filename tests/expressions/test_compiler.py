"""One compiler serves `derive`, `keep`, recipes and `redraw`, within its limits."""

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.base import limits
from simstudy.expressions.expression import Expression
from tests.expressions.from_r import table_of
from tests.helpers import config, prepared

TOO_LARGE = {
    "a long sum": " + ".join(["x"] * (limits.EXPRESSION_TERMS + 1)),
    "a far longer sum": " + ".join(["x"] * 100_000),
    "brackets": "(" * 500 + "x" + ")" * 500,
    "calls": "abs(" * 300 + "x" + ")" * 300,
    "signs": "-" * 5000 + "x",
    "powers": " ** ".join(["x"] * 900),
    "a whole number": "x + 1" + "0" * 400,
    "a far larger number": "x + 1" + "0" * 5000,
    "characters": "x" + " " * limits.EXPRESSION_CHARACTERS + "+ 1",
}


def random_expression(rng, depth):
    if depth == 0:
        return str(rng.choice(["a", "b", "c", "2", "0.5"]))
    forms = ["({} + {})", "({} - {} * {})", "({} / {})", "({} < {})", "({} == {})", "({} <= {} < {})", "(-{})"]
    forms += ["({} & {})", "({} | !{})", "where({}, {}, {})", "maximum({}, {})", "log({}, base={})", "is_missing({})"]
    forms += [
        "({} in [1, 2])",
        "({} not in [0, 2])",
        "fill_missing({}, {})",
        "round({}, digits=1)",
        "cut({}, [0, 1, 3])",
    ]
    return str(rng.choice(forms)).format(*(random_expression(rng, rng.integers(depth)) for _ in range(3)))


def test_an_expression_has_the_same_value_whether_its_columns_are_fixed_or_redrawn():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.choice([0, 1, 2, 2.5, -1, np.nan], (40, 3)), columns=list("abc"))
    table = table_of(data)
    for _ in range(300):
        expression = Expression(random_expression(rng, 4), "redraw", can_draw=True)
        with np.errstate(all="ignore"):
            deferred = expression.for_replicates(table, ["a", "b"]).run(
                {name: data[name].to_numpy() for name in "ab"}, None
            )
        np.testing.assert_array_equal(np.broadcast_to(deferred, 40), expression.values(table), expression.text)


@pytest.mark.parametrize("place", ["derive", "keep", "recipe", "redraw", "take_all", "formula"])
@pytest.mark.parametrize("kind", TOO_LARGE)
def test_an_expression_past_a_limit_is_refused_in_one_short_line_that_names_its_key(register, kind, place):
    text = TOO_LARGE[kind]
    changes, key = {
        "derive": ({"population": {"derive": {"z": text}}}, "derive.z"),
        "keep": ({"population": {"keep": text}}, "population.keep"),
        "recipe": ({"population": {"file": None, "synthetic": {"units": 9, "draw": {"x": "1", "y": text}}}}, "draw.y"),
        "redraw": ({"population": {"redraw": {"y": text}}}, "redraw.y"),
        "take_all": ({"design": {"take_all": text}}, "design.take_all"),
        "formula": ({"models": {"m": f"I({text})"}, "estimators": [{"method": "greg", "model": "m"}]}, "models.m"),
    }[place]
    with pytest.raises(simstudy.InputError, match=key) as refusal:
        prepared(config(register, **changes))
    assert len(str(refusal.value)) < 600


@pytest.mark.parametrize(
    ("text", "factor"),
    [(" + ".join(["x"] * (limits.EXPRESSION_TERMS - 1)), 999), ("where(x < 0, 0, " * 150 + "x" + ")" * 150, 1)],
    ids=["sum", "nesting"],
)
def test_an_expression_within_the_limits_is_computed(register, text, factor):
    expected = factor * register.groupby("ind")["x"].sum().to_numpy()
    derived = prepared(config(register, population={"derive": {"y": f"{text} + 0 * y"}}, design={"variable": "wp"}))
    redrawn = prepared(config(register, population={"redraw": {"e": "0 * normal() + x", "y": text.replace("x", "e")}}))
    assert derived.truths[0][0] == pytest.approx(expected)
    assert redrawn.truths[0][0] == pytest.approx(expected)
