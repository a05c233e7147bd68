"""The register as an estimator sees it: plain arrays for all units of the population, without the response."""

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast

import numpy as np

from simstudy.base.arrays import Array, Groups, ReadOnly, read_only
from simstudy.base.levels import Levels
from simstudy.config.fields import as_list
from simstudy.errors import ConfigError, suggestion
from simstudy.formulas.model_matrix import ModelMatrix

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")


class ResponseComponent(UserWarning):
    """A warning that an estimator read a column from which the response is derived. The run records it as an event."""


@dataclass(frozen=True, eq=False)
class Frame(ReadOnly):
    """The register without its response: the domains, columns and model matrices of all units in the population.

    simstudy creates the frame, and an estimator gets it as `sample.frame`. The units are sorted by domain, and every
    array is read-only. The methods that most estimators need are `column`, `matrix`, `groups`, `domain_sum` and
    `to_pandas`.

    Attributes:
        size: The number of rows, which is the number of units unless the auxiliary data are aggregated.
        domain: Each unit's domain, as a number from 0.
        domains: The units grouped by domain, as `Groups`.
        domain_sizes: The number of units in each domain.
        areas: The units grouped by the areas for which estimates are published.
        weights: Each unit's weight in the indicators (`population.weights`), or None.
        column_names: The names of the columns that an estimator may read.

    Example:
        Print what an estimator can read of the register, and compute totals from it.

            >>> import pandas as pd
            >>> import simstudy
            >>> @simstudy.estimator("twice_x")
            ... def twice_x(sample, *, auxiliary: simstudy.Column):
            ...     frame = sample.frame
            ...     print(frame.domains.labels, frame.domain_sizes.tolist(), frame.column(auxiliary).tolist())
            ...     return 2 * frame.domain_sum(frame.column(auxiliary))
            >>> register = pd.DataFrame({"id": range(6), "region": list("AAABBB"), "x": range(1, 7)})
            >>> survey = pd.DataFrame({"id": [0, 1, 3, 4], "region": list("AABB"), "y": [2, 4, 8, 10], "weight": 1.5})
            >>> config = {
            ...     "population": {"file": register, "id": "id", "domain": "region", "response": "y"},
            ...     "sample": {"file": survey, "weights": "weight"},
            ...     "estimators": [{"method": "twice_x", "auxiliary": "x"}],
            ... }
            >>> results = simstudy.estimate(config, jobs=1)
            ('A', 'B') [3, 3] [1.0, 2.0, 3.0, 4.0, 5.0, 6.0]
            >>> results.estimates["estimate"].tolist()
            [12.0, 30.0]
    """

    domains: Groups
    """The domain of each unit."""
    areas: Groups
    """The groups for which estimates are published. They are the domains, unless the config has `aggregate_to`."""
    weights: Array | None
    """Each unit's weight in the indicators (`population.weights`), or None. These are not design weights."""
    numbers: dict[str, Array]
    """The numeric columns by name, each with one value per unit."""
    codes: dict[str, Groups]
    """The categorical columns by name, each as a grouping of the units."""
    models: dict[str, ModelMatrix]
    """The model matrices. Each is stored under its formula, and also under its name if the config gives it one."""
    components: frozenset[str] = frozenset()
    """The names of the columns from which the response is derived. Reading one of them is recorded as an event."""
    _memo: dict[Hashable, Any] = field(default_factory=dict, repr=False)
    breakdowns: dict[str, Groups] = field(default_factory=dict)
    """The further groupings of the units for which estimates are published besides the areas, by name.

    A breakdown by a column that only a real sample has gives the labels of its cells, and no unit's code.
    """
    breakdown: str | None = None
    """The name of the breakdown whose cells serve as `areas`, in a frame returned by `by`. Otherwise it is None."""
    factors: dict[str, Levels] = field(default_factory=dict)
    """The levels of the columns that R gets as factors although they read as numbers, or in the file's own order."""
    sample_only: dict[str, tuple[str, ...] | None] = field(default_factory=dict)
    """The columns that only the survey measures, each with its labels, or with None if it holds numbers."""
    redrawn: frozenset[str] = frozenset()
    """The names of the columns that are drawn again in each replicate."""
    breakdown_columns: dict[str, dict[str, Groups]] = field(default_factory=dict)
    """For each breakdown and each of its columns, the column's category in every cell of the breakdown."""

    has_units: ClassVar[bool] = True
    """Whether each row is one unit. It is False for aggregated auxiliary data, where a row holds means."""

    @property
    def size(self) -> int:
        """The number of rows, which is the number of units unless the rows are aggregated."""
        return len(self.domains.codes)

    @property
    def knows_areas(self) -> bool:
        """Whether each unit's area is known. It is not in the view of a breakdown by a column of the sample alone."""
        return len(self.areas.codes) == self.size

    @property
    def row_counts(self) -> Array:
        """The number of units that each row represents: 1, unless the rows are aggregated."""
        return np.ones(self.size)

    @property
    def counts(self) -> Array | None:
        """The number of units that each aggregated row represents, or None if each row is one unit."""
        return None

    @property
    def indicator_weights(self) -> Array | None:
        """The weight of each row in an indicator such as a mean, or None if every row counts once."""
        return self.weights

    @property
    def domain_sizes(self) -> Array:
        """The number of population units in each domain, N."""
        return self.domains.sizes

    @property
    def area_sizes(self) -> Array:
        """The number of population units in each area, or NaN if that is unknown."""
        return self.areas.sizes if self.knows_areas else np.full(len(self.areas), np.nan)

    @property
    def area_masses(self) -> Array:
        """The denominator of each area's mean: its number of units, or the sum of their population weights."""
        if self.weights is None or not self.knows_areas:
            return self.area_sizes.astype(float)
        return self.areas.sum(self.weights)

    @property
    def domain(self) -> Array:
        """Each unit's domain, as a number from 0 in the order of `domains.labels`."""
        return self.domains.codes

    @property
    def domain_levels(self) -> Levels | None:
        """The order that the population's file gives the domains, or None if it is that of `domains.labels`."""
        return self.factors.get("domain")

    @property
    def area_of_domain(self) -> Array | None:
        """For each domain, the number of the area that contains it; None if some domain spans several areas."""
        if not self.knows_areas:
            return None
        return self.cached(("area of domain", self.breakdown), lambda: self.domains.parents_in(self.areas))

    @property
    def totals_suffice(self) -> bool:
        """Whether the totals and means of the areas can be computed from the totals of the domains alone."""
        return self.weights is None and self.area_of_domain is not None

    def area_sum(self, by_domain: Array) -> Array:
        """Add up values by domain into one sum for each area. Every domain must lie within one area.

        Args:
            by_domain: One value for each domain.

        Returns:
            One sum for each area, in the order of `areas.labels`.
        """
        if self.areas is self.domains:
            return by_domain
        assert self.area_of_domain is not None, "refused before the run"
        return Groups(self.area_of_domain, self.areas.labels).sum(by_domain)

    def column(self, name: str) -> Array:
        """Return a column of the register.

        Args:
            name: The column's name, usually from an option of type `Column`.

        Returns:
            One value for each unit: floats if the column is numeric, and strings if it holds codes.

        Raises:
            ConfigError: If there is no such column that estimators may read.
        """
        self._warn_if_component(name)
        if name in self.numbers:
            return self.numbers[name]
        return read_only(self._codes(name).unit_labels())

    def groups(self, columns: Sequence[str]) -> Groups:
        """Group the units by the combinations of values that occur in some columns.

        Args:
            columns: The names of the columns, usually from an option of type `Columns`.

        Returns:
            One group for each combination, with a label such as "north/small". With no columns, there is one group.

        Raises:
            ConfigError: If one of the columns is not among those that estimators may read.
        """
        key = (columns,) if isinstance(columns, str) else tuple(columns)
        for name in key:
            self._warn_if_component(name)
        if not key:
            return self.cached("one cell", lambda: Groups.single(self.size))
        return self.cached(("groups", key), lambda: reduce(Groups.cross, map(self._codes, key)))

    @property
    def column_names(self) -> list[str]:
        """The names of the columns that an estimator may read freely, which leaves out the response's `components`."""
        return [name for name in {**self.numbers, **self.codes} if name not in self.components]

    def named_columns(self, names: Sequence[str]) -> dict[str, Array | Groups]:
        """Return several columns of the register by name, together with the domains.

        Args:
            names: The names of the columns.

        Returns:
            Each column as an array if it is numeric, and as `Groups` otherwise, plus the entry `domain`. A column of
                `population.sample_only` has only missing values.

        Raises:
            ConfigError: If a column cannot be read, or is called `domain` without being the study's domain.
        """
        if "domain" in names and not np.array_equal(self.groups(["domain"]).codes, self.domain):
            raise ConfigError("your column 'domain' is not the study's domain. Copy it to another name in `derive`.")
        return {name: self._named_column(name) for name in names} | {"domain": self.domains}

    def _named_column(self, name: str) -> Array | Groups:
        if name in self.sample_only:
            labels = self.sample_only[name]
            return np.full(self.size, np.nan) if labels is None else Groups(np.full(self.size, -1), labels)
        is_number = name in self.numbers and self.codes.get(name) is not self.domains
        return self.column(name) if is_number else self.groups([name])

    def to_pandas(self, columns: Sequence[str] | None = None) -> "pd.DataFrame":
        """Return the register as a DataFrame, with one row for each unit.

        Args:
            columns: The columns to include. The default is all that an estimator may read.

        Returns:
            The given columns and `domain`. Codes become categories.

        Raises:
            ConfigError: If a column cannot be read, or is called `domain` without being the study's domain.
        """
        from simstudy.base.data_frames import data_frame

        names = [name for name in self.column_names if name != "domain"] if columns is None else as_list(columns)
        return data_frame(self.named_columns(names))

    def levels(self, columns: Sequence[str]) -> tuple[Groups, Groups]:
        """Return the two nested levels that are formed by the domains and by the groups that some columns define.

        Args:
            columns: The names of the columns. Their groups must lie within the domains, or contain whole domains.

        Returns:
            Two groupings. The first groups the units by the finer of the two levels. The second has one entry for each
                of those finer groups, and gives the coarser group that contains it.
        """

        def find() -> tuple[Groups, Groups]:
            cells = self.groups(columns)
            inner, outer = (cells, self.domains) if self.domains.parents_in(cells) is None else (self.domains, cells)
            return inner, Groups(outer.codes[inner.firsts], outer.labels)

        return self.cached(("levels", tuple(columns)), find)

    def by(self, breakdown: str) -> "Frame":
        """Return a view of this frame whose `areas` are the cells of a breakdown.

        Args:
            breakdown: The name of one of `breakdowns`.

        Returns:
            A frame that shares its data and its cache with this one.
        """
        view = object.__new__(type(self))
        view.__dict__.update(self.__dict__, areas=self.breakdowns[breakdown], breakdown=breakdown)
        return view

    @property
    def views(self) -> list["Frame"]:
        """This frame, followed by a view of it for each breakdown (see `by`).

        An array of estimates has one column for each area of each view, in this order. A frame that is already the view
        of a breakdown lists only itself.
        """
        return [self, *map(self.by, self.breakdowns)] if self.breakdown is None else [self]

    def with_empty_domains(self, labels: tuple[str, ...]) -> "Frame":
        """Add domains that have no population units, because they occur only in a sample.

        Args:
            labels: The labels of the extra domains.

        Returns:
            A copy of the frame, in which the extra domains come last and the areas are the domains.
        """
        domains = Groups(self.domain, self.domains.labels + labels)
        padded = {
            model: replace(model, domain_sums=np.pad(model.domain_sums, ((0, len(labels)), (0, 0))))
            for model in set(self.models.values())
        }
        codes = {name: domains if groups is self.domains else groups for name, groups in self.codes.items()}
        models = {name: padded[model] for name, model in self.models.items()}
        return replace(self, domains=domains, areas=domains, codes=codes, models=models, _memo={})

    def with_numbers(self, columns: Mapping[str, Array]) -> "Frame":
        """Return a copy of the frame in which some numeric columns are added or replaced.

        Args:
            columns: The values of each column, by its name. The model matrices are not built again.

        Returns:
            A frame with an empty cache.
        """
        codes = {name: groups for name, groups in self.codes.items() if name not in columns}
        return replace(self, numbers={**self.numbers, **columns}, codes=codes, _memo={})

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute a result once for this frame, and share it among all samples and estimators.

        Args:
            key: A value that identifies the result. The result is never discarded, so the key must not depend on the
                sample.
            compute: A function without arguments that computes the result.

        Returns:
            The result of `compute()`. An array is made read-only.
        """
        if key not in self._memo:
            self._memo[key] = read_only(compute())
        return cast(T, self._memo[key])

    def take(self, rows: Array) -> "Frame":
        """Return a new frame that has some of this frame's units.

        Args:
            rows: The positions of the units. They must be in ascending order, and may repeat.

        Returns:
            A frame with one row for each position, and with the same domains, columns and models.
        """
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
            factors=self.factors,
            sample_only=self.sample_only,
            breakdown_columns=self.breakdown_columns,
        )

    def model(self, formula: str) -> ModelMatrix:
        """Return a model matrix together with its column names and its sums by domain.

        Args:
            formula: The value of an option of type `Formula`: a formula, or the name of a model.

        Returns:
            An object with the matrix as `values`, the column names as `names`, and the sums as `domain_sums`.

        Raises:
            ConfigError: If the model was not built before the run.
        """
        if formula not in self.models:
            raise ConfigError(f"the model '{formula}' was not built. Pass it as an option of type simstudy.Formula.")
        return self.models[formula]

    def matrix(self, formula: str) -> Array:
        """Return a model matrix for all the units.

        Args:
            formula: The value of an option of type `Formula`: a formula, or the name of a model.

        Returns:
            An array of shape (units, coefficients).

        Raises:
            ConfigError: If the model was not built before the run.
        """
        return self.model(formula).values

    def named(self, formula: str, coefficients: Array, symbol: str = "beta") -> dict[str, float]:
        """Label a model's coefficients by their columns, for use as `Estimate.parameters`.

        Args:
            formula: The value of an option of type `Formula`: a formula, or the name of a model.
            coefficients: One value for each column of the model matrix.
            symbol: The name that each label starts with.

        Returns:
            The coefficients by label, as in `{"beta[x]": 1.2}`.
        """
        pairs = zip(self.model(formula).names, coefficients.tolist(), strict=True)
        return {f"{symbol}[{name}]": value for name, value in pairs}

    def domain_sum(self, values: Array) -> Array:
        """Sum values over the units of each domain. An aggregated row counts once for each unit that it represents.

        Args:
            values: An array of shape (rows,) or (rows, ...).

        Returns:
            The sums, of shape (domains,) or (domains, ...).
        """
        return self.sum_by(self.domains, values)

    def sum_by(self, groups: Groups, values: Array) -> Array:
        """Sum values over the units of each group. An aggregated row counts once for each unit that it represents.

        Args:
            groups: A grouping of the frame's rows.
            values: An array of shape (rows,) or (rows, ...).

        Returns:
            The sums, of shape (groups,) or (groups, ...).
        """
        return groups.sum(values)

    def linear_predictor(self, formula: str, coefficients: Array) -> Array:
        """Compute the linear predictor x'b for every unit.

        Args:
            formula: The value of an option of type `Formula`: a formula, or the name of a model.
            coefficients: One vector b for all units, or an array with one row of coefficients for each domain.

        Returns:
            One value for each unit.
        """
        x = self.matrix(formula)
        if coefficients.ndim == 1:
            return np.asarray(x @ coefficients)
        predictions = np.empty(self.size)
        bounds = self.domains.bounds.tolist()
        for domain_coefficients, start, stop in zip(coefficients, bounds, bounds[1:], strict=False):
            np.matmul(x[start:stop], domain_coefficients, out=predictions[start:stop])
        return predictions

    def _warn_if_component(self, name: str) -> None:
        """Issue a `ResponseComponent` warning if the response is derived from the named column."""
        if name in self.components:
            message = f"the response is made of '{name}', so an estimator that reads it may look better than it is"
            warnings.warn(message, ResponseComponent, stacklevel=3)

    def _codes(self, name: str) -> Groups:
        """Group the units by the values of one column, which may be categorical or numeric."""
        if name in self.codes:
            return self.codes[name]
        if name in self.numbers:
            return Groups.of_numbers(self.numbers[name])
        if name in self.sample_only:
            raise ConfigError(f"'{name}' is in `population.sample_only`, so only the sample has it, and not the frame.")
        hint = suggestion(name, [*self.numbers, *self.codes])
        raise ConfigError(
            f"there is no column '{name}' that estimators can read: they never see the response or the columns "
            f"derived from it. {hint}"
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class FrameOfMeans(Frame):
    """A frame of aggregated auxiliary data, in which each row holds the means of several units."""

    units: Array
    """The number of units that each row represents."""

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
        return _as_integers_if_whole(self.domains.sum(self.units))

    @property
    def area_sizes(self) -> Array:
        return _as_integers_if_whole(self.areas.sum(self.units)) if self.knows_areas else super().area_sizes

    def sum_by(self, groups: Groups, values: Array) -> Array:
        return groups.sum((np.transpose(values) * self.units).T)


def _as_integers_if_whole(sizes: Array) -> Array:
    """Return the sizes as integers if all are whole numbers, which projections and sums of weights need not be."""
    return sizes if (sizes % 1).any() else sizes.astype(np.int64)
