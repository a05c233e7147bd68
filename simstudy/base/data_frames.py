"""Columns as a pandas DataFrame. Only a plugin that asks for one brings pandas into a replicate."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, Groups


def data_frame(columns: Mapping[str, Array | Groups]) -> pd.DataFrame:
    """A copy, which the caller may change."""
    return pd.DataFrame(
        {
            name: pd.Categorical.from_codes(values.codes.copy(), pd.Index(values.labels))
            if isinstance(values, Groups)
            else np.array(values)
            for name, values in columns.items()
        }
    )
