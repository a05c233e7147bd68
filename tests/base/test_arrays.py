"""What the numerical layers share."""

import numpy as np
import pytest

from simstudy.base.arrays import stable_order


@pytest.mark.parametrize("reach", [1, 50, 2**53, 2**54, 2**63 - 1])
@pytest.mark.parametrize("size", [0, 1, 255, 256])
def test_whole_numbers_are_ordered_as_numpy_s_stable_sort_orders_them(reach, size):
    keys = np.random.default_rng(1).integers(-reach, reach, size, endpoint=True)
    assert stable_order(keys).tolist() == np.argsort(keys, kind="stable").tolist()
