"""Generating synthetic populations from seeded recipes, such as those in the folder populations/."""

from collections.abc import Mapping
from itertools import takewhile
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pyarrow as pa
from pydantic import Field, model_validator

from simstudy.base import bundled, limits
from simstudy.config.fields import Count, Section, Seed, Text, Texts, as_text
from simstudy.config.validation import validate
from simstudy.config.yaml_text import read_yaml
from simstudy.errors import ConfigError, suggestion
from simstudy.expressions.expression import Expression
from simstudy.readers.column_types import Column
from simstudy.readers.table import Step, Table


class Rows(Section):
    """A small table written out in a recipe: its column names, and its rows of values as text."""

    columns: Texts
    rows: tuple[tuple[Text, ...], ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _rectangular(self) -> Self:
        for row in self.rows:
            if len(row) != len(self.columns):
                raise ValueError(f"the row {list(row)} needs {len(self.columns)} values")
        return self

    def by_column(self) -> dict[str, tuple[str, ...]]:
        """Return each column's values, keyed by the column's name."""
        return dict(zip(self.columns, zip(*self.rows, strict=True), strict=True))


class Recipe(Section):
    """The instructions for generating a synthetic population."""

    title: Text = "made by the config's own recipe"
    seed: Seed = 1
    units: Annotated[Count, Field(le=limits.SYNTHETIC_UNITS)] | None = None
    """The number of units, for a recipe without `cells`."""
    cells: Rows | None = None
    """A table with one row for each group of units. Its column `units` gives the size of the group."""
    lookup: Rows | None = None
    """A table of further columns, joined to `cells` by its first column."""
    draw: dict[Text, Text] = Field(default_factory=dict)
    """The expressions that generate the units' columns, in the order in which they are evaluated."""
    columns: Texts | None = None
    """The columns to keep. The default is all but `units`."""

    @property
    def cell_rows(self) -> Rows:
        """The table `cells`, or a table of one cell with all the units if the recipe gives only `units`."""
        return self.cells or Rows(columns=("units",), rows=((str(self.units),),))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.units is None) == (self.cells is None):
            raise ValueError("give either the number of `units`, or `cells`")
        cells = self.cell_rows.by_column()
        if not all(units.isdigit() for units in cells.get("units", [""])):
            raise ValueError("`cells` needs a column `units` of whole numbers")
        if sum(map(int, cells["units"])) > limits.SYNTHETIC_UNITS:
            raise ValueError(f"`cells` has more units than the limit of {limits.SYNTHETIC_UNITS:,}")
        if self.lookup:
            key = self.lookup.columns[0]
            if not set(cells.get(key, [""])) <= set(self.lookup.by_column()[key]):
                raise ValueError(f"`lookup` needs a row for each value of '{key}' in `cells`")
        return self


def find_recipe(name: str, folder: Path) -> Path:
    """Return the path of the named recipe, looking in `folder`, in its populations/, and among the bundled recipes."""
    for path in (folder / name, folder / "populations" / f"{name}.yaml", bundled.recipes().get(name)):
        if path is not None and path.is_file() and path.suffix in (".yaml", ".yml"):
            return path
    raise ConfigError(f"there is no recipe '{name}'. {suggestion(name, bundled.recipes())}")


def read_recipe(path: Path) -> Recipe:
    return recipe_from(read_yaml(path), path.parent, str(path))


def recipe_from(data: Any, folder: Path, source: str, key: str = "") -> Recipe:
    """Validate a recipe given as parsed YAML, after merging it into the recipe that its `base` key names, if any.

    `folder` is where to look for the base. `source` and `key` locate the recipe in error messages.
    """
    return validate(Recipe, _merged_with_base(data, folder, source), source, key)


def _merged_with_base(data: Any, folder: Path, source: str, visited: tuple[Path, ...] = ()) -> Any:
    """Merge a recipe's data into those of its `base`, which may have a base too. `visited` are the bases so far."""
    if not (isinstance(data, Mapping) and "base" in data):
        return data
    data = dict(data)
    try:
        path = find_recipe(str(data.pop("base")), folder)
    except ConfigError as error:
        raise ConfigError(f"{source}: base: {error}") from None
    if path.resolve() in visited:
        raise ConfigError(f"{source}: base: the recipe {path.name} is its own base, directly or through others.")
    base = _merged_with_base(read_yaml(path), path.parent, str(path), (*visited, path.resolve()))
    new_draws = data.get("draw", {})
    if not (isinstance(base, dict) and isinstance(base.get("draw", {}), dict) and isinstance(new_draws, dict)):
        raise ConfigError(f"{source}: base: it must name a recipe, and `draw` must map column names to expressions.")
    return base | data | {"draw": _merged_draws(base.get("draw", {}), new_draws, source)}


def _merged_draws(base: dict[str, Any], new: dict[str, Any], source: str) -> dict[str, Any]:
    """Return the expressions of a base recipe with the `new` ones added or put in their place, in drawing order.

    The new expressions come last, so that they can use every inherited column. But if that would put a replaced column,
    such as a constant, after an expression that uses it, the replaced columns keep their places in the base.
    """
    draws = {name: text for name, text in base.items() if name not in new} | new
    if base.keys().isdisjoint(new) or not all(isinstance(as_text(text), str) for text in draws.values()):
        return draws  # a value that is not an expression is reported when the recipe is validated
    uses = {
        name: Expression(as_text(text), f"{source}: draw.{name}", can_draw=True).columns for name, text in draws.items()
    }

    def earlier_inputs(name: str, order: Mapping[str, Any]) -> list[str]:
        earlier = takewhile(lambda other: other != name, order) if name in order else ()
        return [other for other in earlier if other in uses[name]]

    if all(set(earlier_inputs(name, base)) <= set(earlier_inputs(name, draws)) for name in base):
        return draws
    ordered: dict[str, Any] = {}

    def add(name: str) -> None:
        if name not in ordered:
            for other in earlier_inputs(name, draws):
                add(other)
            ordered[name] = draws[name]

    for name in base | new:
        add(name)
    return ordered


def synthesise(recipe: Recipe, source: str) -> Table:
    """Generate the population that a recipe describes. `source` is what messages call it.

    Each row of `cells` is repeated once for each of its units, the `draw` expressions are evaluated in order, and the
    recipe's `columns` are kept.
    """
    cells = recipe.cell_rows.by_column()
    if recipe.lookup:
        lookup, key = recipe.lookup.by_column(), recipe.lookup.columns[0]
        rows = [lookup[key].index(value) for value in cells[key]]
        cells |= {name: tuple(values[row] for row in rows) for name, values in lookup.items()}
    cell_of_unit = np.repeat(np.arange(len(recipe.cell_rows.rows)), [int(units) for units in cells["units"]])
    ids = np.arange(1, len(cell_of_unit) + 1)
    table = Table(source, {name: Column(pa.array(values).take(cell_of_unit)) for name, values in cells.items()}, ids)
    table.set("id", ids)
    for name, text in recipe.draw.items():
        # Each column has its own stream, so that editing one expression does not change the others' draws.
        rng = np.random.default_rng([recipe.seed, *name.encode()])
        expression = Expression(text, f"{source}: draw.{name}", can_draw=True)
        table.set(name, expression.evaluate(table, rng))
    kept = recipe.columns or [name for name in table.columns if name != "units"]
    table = Table(source, {name: table.column(name) for name in kept}, ids)
    table.steps.append(Step("synthesised", 0, len(table)))
    return table
