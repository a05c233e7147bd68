import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy.models.robust.medians import middle_pair

VALUES = st.floats(-1e6, 1e6) | st.sampled_from([0.0, 1.0])


@given(st.lists(VALUES, min_size=1, max_size=60), VALUES, st.floats(0, 10))
def test_the_middle_pair_is_that_of_a_sort_whatever_the_guess(values, guess, width):
    ranked = sorted(values)
    assert middle_pair(np.array(values), guess, width) == (ranked[(len(values) - 1) // 2], ranked[len(values) // 2])


def test_nan_ends_the_search():
    assert np.isnan(middle_pair(np.full(5, np.nan), 0.0, 1.0)).all()


@pytest.mark.slow
def test_a_kernel_runs_where_no_cache_can_be_written():
    code = (
        "import numpy, numba.core.caching as caching; caching.CacheImpl._locator_classes = []\n"
        "from simstudy.models.robust.medians import middle_pair\n"
        "print(middle_pair(numpy.array([2.0, -2.0]), 0.0, 1.0))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], env=os.environ, text=True) == "(-2.0, 2.0)\n"
