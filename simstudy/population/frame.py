"""The register as an estimator sees it: plain arrays, and no response."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast

import numpy as np

from simstudy.base.arrays import Array, Groups, ReadOnly, read_only
from simstudy.config.fields import as_list
from simstudy.errors import ConfigError, suggestion
from simstudy.formulas.model_matrix import ModelMatrix

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")


class ResponseComponent(UserWarning):
    """An estimator read a column that the response is made of. The runner records it as an event."""


@dataclass(frozen=True, eq=False)
class Frame(ReadOnly):
    """The register without its response. Units are sorted by domain."""

    domains: Groups
    areas: Groups
    """The level at which estimates are published: the domains, unless the config has `aggregate_to`."""
    weights: Array | None
    """Population weights for indicators."""
    numbers: dict[str, Array]
    codes: dict[str, Groups]
    models: dict[str, ModelMatrix]
    """Each model's matrix, under its formula and under its name."""
    components: frozenset[str] = frozenset()
    """The columns that the response is made of. Reading one is an event."""
    _memo: dict[Hashable, Any] = field(default_factory=dict, repr=False)
    breakdowns: dict[str, Groups] = field(default_factory=dict)
    """The cells in which a table has figures, beside the areas."""
    breakdown: str | None = None
    """The one of those that takes the place of the areas here."""

    has_units: ClassVar[bool] = True
    """Whether each row is one unit."""

    @property
    def size(self) -> int:
        return len(self.domains.codes)

    @property
    def row_counts(self) -> Array:
        """How many units each row stands for."""
        return np.ones(self.size)

    @property
    def counts(self) -> Array | None:
        """As `row_counts`, but None if each row is one unit."""
        return None

    @property
    def indicator_weights(self) -> Array | None:
        """How much each row counts in an indicator; None if they all count once."""
        return self.weights

    @property
    def domain_sizes(self) -> Array:
        """N: each domain's number of units."""
        return self.domains.sizes

    @property
    def area_sizes(self) -> Array:
        return self.areas.sizes

    @property
    def area_masses(self) -> Array:
        """What each area's mean is a mean over: its number of units, or the sum of their population weights."""
        return self.area_sizes.astype(float) if self.weights is None else self.areas.sum(self.weights)

    @property
    def domain(self) -> Array:
        """Each unit's domain, numbered from 0 in the order of `domains.labels`."""
        return self.domains.codes

    @property
    def area_of_domain(self) -> Array | None:
        """None if some domain lies in more than one area."""
        return self.cached(("area of domain", self.breakdown), lambda: self.domains.parents_in(self.areas))

    @property
    def totals_suffice(self) -> bool:
        """Whether the areas' totals and means follow from the domains' totals."""
        return self.weights is None and self.area_of_domain is not None

    def area_sum(self, by_domain: Array) -> Array:
        """From sums by domain to sums by area."""
        if self.areas is self.domains:
            return by_domain
        assert self.area_of_domain is not None, "refused before the run"
        return Groups(self.area_of_domain, self.areas.labels).sum(by_domain)

    def column(self, name: str) -> Array:
        """A column as floats, or as an array of str if it holds codes."""
        self._note_use(name)
        if name in self.numbers:
            return self.numbers[name]
        return read_only(self._codes(name).unit_labels())

    def groups(self, columns: Sequence[str]) -> Groups:
        """The non-empty cells of these columns; with no column, one cell of all units."""
        key = (columns,) if isinstance(columns, str) else tuple(columns)
        for name in key:
            self._note_use(name)
        if not key:
            return self.cached("one cell", lambda: Groups.single(self.size))
        return self.cached(("groups", key), lambda: reduce(Groups.cross, map(self._codes, key)))

    @property
    def column_names(self) -> list[str]:
        """The columns that an estimator can read without an event."""
        return [name for name in {**self.numbers, **self.codes} if name not in self.components]

    def named_columns(self, names: Sequence[str]) -> dict[str, Array | Groups]:
        """These columns as numbers, or else as codes; and the domains as `domain`."""
        if "domain" in names and not np.array_equal(self.groups(["domain"]).codes, self.domain):
            raise ConfigError("your column 'domain' is not the study's domain. Copy it to another name in `derive`.")
        is_number = {name: name in self.numbers and self.codes.get(name) is not self.domains for name in names}
        columns = {name: self.column(name) if is_number[name] else self.groups([name]) for name in names}
        return {**columns, "domain": self.domains}

    def to_pandas(self, columns: Sequence[str] | None = None) -> "pd.DataFrame":
        """A row for each unit, with these columns and `domain`. Codes are categories.

        Args:
            columns: By default all that an estimator can read.
        """
        from simstudy.base.data_frames import data_frame

        names = [name for name in self.column_names if name != "domain"] if columns is None else as_list(columns)
        return data_frame(self.named_columns(names))

    def levels(self, columns: Sequence[str]) -> tuple[Groups, Groups]:
        """Of the domains and these cells, the finer; and which of the coarser each of those lies in."""

        def find() -> tuple[Groups, Groups]:
            cells = self.groups(columns)
            inner, outer = (cells, self.domains) if self.domains.parents_in(cells) is None else (self.domains, cells)
            return inner, Groups(outer.codes[inner.firsts], outer.labels)

        return self.cached(("levels", tuple(columns)), find)

    def by(self, breakdown: str) -> "Frame":
        """The same register and cache, with these cells as its areas."""
        view = object.__new__(type(self))
        view.__dict__.update(self.__dict__, areas=self.breakdowns[breakdown], breakdown=breakdown)
        return view

    @property
    def views(self) -> list["Frame"]:
        """This one, and one for each breakdown. The columns of a table's figures are their areas, in this order."""
        return [self, *map(self.by, self.breakdowns)] if self.breakdown is None else [self]

    def with_empty_domains(self, labels: tuple[str, ...]) -> "Frame":
        """With more domains, which only a sample has."""
        domains = Groups(self.domain, self.domains.labels + labels)
        padded = {
            model: replace(model, domain_sums=np.pad(model.domain_sums, ((0, len(labels)), (0, 0))))
            for model in set(self.models.values())
        }
        codes = {name: domains if groups is self.domains else groups for name, groups in self.codes.items()}
        models = {name: padded[model] for name, model in self.models.items()}
        return replace(self, domains=domains, areas=domains, codes=codes, models=models, _memo={})

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute once for many samples. It is kept for good, so the key must not depend on the sample."""
        if key not in self._memo:
            self._memo[key] = read_only(compute())
        return cast(T, self._memo[key])

    def take(self, rows: Array) -> "Frame":
        """A register of these units, which must be in order and may repeat."""
        domains = self.domains.take(rows)
        taken = {}
        for model in set(self.models.values()):
            values = model.values.T.take(rows, axis=1).T
            taken[model] = ModelMatrix(values, model.names, domains.sum(values), model.factors)
        return Frame(
            domains,
            domains if self.areas is self.domains else self.areas.take(rows),
            None if self.weights is None else self.weights[rows],
            {name: values[rows] for name, values in self.numbers.items()},
            {name: groups.take(rows) for name, groups in self.codes.items()},
            {name: taken[model] for name, model in self.models.items()},
            self.components,
            breakdowns={name: cells.take(rows) for name, cells in self.breakdowns.items()},
        )

    def model(self, formula: str) -> ModelMatrix:
        if formula not in self.models:
            raise ConfigError(f"the model '{formula}' was not built. Pass it as an option of type simstudy.Formula.")
        return self.models[formula]

    def matrix(self, formula: str) -> Array:
        return self.model(formula).values

    def named(self, formula: str, coefficients: Array, symbol: str = "beta") -> dict[str, float]:
        """Coefficients as parameters: beta[column]."""
        pairs = zip(self.model(formula).names, coefficients.tolist(), strict=True)
        return {f"{symbol}[{name}]": value for name, value in pairs}

    def domain_sum(self, values: Array) -> Array:
        """Each domain's sum over its units."""
        return self.sum_by(self.domains, values)

    def sum_by(self, groups: Groups, values: Array) -> Array:
        """Each group's sum over its units."""
        return groups.sum(values)

    def linear_predictor(self, formula: str, coefficients: Array) -> Array:
        """x'b for every unit. `coefficients` is one vector, or one row for each domain."""
        x = self.matrix(formula)
        if coefficients.ndim == 1:
            return np.asarray(x @ coefficients)
        out = np.empty(self.size)
        bounds = self.domains.bounds.tolist()
        for row, start, stop in zip(coefficients, bounds, bounds[1:], strict=False):
            np.matmul(x[start:stop], row, out=out[start:stop])
        return out

    def _note_use(self, name: str) -> None:
        if name in self.components:
            message = f"the response is made of '{name}', so an estimator that reads it may look better than it is"
            warnings.warn(message, ResponseComponent, stacklevel=3)

    def _codes(self, name: str) -> Groups:
        if name in self.codes:
            return self.codes[name]
        if name in self.numbers:
            values, codes = np.unique(self.numbers[name], return_inverse=True)
            return Groups(codes, tuple(f"{value:.15g}" for value in values))
        hint = suggestion(name, [*self.numbers, *self.codes])
        raise ConfigError(
            f"there is no column '{name}' that estimators can read: they never see the response or what it "
            f"gives. {hint}"
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class FrameOfMeans(Frame):
    """A register whose rows each hold the means of several units."""

    units: Array
    """How many units each row stands for."""

    has_units: ClassVar[bool] = False

    @property
    def row_counts(self) -> Array:
        return self.units

    @property
    def counts(self) -> Array:
        return self.units

    @property
    def indicator_weights(self) -> Array:
        return self.units

    @property
    def domain_sizes(self) -> Array:
        return _whole_if_so(self.domains.sum(self.units))

    @property
    def area_sizes(self) -> Array:
        return _whole_if_so(self.areas.sum(self.units))

    def sum_by(self, groups: Groups, values: Array) -> Array:
        return groups.sum((np.transpose(values) * self.units).T)


def _whole_if_so(sizes: Array) -> Array:
    """Projections and sums of weights need not be whole."""
    return sizes if (sizes % 1).any() else sizes.astype(np.int64)
