"""Model formulas: which columns they use, and their matrices."""

import ast
import re
import warnings
from collections.abc import Collection
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS

from simstudy import limits
from simstudy.arrays import Array
from simstudy.errors import ConfigError, DataError
from simstudy.tables.numbers import spell
from simstudy.tables.table import Table

_CONTEXT = {"factor": TRANSFORMS["C"], "sqrt": np.sqrt, "log1p": np.log1p, "abs": np.abs}
_BLOCK_ROWS = 250_000


class ModelFormula:
    """The right-hand side of a model. Its first table fixes the levels and knots for any later one."""

    def __init__(self, text: str, where: str) -> None:
        self.text, self._where = text, where
        self.columns: set[str] = set()
        self.factors: set[str] = set()
        """Columns inside C()."""
        self.names: tuple[str, ...] = ()
        self._quantities: set[str] = set()
        self._levels: dict[str, list[str]] = {}
        self._spec: Any = None
        if "~" in text.lstrip(" ~"):
            raise ConfigError(f"{where}: give the right-hand side alone; the response is `population.response`.")
        try:
            self._formula = formulaic.Formula(text.lstrip(" ~"))
            for factor in (factor for term in self._formula for factor in term.factors):
                if factor.eval_method.value == "lookup":
                    self.columns.add(factor.expr)
                elif factor.eval_method.value == "python":
                    self._scan(factor.expr)
        except (FormulaicError, SyntaxError, AttributeError, RecursionError) as error:
            raise ConfigError(f"{where}: cannot read the formula '{text}': {_first_line(error)}") from error

    def copy(self) -> "ModelFormula":
        """The same formula, before it has seen any table."""
        return ModelFormula(self.text, self._where)

    def _scan(self, code: str) -> None:
        quoted = re.findall(r"`([^`]*)`", code)
        aliases = {f"_quoted_{position}": name for position, name in enumerate(quoted)}
        for alias, name in aliases.items():
            code = code.replace(f"`{name}`", alias)
        nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        helpers = [call.func for call in calls] + [node.value for node in nodes if isinstance(node, ast.Attribute)]
        factors = [call.args[0] for call in calls if call.args and ast.unparse(call.func) in ("C", "factor")]
        for node in nodes:
            if isinstance(node, ast.Name) and (node not in helpers or node.id not in {*TRANSFORMS, *_CONTEXT}):
                if any(node is call.func for call in calls):
                    raise ConfigError(f"{self._where}: unknown function '{node.id}' in '{self.text}'.")
                self.columns.add(name := aliases.get(node.id, node.id))
                (self.factors if node in factors else self._quantities).add(name)
            elif isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and node.args:
                self.columns.add(ast.unparse(node.args[0]).strip("'\""))

    def matrix(self, table: Table, categorical: Collection[str]) -> Array:
        """`categorical` columns are factors even without C()."""
        if self._spec is None:
            self._levels = {
                name: list(table.codes(name).labels)
                for name in self.columns
                if self._is_factor(table, name, categorical)
            }
            self._check_size(table)
        data = pd.DataFrame({name: self._column(table, name) for name in self.columns}, index=range(len(table)))
        if self._spec is None:
            # Splines and scalings learn from every row; other terms from the levels alone, which is far cheaper.
            learns = re.search(r"\b(?!(?:C|factor|I|log|log1p|sqrt|exp|abs)\()\w+\(|C\([^()]*[^\w\s`()]", self.text)
            whole = learns or not self.factors <= self._levels.keys()
            self._spec = self._evaluate(self._formula, data if whole else data[:100]).model_spec
            self.names = tuple(self._spec.column_names)
        if not self.names:
            raise ConfigError(f"{self._where}: '{self.text}' has no term. Write 1 for an intercept alone.")
        values = np.empty((len(table), len(self.names)), order="F")
        for start in range(0, len(table), _BLOCK_ROWS):
            values[start : start + _BLOCK_ROWS] = self._evaluate(self._spec, data[start : start + _BLOCK_ROWS])
        for name, column in zip(self.names, values.T, strict=True):
            if (faulty := ~np.isfinite(column)).any():
                cause = next((used for used in sorted(self.columns, key=len, reverse=True) if used in name), None)
                raise DataError(
                    f"{self._where}: {name} is not a finite number, for column '{cause}' of {table.source} in "
                    f"{table.where(faulty, cause)}. A logarithm needs a positive value."
                )
        return values

    def _is_factor(self, table: Table, name: str, categorical: Collection[str]) -> bool:
        if name in self._quantities:
            return not table.is_numeric(name)
        if name in categorical or name in self.factors or not table.is_numeric(name):
            return True
        return name in table.code_columns and not is_plain_numbers(table.codes(name).labels)

    def _column(self, table: Table, name: str) -> Any:
        if name not in self._levels:
            return table.numbers(name)
        levels = self._levels[name]
        # Plain numbers stay numbers, so that contr.treatment(3) finds its level.
        categories: list[Any] = [int(level) for level in levels] if is_plain_numbers(levels, whole=True) else levels
        return pd.Categorical.from_codes(table.codes_among(name, levels).codes, pd.Index(categories))

    def _check_size(self, table: Table) -> None:
        def width(expression: str) -> int:
            named = [name for name in self._levels if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", expression)]
            return max((len(self._levels[name]) for name in named), default=1)

        columns = sum(int(np.prod([float(width(factor.expr)) for factor in term.factors])) for term in self._formula)
        needed = 8 * columns * len(table)
        if columns > limits.MODEL_COLUMNS or needed > limits.MODEL_MATRIX_BYTES:
            raise ConfigError(
                f"{self._where}: '{self.text}' gives about {columns:,} columns and {needed / 2**30:,.1f} GB of memory. "
                f"The limits are {limits.MODEL_COLUMNS:,} columns and {limits.MODEL_MATRIX_BYTES / 2**30:.0f} GB."
            )

    def _evaluate(self, spec: Any, data: pd.DataFrame) -> Any:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                return formulaic.model_matrix(spec, data, context=_CONTEXT, output="numpy", na_action="ignore")
        except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
            hint = " Write powers as x ** 2." if "^" in self.text else ""
            raise ConfigError(f"{self._where}: cannot work out '{self.text}': {_first_line(error)}{hint}") from error


def is_plain_numbers(labels: Collection[str], whole: bool = False) -> bool:
    """Whether these codes would survive being read as numbers: 3 does, 47.10 and 0111 do not."""
    pattern = r"-?\d+" if whole else r"-?\d+(\.\d+)?"
    return all(re.fullmatch(pattern, label) and spell(float(label)) == label for label in labels)


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
