"""The classes of `cut` at their limits."""

import numpy as np
import pandas as pd

from tests.helpers import config, prepared


def test_cut_gives_left_closed_classes_as_pandas_does(register):
    derive = {"size_class": "fill_missing(cut(wp, [2, 4, 7]), 0)"}
    study = config(register, population={"derive": derive}, design={"variable": "size_class"})
    units = prepared(study).population.table.to_pandas().astype({"wp": int})
    assert {1, 2, 4, 7, 8} <= set(units["wp"])
    expected = pd.cut(units["wp"], [2, 4, 7], right=False).cat.codes + 1
    assert np.array_equal(units["size_class"], expected)
