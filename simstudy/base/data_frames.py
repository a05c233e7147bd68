"""Conversion of columns to a pandas DataFrame. A replicate imports pandas only if a plugin asks for a DataFrame."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, Groups


def data_frame(columns: Mapping[str, Array | Groups]) -> pd.DataFrame:
    """Return a copy of the columns as a DataFrame, which the caller may change. `Groups` become categorical columns."""
    return pd.DataFrame(
        {
            name: pd.Categorical.from_codes(values.codes.copy(), pd.Index(values.labels))
            if isinstance(values, Groups)
            else np.array(values)
            for name, values in columns.items()
        }
    )
