"""Synthetic populations, made from the seeded recipes in populations/."""

from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from pydantic import Field, model_validator
from scipy import special

from simstudy.base import bundled, limits
from simstudy.base.arrays import Array
from simstudy.config.fields import Section, Seed, Text, Texts
from simstudy.config.validation import validate
from simstudy.config.yaml_text import read_yaml
from simstudy.errors import ConfigError, suggestion
from simstudy.tables.columns import Column
from simstudy.tables.expressions import FUNCTIONS, Expression, Functions
from simstudy.tables.table import Step, Table


class Rows(Section):
    columns: Texts
    rows: tuple[tuple[Text, ...], ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _rectangular(self) -> Self:
        for row in self.rows:
            if len(row) != len(self.columns):
                raise ValueError(f"the row {list(row)} needs {len(self.columns)} values")
        return self

    def by_column(self) -> dict[str, tuple[str, ...]]:
        return dict(zip(self.columns, zip(*self.rows, strict=True), strict=True))


class Recipe(Section):
    title: Text
    seed: Seed
    cells: Rows
    lookup: Rows | None = None
    draw: dict[Text, Text]
    columns: Texts

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        cells = self.cells.by_column()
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
    for path in (folder / name, folder / "populations" / f"{name}.yaml", bundled.recipes().get(name)):
        if path is not None and path.is_file() and path.suffix in (".yaml", ".yml"):
            return path
    raise ConfigError(f"there is no recipe '{name}'. {suggestion(name, bundled.recipes())}")


def read_recipe(path: Path) -> Recipe:
    data = read_yaml(path)
    if isinstance(data, dict) and "base" in data:
        base = read_yaml(find_recipe(str(data.pop("base")), path.parent))
        if not (isinstance(base, dict) and "base" not in base and isinstance(own := data.get("draw", {}), dict)):
            raise ConfigError(f"{path}: base: it must be a whole recipe, and `draw` a block of lines.")
        kept = {name: line for name, line in base.get("draw", {}).items() if name not in own}
        data = base | data | {"draw": kept | own}
    return validate(Recipe, data, str(path))


def synthesise(recipe: Recipe, source: str) -> Table:
    """Repeat each cell's row for its units, work out the `draw` lines in order, and keep `columns`."""
    cells = recipe.cells.by_column()
    if recipe.lookup:
        lookup, key = recipe.lookup.by_column(), recipe.lookup.columns[0]
        rows = [lookup[key].index(value) for value in cells[key]]
        cells |= {name: tuple(values[row] for row in rows) for name, values in lookup.items()}
    cell_of_unit = np.repeat(np.arange(len(recipe.cells.rows)), [int(units) for units in cells["units"]])
    ids = np.arange(1, len(cell_of_unit) + 1)
    table = Table(source, {name: Column(pa.array(values).take(cell_of_unit)) for name, values in cells.items()}, ids)
    table.set("id", ids)
    for name, text in recipe.draw.items():
        # A stream for each line, so that editing one line leaves the others' draws alone.
        rng = np.random.default_rng([recipe.seed, *name.encode()])
        expression = Expression(text, f"{source}: draw.{name}", {**FUNCTIONS, **_recipe_functions(rng, len(table))})
        table.set(name, expression.evaluate(table))
    table = Table(source, {name: table.column(name) for name in recipe.columns}, ids)
    table.steps.append(Step("synthesised", 0, len(table)))
    return table


def _recipe_functions(rng: np.random.Generator, size: int) -> Functions:
    # Everything comes from uniforms, the one stream that NumPy does not change between versions.
    def by_group(values: Array, group: Array) -> tuple[Array, Array]:
        return np.broadcast_to(values, size), pd.factorize(group)[0]

    def group_sum(values: Array, group: Array) -> Any:
        values, codes = by_group(values, group)
        return np.bincount(codes, values)[codes]

    def group_rank(values: Array, group: Array) -> Array:
        values, codes = by_group(values, group)
        order = np.lexsort((values, codes))
        ranks = np.empty(size)
        ranks[order] = np.arange(1, size + 1) - np.searchsorted(codes[order], codes[order])
        return ranks

    return {
        "uniform": lambda: rng.random(size),
        "normal": lambda: special.ndtri(rng.random(size)),
        "student_t": lambda degrees: special.stdtrit(degrees, rng.random(size)),
        "chance": lambda probability: (rng.random(size) < probability).astype(float),
        "group_sum": group_sum,
        "group_rank": group_rank,
        "group_first": lambda values, group: group_sum(values * (group_rank(np.arange(size), group) == 1), group),
    }
