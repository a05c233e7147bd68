"""In the neighbour bootstrap of a ratio, two variables' zeros go together as far as they do in the sample."""

import numpy as np
import pytest

from simstudy.fits.pseudo_populations import joint_donor_model
from tests.helpers import config, make_register, prepared


@pytest.fixture(scope="module")
def sample():
    study = config(make_register(3000), {"method": "robust_ratio", "auxiliary": "x"}, design={"size": 900})
    return prepared(study).experiment.sample(1)


def shares_of_zeros(sample, first_is_zero, second_is_zero):
    """The shares of the populations' unsampled units in which both variables, and only one of them, are 0."""
    pair = (sample.with_response(sample.y * ~is_zero) for is_zero in (first_is_zero, second_is_zero))
    model, rng = joint_donor_model(*pair, ("x",)), np.random.default_rng(0)
    populations = np.delete([model.populations(rng, 2.0) for _ in range(20)], sample.index, axis=2)
    counts = (populations == 0).sum(axis=1)
    return (counts == 2).mean(), (counts == 1).mean()


@pytest.mark.parametrize("kind", ["independent", "half tied", "exclusive", "nested"])
def test_the_populations_have_the_sample_s_share_of_common_zeros(sample, kind):
    first, other, coin = np.random.default_rng(1).random((3, sample.size))
    second = {"independent": other, "half tied": np.where(coin < 0.5, first, other), "exclusive": 1 - first}
    first_is_zero, second_is_zero = first < 0.3, second.get(kind, 2 * first) < 0.3
    both, _ = shares_of_zeros(sample, first_is_zero, second_is_zero)
    assert both == pytest.approx((first_is_zero & second_is_zero).mean(), abs=0.02)


def test_zeros_that_coincide_in_the_sample_coincide_in_every_population(sample):
    is_zero = np.random.default_rng(1).random(sample.size) < 0.3
    both, only_one = shares_of_zeros(sample, is_zero, is_zero)
    assert both == pytest.approx(is_zero.mean(), abs=0.02)
    assert only_one == 0
