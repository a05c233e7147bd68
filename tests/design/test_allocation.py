import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy import DataError, DesignError
from simstudy.design.allocation import allocate
from simstudy.models.imputation import impute_variances
from tests.helpers import config, prepared

STRATA = st.lists(st.tuples(st.integers(1, 7), st.floats(0, 50) | st.just(0.0)), min_size=1, max_size=4)


def allocation(register, **design):
    return prepared(config(register, design=design)).design.allocation


@given(STRATA, st.integers(0, 3), st.data())
def test_allocation_is_the_brute_force_optimum_within_its_bounds(strata, minimum, data):
    sizes, spreads = map(np.array, zip(*strata, strict=True))
    floor = np.minimum(max(minimum, 1), sizes)
    total = data.draw(st.integers(floor.sum(), sizes.sum()))
    taken = allocate(sizes * spreads, sizes, total, minimum)
    assert taken.sum() == total
    assert ((floor <= taken) & (taken <= sizes)).all()
    choices = np.array([n for n in itertools.product(*map(range, floor, sizes + 1)) if sum(n) == total])
    assert ((sizes * spreads) ** 2 / taken).sum() == pytest.approx(((sizes * spreads) ** 2 / choices).sum(axis=1).min())


@pytest.mark.parametrize(
    ("design", "words"),
    [
        ({"size": 5000}, "larger than the population of 1,200"),
        ({"size": 50}, "24 strata with a minimum of 3 each need 72 units"),
        ({"unreliable": [{"ind": "d99"}]}, "no such stratum"),
        ({"take_all": "wp >= 1"}, "1,200 units, more than the sample of 240"),
    ],
)
def test_an_impossible_design_is_refused_in_plain_words(register, design, words):
    with pytest.raises(DesignError, match=words):
        allocation(register, **design)


def test_neyman_follows_size_times_standard_deviation(register):
    ideal = register.groupby(["ind", "sc"])["x"].agg(lambda x: len(x) * x.std()).to_numpy()
    assert allocation(register, size=150, minimum=1)["sample_size"].to_numpy() == pytest.approx(
        150 * ideal / ideal.sum(), abs=1
    )


def test_proportional_equal_and_power_allocations():
    register = pd.DataFrame(
        {"ind": ["a"] * 100 + ["b"] * 400, "sc": 1, "x": np.tile([1.0, 3], 250), "y": 1, "id": range(500)}
    )
    sizes = {
        name: allocation(register, allocation=name, size=30)["sample_size"].tolist()
        for name in ("proportional", "equal", "power")
    }
    assert sizes == {"proportional": [6, 24], "equal": [15, 15], "power": [10, 20]}


def test_imputation_continues_a_multiplicative_pattern():
    rows, columns = np.divmod(np.arange(9), 3)
    variances = 2.0**rows * 10.0**columns
    assert impute_variances(np.where(np.arange(9) == 8, np.nan, variances), [rows, columns]) == pytest.approx(variances)


def test_an_unreliable_stratum_loses_its_outliers_pull(register):
    register.loc[register.query("ind == 'd1' and sc == 1").index[0], "x"] = 1e4
    assert allocation(register)["sample_size"][0] > 50
    assert allocation(register, unreliable=[{"ind": "d1", "sc": 1}])["sample_size"][0] < 10


def test_a_given_table_is_matched_by_label(register):
    table = allocation(register)
    assert allocation(register, allocation="table", table=table.sample(frac=1, random_state=0)).equals(table)
    with pytest.raises(DataError, match=r"'sample_size' is missing for the strata \(ind/sc\) d1/2"):
        allocation(register, allocation="table", table=table.drop(index=1))
    with pytest.raises(DataError, match="from 0 to the stratum's size"):
        allocation(register, allocation="table", table=table.assign(sample_size=999))
    fitted = allocation(register, allocation="table", table=table.assign(sample_size=999), fit_table=True, size=None)
    assert fitted["sample_size"].equals(fitted["population_size"])
