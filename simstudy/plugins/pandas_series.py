"""Matching the values of a pandas Series that an estimator returns to the domains."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from simstudy.base.arrays import Array
from simstudy.errors import listing


class SeriesInOrder(UserWarning):
    """A warning that a Series was not indexed by the domains' labels or numbers. The run records it as an event."""


def values_by_domain(series: Any, labels: Sequence[str]) -> Array:
    """Return the values of a pandas Series as an array in the order of the domains' `labels`.

    The index should hold the domains' labels, or their numbers from 0. A domain that it lacks gets NaN. For any other
    index, the match is guessed with a warning, or a ValueError is raised.
    """
    position_of = {label: number for number, label in enumerate(labels)}
    keys = [key[0] if isinstance(key, tuple) and len(key) == 1 else key for key in series.index]
    keys = [int(key) if isinstance(key, float) and key.is_integer() else key for key in keys]
    interpretations = []
    if all(str(key) in position_of for key in keys):
        interpretations.append([position_of[str(key)] for key in keys])
    if all(isinstance(key, int | np.integer) and 0 <= key < len(labels) for key in keys):
        interpretations.append(keys)
    is_unambiguous = bool(interpretations) and interpretations[0] == interpretations[-1] and len(set(keys)) == len(keys)
    values = series.to_numpy(dtype=float, na_value=np.nan)
    positions = interpretations[0] if is_unambiguous else _guess_positions(keys, labels, interpretations)
    array = np.full(len(labels), np.nan)
    array[positions] = values
    return array


def _guess_positions(keys: list[Any], labels: Sequence[str], interpretations: list[list[Any]]) -> list[int]:
    """Guess the domain number of each key of a Series whose index is not clear, and warn about the guess.

    The Series must have one value for each domain. Keys that are the labels with a common prefix or suffix are matched
    by label. Otherwise the values are assumed to be in the order of the domains. A ValueError is raised if the keys
    contradict that order.

    `interpretations` holds the domain numbers that the keys give when read as labels or as numbers, where that is
    possible.
    """
    problem = f"the index {listing(keys)} of the estimator's Series does not name the domains {listing(labels)}"
    remedy = "Index the Series by the domains' labels as text, or return an array"
    in_order = list(range(len(labels)))
    is_shuffled = any(key in labels and key != label for key, label in zip(keys, labels, strict=False))
    if len(keys) != len(labels) or is_shuffled or (interpretations and in_order not in interpretations):
        raise ValueError(f"{problem}. {remedy}")
    positions = _match_affixed_labels([str(key) for key in keys], labels) if not interpretations else None
    how = "by the labels contained in the index" if positions else "in the order of the domains"
    warnings.warn(f"{problem}, so its values are taken {how}. {remedy}", SeriesInOrder, stacklevel=2)
    return positions or in_order


def _match_affixed_labels(keys: list[str], labels: Sequence[str]) -> list[int] | None:
    """Return each key's domain number if the keys are the labels with a common prefix and suffix, or else None."""
    for label in labels:
        before, match, after = keys[0].rpartition(label)
        position_of = {f"{before}{name}{after}": number for number, name in enumerate(labels)} if match else {}
        if position_of.keys() == set(keys):
            return [position_of[key] for key in keys]
    return None
