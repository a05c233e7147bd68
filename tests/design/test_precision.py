import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simstudy.commands.check import check_config
from simstudy.design.precision_allocation import allocate_for_precision, variance_terms
from simstudy.errors import ConfigError
from tests.helpers import config, groups, prepared, run

PRECISION = {"allocation": "precision", "size": None, "cv": 8, "overall_cv": 2.5}


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.lists(st.integers(1, 12), min_size=1, max_size=4), st.integers(1, 3), st.integers(1, 2), st.integers(0, 10**6)
)
def test_the_size_equals_brute_force(sizes, domains, minimum, seed):
    rng, most = np.random.default_rng(seed), np.array(sizes)
    stratum = np.repeat(np.arange(len(sizes)), sizes)
    x, domain = rng.lognormal(0, 1, len(stratum)).round(1), rng.integers(domains, size=len(stratum))
    columns = x[:, None] * (domain[:, None] == np.arange(domain.max() + 1))
    variances = np.array([columns[stratum == h].var(axis=0, ddof=n > 1) for h, n in enumerate(sizes)])
    allowed, least = (rng.uniform(0.02, 0.6, columns.shape[1]) * columns.sum(axis=0)) ** 2, np.minimum(minimum, most)

    def meets(n):
        return ((most**2 * (1 / n - 1 / most)) @ variances <= allowed * (1 + 1e-9) + 1e-20).all(axis=-1)

    every = np.array(list(itertools.product(*map(range, least, most + 1))))
    found = allocate_for_precision(variance_terms(x, groups(stratum), groups(domain)), allowed, least, most).sizes
    assert meets(found)
    assert found.sum() == every[meets(every)].sum(axis=1).min()


@pytest.mark.parametrize("strata", [["ind", "sc"], ["sc"]])
def test_ht_then_has_that_cv(register, strata):
    study = config(register.assign(y=register["x"]), design=PRECISION | {"strata": strata})
    targets, rrmse = prepared(study).design.targets, run(study, replicates=1500).performance["rrmse"]
    assert 0.97 < (targets["reached"] / targets["cv"]).max() <= 1
    assert rrmse.tolist() == pytest.approx(targets["reached"][:-1].tolist(), rel=0.08)


def test_check_shows_what_drives_the_size(register, capsys):
    def size(cv):
        return prepared(config(register, design=PRECISION | {"cv": 30, "overall_cv": cv})).design

    prices = size(2).targets.set_index("target")["units_per_hundredth"]
    added = size(1.9).allocation["sample_size"].sum() - size(2.1).allocation["sample_size"].sum()
    assert prices["overall"] == pytest.approx(added / 10, rel=0.1)
    assert prices.drop("overall").max() < 1e-6
    check_config(config(register, design=PRECISION), {}, 1, False)
    assert "drive the size" in capsys.readouterr().out


def test_a_size_is_refused(register):
    with pytest.raises(ConfigError, match="takes no `size`"):
        prepared(config(register, design=PRECISION | {"size": 100}))
