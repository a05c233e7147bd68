"""Array types, read-only containers and sums by group: what every numerical layer shares."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
T = TypeVar("T")
_HOLDERS = (np.ndarray, dict, tuple)
MAD_CONSTANT = 0.6745
"""The median of |Z| for a standard normal Z, so that a median |residual| over it estimates the sd."""
_HALF_SLACK = 1e-12
"""A cumulative share of the weights within this of one half has reached it, whatever rounding says."""


def read_only(value: T) -> T:
    """Arrays, also inside dicts and tuples, as views that cannot be written to."""
    if isinstance(value, np.ndarray):
        view = value.view(np.ndarray)  # also sheds the slow memmap subclass that workers are handed
        view.setflags(write=False)
        return cast(T, view)
    if isinstance(value, dict) and type(value) is dict:
        return cast(T, {key: read_only(item) if isinstance(item, _HOLDERS) else item for key, item in value.items()})
    if isinstance(value, tuple) and type(value) is tuple and value and not isinstance(value[0], str):
        return cast(T, tuple(read_only(item) for item in value))
    return value


class ReadOnly:
    """Base of frozen dataclasses whose arrays stay read-only, also after the trip to a worker."""

    def __post_init__(self) -> None:
        for name, value in self.__dict__.items():
            if isinstance(value, _HOLDERS):
                self.__dict__[name] = read_only(value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(read_only(state))


class PackedLabels(Sequence[str]):
    """ASCII labels as one array of bytes, where a string for each would fill the memory."""

    def __init__(self, letters: Array, starts: Array) -> None:
        self._letters = letters
        self._starts = starts

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, place: Any) -> Any:
        places = range(len(self))[place]
        if isinstance(places, int):
            return self._letters[self._starts[places] : self._starts[places + 1]].tobytes().decode()
        return tuple(self[item] for item in places)

    def __iter__(self) -> Iterator[str]:
        text = self._letters.tobytes().decode()
        return (text[start:stop] for start, stop in pairwise(self._starts.tolist()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and len(self) == len(other) and all(map(operator.eq, self, other))

    def as_json(self) -> bytes | None:
        """As `json.dumps` spells a list of them; None if some letter would be escaped."""
        letters = self._letters
        if (
            not len(self)
            or ((letters < ord(" ")) | (letters > ord("~")) | (letters == ord('"')) | (letters == ord("\\"))).any()
        ):
            return None
        between = np.frombuffer(b'", "', np.uint8)
        is_letter = np.ones(len(letters) + len(between) * (len(self) - 1), dtype=bool)
        text = np.empty(len(is_letter), dtype=np.uint8)
        gaps = self._starts[1:-1] + len(between) * np.arange(len(self) - 1)
        for step, letter in enumerate(between):
            text[gaps + step], is_letter[gaps + step] = letter, False
        text[is_letter] = letters
        return b'["' + text.tobytes() + b'"]'


@dataclass(frozen=True, eq=False)
class Groups(ReadOnly):
    """Units divided into labelled groups, such as domains or strata. A group may be empty."""

    codes: Array
    """Each unit's group, numbered from 0."""
    labels: tuple[str, ...]

    @staticmethod
    def single(size: int) -> Groups:
        """One group of so many units."""
        return Groups(np.zeros(size, dtype=np.intp), ("all",))

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def sizes(self) -> Array:
        return read_only(np.bincount(self.codes, minlength=len(self)))

    @cached_property
    def bounds(self) -> Array:
        """Group g is `order[bounds[g]:bounds[g + 1]]`."""
        return read_only(np.concatenate([[0], np.cumsum(self.sizes)]))

    @cached_property
    def is_sorted(self) -> bool:
        return bool(np.all(self.codes[1:] >= self.codes[:-1]))

    @cached_property
    def order(self) -> Array:
        return read_only(np.argsort(self.codes, kind="stable"))

    @cached_property
    def firsts(self) -> Array:
        """A member of each group; of an empty group, some other unit."""
        return read_only(np.asarray(self.order[np.minimum(self.bounds[:-1], len(self.codes) - 1)]))

    @cached_property
    def _filled_starts(self) -> Array:
        return self.bounds[:-1][self.sizes > 0]

    def sum(self, values: Array) -> Array:
        """Sums of the units' values (the first axis) by group."""
        values = np.asarray(values, dtype=float)
        if values.shape[:1] != self.codes.shape:
            raise ValueError(f"expected one value for each of {len(self.codes)} units, got shape {values.shape}")
        if values.ndim == 1 and not self.is_sorted:
            return np.bincount(self.codes, values, len(self))
        sums = np.add.reduceat(values if self.is_sorted else values[self.order], self._filled_starts)
        if len(sums) == len(self):
            return sums
        padded = np.zeros((len(self), *values.shape[1:]))
        padded[self.sizes > 0] = sums
        return padded

    def spread(self, values: Array) -> Array:
        """Each unit's copy of its group's value."""
        return np.repeat(values, self.sizes, axis=0) if self.is_sorted else values[self.codes]

    def unit_labels(self) -> Array:
        """Each unit's label as an array of str; None for the code -1."""
        return np.array([*self.labels, None], dtype=object)[self.codes]

    def members(self) -> list[Array]:
        """The positions of each group's units."""
        return np.split(self.order, self.bounds[1:-1])

    def take(self, rows: Array) -> Groups:
        """The same groups, for some of the units."""
        return Groups(self.codes[rows], self.labels)

    def renumbered(self, labels: tuple[str, ...]) -> Groups:
        """The same groups, numbered by their place among these labels."""
        if labels == self.labels:
            return self
        place = {label: code for code, label in enumerate(labels)}
        return Groups(np.array([place[label] for label in self.labels])[self.codes], labels)

    def parents_in(self, other: Groups) -> Array | None:
        """For each group, the group of `other` that contains it; None if some group is split."""
        parents = np.zeros(len(self), dtype=np.intp)
        parents[self.codes] = other.codes
        return parents if np.array_equal(parents[self.codes], other.codes) else None

    def pairs(self, other: Groups) -> tuple[Array, Array, Array]:
        """For each non-empty cell of two groupings, its group in this one and in the other; and each unit's cell."""
        cells, codes = np.unique(self.codes * len(other) + other.codes, return_inverse=True)
        return *np.divmod(cells, len(other)), codes

    def cross(self, other: Groups) -> Groups:
        """The non-empty cells of two groupings."""
        firsts, seconds, codes = self.pairs(other)
        pairs = zip(firsts, seconds, strict=True)
        return Groups(codes, tuple(f"{self.labels[first]}/{other.labels[second]}" for first, second in pairs))


def ratio(numerator: Array | float, denominator: Array, otherwise: float = 0.0) -> Array:
    """The quotient where the denominator is not 0."""
    if np.count_nonzero(denominator) == np.size(denominator):
        return np.asarray(numerator / denominator)
    out = np.full(np.broadcast(numerator, denominator).shape, otherwise)
    np.divide(numerator, denominator, out=out, where=denominator != 0)
    return out


def stable_order(keys: Array) -> Array:
    """A stable argsort of whole numbers. Sorting them with their places as further digits is many times as fast."""
    keys = np.asarray(keys, dtype=np.int64)
    bits = len(keys).bit_length()
    if not len(keys) or (int(keys.max()) - int(keys.min())).bit_length() + bits > 63:
        return np.argsort(keys, kind="stable")
    packed = keys - keys.min()
    packed <<= bits
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= 2**bits - 1
    return np.asarray(packed)


def typical_positive(values: Array) -> float:
    """The median of the positive values, or 1 if there are none."""
    return float(np.median(values[values > 0])) if (values > 0).any() else 1.0


def to_polynomial(points: range) -> Array:
    """From values at these points to their polynomial's coefficients, the highest power first.

    By Lagrange's formula: a matrix that is inverted on import would depend on the number of threads.
    """
    products = [np.poly([other for other in points if other != point]) for point in points]
    columns = [product / np.polyval(product, point) for product, point in zip(products, points, strict=True)]
    return np.column_stack(columns)


def weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(weights[order])
    middle = np.searchsorted(cumulative, cumulative[-1] * (0.5 - _HALF_SLACK))
    return float(values[order[middle]])
