"""Generating synthetic populations from seeded recipes, such as those in the folder populations/."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pyarrow as pa
from pydantic import Field, model_validator

from simstudy.base import bundled, limits
from simstudy.config.fields import Count, Section, Seed, Text, Texts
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
    if isinstance(data, Mapping) and "base" in data:
        data = dict(data)
        base = read_yaml(find_recipe(str(data.pop("base")), folder))
        new_draws = data.get("draw", {})
        if not (isinstance(base, dict) and "base" not in base and isinstance(new_draws, dict)):
            raise ConfigError(
                f"{source}: base: it must name a recipe that has no `base` itself, and `draw` must map column names "
                "to expressions."
            )
        inherited_draws = {name: text for name, text in base.get("draw", {}).items() if name not in new_draws}
        data = base | data | {"draw": inherited_draws | new_draws}
    return validate(Recipe, data, source, key)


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
