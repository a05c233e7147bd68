"""Array types, read-only containers and sums by group, which all the numerical code shares."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A NumPy array of any shape and element type, for use in type annotations.

The arrays that an estimator receives are read-only, so copy one before changing it.

Example:
    Annotate a function of arrays.

        >>> import numpy as np
        >>> import simstudy
        >>> def shares(totals: simstudy.Array) -> simstudy.Array:
        ...     return totals / totals.sum()
        >>> shares(np.array([1.0, 3.0])).tolist()
        [0.25, 0.75]
"""
T = TypeVar("T")
_ARRAY_CONTAINERS = (np.ndarray, dict, tuple)
MAD_CONSTANT = 0.6745
"""The median of |Z| for a standard normal Z.

The median absolute residual, divided by this constant, estimates the standard deviation.
"""
_MEDIAN_TOLERANCE = 1e-12
"""The rounding error that `weighted_median` allows when it tests whether a cumulative weight share has reached 0.5."""


def read_only(value: T) -> T:
    """Return the value with its arrays replaced by read-only views, including arrays inside dicts and tuples."""
    if isinstance(value, np.ndarray):
        view = value.view(np.ndarray)  # also sheds the slow memmap subclass that workers are handed
        view.setflags(write=False)
        return cast(T, view)
    if isinstance(value, dict) and type(value) is dict:
        return cast(
            T, {key: read_only(item) if isinstance(item, _ARRAY_CONTAINERS) else item for key, item in value.items()}
        )
    if isinstance(value, tuple) and type(value) is tuple and value and not isinstance(value[0], str):
        return cast(T, tuple(read_only(item) for item in value))
    return value


class ReadOnly:
    """A base class for frozen dataclasses that keeps their arrays read-only, also after they are sent to a worker."""

    def __post_init__(self) -> None:
        for name, value in self.__dict__.items():
            if isinstance(value, _ARRAY_CONTAINERS):
                self.__dict__[name] = read_only(value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(read_only(state))


class PackedLabels(Sequence[str]):
    """A sequence of ASCII labels that is stored as one array of bytes.

    Millions of ids would fill the memory as separate Python strings. Label i is `characters[starts[i]:starts[i + 1]]`.
    """

    def __init__(self, characters: Array, starts: Array) -> None:
        self._characters = characters
        self._starts = starts

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, index: Any) -> Any:
        positions = range(len(self))[index]
        if isinstance(positions, int):
            return self._characters[self._starts[positions] : self._starts[positions + 1]].tobytes().decode()
        return tuple(self[position] for position in positions)

    def __iter__(self) -> Iterator[str]:
        text = self._characters.tobytes().decode()
        return (text[start:stop] for start, stop in pairwise(self._starts.tolist()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and len(self) == len(other) and all(map(operator.eq, self, other))

    def as_json(self) -> bytes | None:
        """Return the bytes that `json.dumps` gives for a list of the labels, without making a string for each.

        The result is None if there are no labels, or if JSON would have to escape a character.
        """
        characters = self._characters
        needs_escape = (
            (characters < ord(" ")) | (characters > ord("~")) | (characters == ord('"')) | (characters == ord("\\"))
        )
        if not len(self) or needs_escape.any():
            return None
        separator = np.frombuffer(b'", "', np.uint8)
        is_label_byte = np.ones(len(characters) + len(separator) * (len(self) - 1), dtype=bool)
        text = np.empty(len(is_label_byte), dtype=np.uint8)
        separator_starts = self._starts[1:-1] + len(separator) * np.arange(len(self) - 1)
        for offset, byte in enumerate(separator):
            text[separator_starts + offset], is_label_byte[separator_starts + offset] = byte, False
        text[is_label_byte] = characters
        return b'["' + text.tobytes() + b'"]'


@dataclass(frozen=True, eq=False)
class Groups(ReadOnly):
    """A division of units into labelled groups, such as domains or strata.

    A group may be empty. `len(groups)` is the number of groups.

    Args:
        codes: The number of each unit's group, counted from 0.
        labels: The name of each group, in the order of those numbers.

    Example:
        Compute group means for three units in two groups.

            >>> import numpy as np
            >>> import simstudy
            >>> groups = simstudy.Groups(np.array([0, 1, 0]), ("north", "south"))
            >>> means = groups.sum(np.array([1.0, 2.0, 4.0])) / groups.sizes
            >>> means.tolist()
            [2.5, 2.0]
            >>> groups.spread(means).tolist()  # each unit gets the mean of its group
            [2.5, 2.0, 2.5]
    """

    codes: Array
    """The number of each unit's group, counted from 0. The shape is (units,)."""
    labels: tuple[str, ...]
    """The name of each group, in the order of the group numbers."""

    @staticmethod
    def single(size: int) -> Groups:
        """Put all units into one group.

        Args:
            size: The number of units.

        Returns:
            A grouping whose only group is labelled "all".
        """
        return Groups(np.zeros(size, dtype=np.intp), ("all",))

    @staticmethod
    def of_numbers(values: Array) -> Groups:
        """Group the units by the distinct values of a numeric column.

        Args:
            values: One number for each unit.

        Returns:
            A grouping whose labels are those numbers, in rising order.
        """
        distinct, codes = np.unique(values, return_inverse=True)
        return Groups(codes, tuple(f"{value:.15g}" for value in distinct))

    def __len__(self) -> int:
        return len(self.labels)

    def without_empty(self) -> Groups:
        """Return the same grouping without the groups that have no units."""
        used, codes = np.unique(self.codes, return_inverse=True)
        return Groups(codes, tuple(self.labels[code] for code in used))

    @cached_property
    def sizes(self) -> Array:
        """The number of units in each group."""
        return read_only(np.bincount(self.codes, minlength=len(self)))

    @cached_property
    def bounds(self) -> Array:
        """The position in `order` at which each group starts, followed by the number of units.

        The units of group g are `order[bounds[g]:bounds[g + 1]]`.
        """
        return read_only(np.concatenate([[0], np.cumsum(self.sizes)]))

    @cached_property
    def is_sorted(self) -> bool:
        """Whether the units are already in the order of their group numbers."""
        return bool(np.all(self.codes[1:] >= self.codes[:-1]))

    @cached_property
    def order(self) -> Array:
        """The positions of the units, sorted by group. Within a group the units keep their order."""
        return read_only(np.argsort(self.codes, kind="stable"))

    @cached_property
    def firsts(self) -> Array:
        """The position of the first unit of each group. For an empty group, it is that of a unit in another group."""
        return read_only(np.asarray(self.order[np.minimum(self.bounds[:-1], len(self.codes) - 1)]))

    @cached_property
    def _non_empty_starts(self) -> Array:
        """The position in `order` at which each non-empty group starts."""
        return self.bounds[:-1][self.sizes > 0]

    def sum(self, values: Array) -> Array:
        """Sum the units' values within each group.

        Args:
            values: An array of shape (units,) or (units, ...).

        Returns:
            The sums, of shape (groups,) or (groups, ...). An empty group has the sum 0.

        Raises:
            ValueError: If the first axis of `values` does not have one entry for each unit.
        """
        values = np.asarray(values, dtype=float)
        if values.shape[:1] != self.codes.shape:
            raise ValueError(f"expected one value for each of {len(self.codes)} units, got shape {values.shape}")
        if values.ndim == 1 and not self.is_sorted:
            return np.bincount(self.codes, values, len(self))
        sums = np.add.reduceat(values if self.is_sorted else values[self.order], self._non_empty_starts)
        if len(sums) == len(self):
            return sums
        padded = np.zeros((len(self), *values.shape[1:]))
        padded[self.sizes > 0] = sums
        return padded

    def spread(self, values: Array) -> Array:
        """Give each unit the value of its group.

        Args:
            values: An array of shape (groups,) or (groups, ...).

        Returns:
            An array of shape (units,) or (units, ...).
        """
        return np.repeat(values, self.sizes, axis=0) if self.is_sorted else values[self.codes]

    def unit_labels(self) -> Array:
        """Return the label of each unit's group, as an array of str. A unit with the code -1 (missing) gets None."""
        return np.array([*self.labels, None], dtype=object)[self.codes]

    def members(self) -> list[Array]:
        """Return one array for each group, with the positions of that group's units."""
        return np.split(self.order, self.bounds[1:-1])

    def take(self, rows: Array) -> Groups:
        """Return the grouping of some of the units.

        Args:
            rows: The positions of the units to keep, or a Boolean mask.

        Returns:
            A grouping with all the present labels, so some of its groups may be empty.
        """
        return Groups(self.codes[rows], self.labels)

    def renumbered(self, labels: tuple[str, ...]) -> Groups:
        """Return the same grouping with other group numbers.

        Args:
            labels: The labels in their new order. They must contain all the present labels, and may contain others.

        Returns:
            A grouping in which each group's number is its position in `labels`.
        """
        if labels == self.labels:
            return self
        new_code = {label: code for code, label in enumerate(labels)}
        return Groups(np.array([new_code[label] for label in self.labels])[self.codes], labels)

    def parents_in(self, other: Groups) -> Array | None:
        """Find, for each group, the group of another grouping that contains it.

        Args:
            other: Another grouping of the same units.

        Returns:
            For each group, a group number of `other`. The result is None if the groups are not nested in those of
                `other`.
        """
        parents = np.zeros(len(self), dtype=np.intp)
        parents[self.codes] = other.codes
        return parents if np.array_equal(parents[self.codes], other.codes) else None

    def pairs(self, other: Groups) -> tuple[Array, Array, Array]:
        """Find the non-empty cells of the cross-classification with another grouping.

        Args:
            other: Another grouping of the same units.

        Returns:
            Three arrays: each cell's group number in this grouping, each cell's group number in `other`, and each
                unit's cell number.
        """
        cells, codes = np.unique(self.codes * len(other) + other.codes, return_inverse=True)
        return *np.divmod(cells, len(other)), codes

    def cross(self, other: Groups) -> Groups:
        """Return the cross-classification with another grouping.

        Args:
            other: Another grouping of the same units.

        Returns:
            A grouping in which each non-empty cell is a group, with a label such as "north/small".
        """
        first_codes, second_codes, codes = self.pairs(other)
        pairs = zip(first_codes, second_codes, strict=True)
        return Groups(codes, tuple(f"{self.labels[first]}/{other.labels[second]}" for first, second in pairs))


def take_columns(columns: Mapping[str, Array | Groups], rows: Array) -> dict[str, Array | Groups]:
    """Return the given rows of each column, whether it holds numbers or codes."""
    return {name: values.take(rows) for name, values in columns.items()}


def ratio(numerator: Array | float, denominator: Array, otherwise: float = 0.0) -> Array:
    """Return `numerator / denominator`, with the value `otherwise` wherever the denominator is 0."""
    if np.count_nonzero(denominator) == np.size(denominator):
        return np.asarray(numerator / denominator)
    out = np.full(np.broadcast(numerator, denominator).shape, otherwise)
    np.divide(numerator, denominator, out=out, where=denominator != 0)
    return out


def stable_order(keys: Array) -> Array:
    """Return the positions that sort these integers, with ties in their original order (a stable argsort).

    Each key is packed into one integer with its position as the lowest bits. Sorting those is many times as fast as
    NumPy's stable argsort.
    """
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


def median_of_positives(values: Array) -> float:
    """Return the median of the positive values, or 1 if there are none."""
    return float(np.median(values[values > 0])) if (values > 0).any() else 1.0


def interpolation_matrix(points: range) -> Array:
    """Return the matrix that turns values at `points` into the coefficients of the polynomial through them.

    The rows are the coefficients, with the highest power first, and the columns are the points. Lagrange's formula is
    used, because a matrix that is inverted on import would depend on the number of threads.
    """
    products = [np.poly([other for other in points if other != point]) for point in points]
    columns = [product / np.polyval(product, point) for product, point in zip(products, points, strict=True)]
    return np.column_stack(columns)


def weighted_median(values: Array, weights: Array) -> float:
    """Return the smallest value at which the cumulative weight reaches half of the total weight."""
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(weights[order])
    middle = np.searchsorted(cumulative, cumulative[-1] * (0.5 - _MEDIAN_TOLERANCE))
    return float(values[order[middle]])
