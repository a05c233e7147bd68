"""A sample design that the user has written as a function, in R or in Python."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.base.hashing import digest
from simstudy.config.schema import DesignConfig
from simstudy.design.samplers.base import DesignVariance, Sampler
from simstudy.design.samplers.listed import listed_selection
from simstudy.design.selection import Selection
from simstudy.errors import UnsupportedError, listing
from simstudy.population.frame import Frame
from simstudy.user_functions.base import ONLY_COLUMN, FunctionError, UserFunction

ANSWER_COLUMNS = ("row", "weight", "stratum", "cluster", "y")
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class FunctionSampler(Sampler):
    """Draws each sample by calling the user's function, and checks its answer."""

    kind = "function"
    key = "function"
    has_random_size = True

    function: UserFunction
    frame: Frame
    """The population as the function sees it. It has all the `columns`, also those that estimators may not read."""
    columns: tuple[str, ...]
    declared_variance: DesignVariance | None
    size: int | None
    """The value of `design.size`, which the function gets as its argument `size`."""
    response: str | None
    """The name of the response, if it is among the `columns` and a bootstrap's population is to replace it."""
    first_rows: Array
    """The rows of the first sample, which stand in for the unknown inclusion probabilities until the study has run."""

    @classmethod
    def variance_for(cls, config: DesignConfig) -> DesignVariance | None:
        return None if config.variance in (None, "none") else DesignVariance[str(config.variance).upper()]

    @property
    def has_variance(self) -> bool:
        return self.declared_variance is not None

    def fingerprint(self) -> str:
        columns = self.frame.named_columns(self.columns)
        # A redrawn column is left out, since its last bits may differ between libraries. The population hashes it.
        values = [columns[name] for name in self.columns if name not in self.frame.redrawn]
        levels = [self.frame.factors.get(name) for name in ("domain", *self.columns)] if self.function.script else None
        variance = self.declared_variance and self.declared_variance.name
        return digest(self.kind, self.function.definition, self.columns, variance, self.size, levels, *values)

    def inclusion_probabilities(self) -> Array:
        return np.bincount(self.first_rows, minlength=self.frame.size).astype(float)

    def with_values(self, values: Mapping[str, Array]) -> Self:
        used = {name: values[name] for name in self.columns if name in values}
        return replace(self, frame=self.frame.with_numbers(used)) if used else self

    def with_response(self, response: Array) -> Self:
        return self.with_values({self.response: response}) if self.response else self

    def for_copies(self, rows: Array) -> Self:
        return replace(self, frame=replace(self.frame, models={}).take(rows))

    def answer(self, rng: np.random.Generator) -> dict[str, Any]:
        """Call the function, and return the columns of its answer unchecked."""
        try:
            return self.function.on_population(self.frame, self.columns, rng, {"size": self.size} if self.size else {})
        except FunctionError as error:
            raise UnsupportedError(f"design.function failed: {error}") from error

    def select(self, rng: np.random.Generator) -> Selection:
        answer = self.answer(rng)
        if missing := [name for name in ("row", "weight") if name not in answer]:
            found = "one vector" if ONLY_COLUMN in answer else listing(answer, 10) or "no columns"
            raise _wrong_answer(f"must have the columns `row` and `weight`. It lacks `{missing[0]}`, and has {found}")
        rows = self._checked_rows(_numbers(answer, "row", None))
        weights = _numbers(answer, "weight", len(rows))
        _require(np.isfinite(weights) & (weights > 0), weights, "must have a positive `weight` in every row")
        if self.declared_variance in (DesignVariance.POISSON, DesignVariance.STRATIFIED):
            rule = "must have no `weight` below 1, because `design.variance` takes 1 / weight as a probability"
            _require(weights >= 1 - _ROUNDING, weights, rule)
        observed = _numbers(answer, "y", len(rows)) if "y" in answer else None
        if observed is not None:
            _require(np.isfinite(observed), observed, "must have a finite `y` in every row")
        strata = _groups(answer, "stratum", len(rows)) or Groups.single(len(rows))
        clusters = _groups(answer, "cluster", len(rows))
        return listed_selection(rows, weights, strata, clusters, self.declared_variance, observed)

    def _checked_rows(self, numbers: Array) -> Array:
        """Return the frame's position of each row that the function names."""
        first = self.function.first_row
        last = self.frame.size - 1 + first
        is_valid = (numbers >= first) & (numbers <= last) & (numbers == np.floor(numbers))
        _require(
            is_valid, numbers, f"must have in `row` the numbers of the population's rows, from {first} to {last:,}"
        )
        rows = numbers.astype(np.intp) - first
        positions = self.function.positions(self.frame)
        return rows if positions is None else np.asarray(positions[rows])


def _wrong_answer(rule: str) -> UnsupportedError:
    return UnsupportedError(f"the answer of design.function {rule}")


def _require(holds: Array, values: Array, rule: str) -> None:
    if not holds.all():
        faulty = ("a missing value" if np.isnan(value) else f"{value:.10g}" for value in np.unique(values[~holds]))
        raise _wrong_answer(f"{rule}, but it has {listing(faulty)}")


def _column(answer: Mapping[str, Any], name: str, count: int | None) -> Array:
    """Return a column of the answer with `count` values. One value stands for all the rows."""
    values = np.asarray(answer[name])
    if values.ndim > 1 or (count is not None and values.size not in (1, count)):
        raise _wrong_answer(f"must have one value of `{name}` for each row")
    return np.atleast_1d(values) if count is None else np.broadcast_to(values, count)


def _numbers(answer: Mapping[str, Any], name: str, count: int | None) -> Array:
    values = _column(answer, name, count)
    if values.size and values.dtype.kind not in "iuf":
        raise _wrong_answer(f"must have numbers in `{name}`, and not text or true and false")
    return values.astype(float)


def _groups(answer: Mapping[str, Any], name: str, count: int) -> Groups | None:
    """Group the drawn rows by the answer's column `name`, or return None if it has no such column."""
    if name not in answer or not count:
        return None
    values = _column(answer, name, count)
    if any(value is None or value != value for value in values.tolist()):
        raise _wrong_answer(f"must have a `{name}` in every row, but some are missing")
    labels, codes = np.unique(values.astype(str) if values.dtype == object else values, return_inverse=True)
    return Groups(
        codes, tuple(f"{label:.17g}" if isinstance(label, float) else str(label) for label in labels.tolist())
    )
