"""The functions of expressions that work on codes. A code is a str, or None where it is missing."""

import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.base.arrays import Array
from simstudy.readers.numbers import number_as_code
from simstudy.readers.raw_table import cell_text


def left(code: Array, letters: float) -> Array:
    """Return the first `letters` characters of each code."""
    return _for_each_distinct(code, lambda text: text[: int(letters)])


def upper(code: Array) -> Array:
    return _for_each_distinct(code, lambda text: unicodedata.normalize("NFC", text.upper()))


def lower(code: Array) -> Array:
    return _for_each_distinct(code, lambda text: unicodedata.normalize("NFC", text.lower()))


def paste(code: Array, *others: Array, sep: Any = " ") -> Array:
    """Join each row's codes with `sep` between them. The result is missing if any of the codes is missing."""
    parts = np.broadcast_arrays(code, *others, np.asarray(sep, dtype=object))
    joined = pc.binary_join_element_wise(*(pa.array(part.ravel(), pa.string()) for part in parts))
    return np.asarray(joined.to_numpy(zero_copy_only=False)).reshape(parts[0].shape)


def as_codes(values: Array) -> Array:
    """Convert an array of numbers, or of numbers and text, to codes. Missing values become None."""
    if values.dtype != object:
        distinct, places = np.unique(values, return_inverse=True)
        spelled = [None if np.isnan(value) else number_as_code(value) for value in distinct]
        return np.array(spelled, dtype=object)[places.ravel()].reshape(values.shape)
    is_missing = pd.isna(values)
    if pd.api.types.infer_dtype(values[~np.asarray(is_missing)]) == "string":
        return np.where(is_missing, np.array(None), values)
    spelled = [None if pd.isna(value) else cell_text(value) for value in values.ravel()]
    return np.array(spelled, dtype=object).reshape(values.shape)


def _for_each_distinct(codes: Array, transform: Callable[[str], str]) -> Array:
    """Apply `transform` to every code, calling it only once for each distinct code. Missing codes stay None."""
    encoded = pa.array(codes.ravel(), pa.string()).dictionary_encode()
    transformed = np.array([*map(transform, encoded.dictionary.to_pylist()), None], dtype=object)
    return np.asarray(transformed[encoded.indices.fill_null(-1).to_numpy()]).reshape(codes.shape)
