"""A pandas Series that an estimator returns, matched to the domains."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from simstudy.base.arrays import Array
from simstudy.errors import listing


class SeriesInOrder(UserWarning):
    """A Series was not indexed by the domains' labels or numbers. The runner records it as an event."""


def by_label(series: Any, labels: Sequence[str]) -> Array:
    """Its values by domain. The index holds labels, or numbers from 0; a domain that it lacks is NaN."""
    position = {label: place for place, label in enumerate(labels)}
    keys = [key[0] if isinstance(key, tuple) and len(key) == 1 else key for key in series.index]
    keys = [int(key) if isinstance(key, float) and key.is_integer() else key for key in keys]
    readings = []
    if all(str(key) in position for key in keys):
        readings.append([position[str(key)] for key in keys])
    if all(isinstance(key, int | np.integer) and 0 <= key < len(labels) for key in keys):
        readings.append(keys)
    is_clear = bool(readings) and readings[0] == readings[-1] and len(set(keys)) == len(keys)
    array = np.full(len(labels), np.nan)
    array[readings[0] if is_clear else _guessed(keys, labels, readings)] = series.to_numpy(dtype=float, na_value=np.nan)
    return array


def _guessed(keys: list[Any], labels: Sequence[str], readings: list[list[Any]]) -> list[int]:
    """With one value for each domain, another index is taken for the labels in other words, or else for their order."""
    problem = f"the index {listing(keys)} of the estimator's Series does not name the domains {listing(labels)}"
    remedy = "Index it by their labels as text, or return an array"
    in_order = list(range(len(labels)))
    is_shuffled = any(key in labels and key != label for key, label in zip(keys, labels, strict=False))
    if len(keys) != len(labels) or is_shuffled or (readings and in_order not in readings):
        raise ValueError(f"{problem}. {remedy}")
    places = _decorated([str(key) for key in keys], labels) if not readings else None
    how = "by the labels that it holds" if places else "in their order"
    warnings.warn(f"{problem}, so it is taken {how}. {remedy}", SeriesInOrder, stacklevel=2)
    return places or in_order


def _decorated(keys: list[str], labels: Sequence[str]) -> list[int] | None:
    """Each key's domain, if the keys are the labels with the same text before or after them."""
    for label in labels:
        before, found, after = keys[0].rpartition(label)
        position = {f"{before}{other}{after}": place for place, other in enumerate(labels)} if found else {}
        if position.keys() == set(keys):
            return [position[key] for key in keys]
    return None
