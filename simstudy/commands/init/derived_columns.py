"""The columns that the study derives. Formulas see only plain names, so an awkward one gets a plain copy."""

import numpy as np

from simstudy.base.arrays import typical_positive
from simstudy.commands.init.association import as_amounts, two_digits
from simstudy.commands.init.choices import Choices
from simstudy.commands.init.commented_yaml import Entry
from simstudy.commands.init.sampling import SIZE_CLASS
from simstudy.expressions.syntax import as_written
from simstudy.formulas.r_syntax import is_plain_name
from simstudy.population.required_columns import INCLUSION_PROBABILITY
from simstudy.readers.header import folded

_RESERVED = ("linear", INCLUSION_PROBABILITY)
"""In a config these stand for a model and for a column of the design."""


class Derived:
    """The names by which the study knows its predictors, and the `lines` of `derive` that make them."""

    def __init__(self, choices: Choices) -> None:
        self._register = choices.data.register
        self._taken = {folded(name) for source in choices.data.sources.values() for name in source.table.columns}
        self.lines: list[Entry] = []
        self.repairs: list[str] = []
        """A sentence for each predictor whose gaps or negative values are replaced."""
        self.amounts: dict[str, str] = {}
        """The study's name for each of the file's amounts that it uses."""
        predictors = choices.predictors
        first = self.amount(predictors.auxiliary, "auxiliary")
        self.size = self.amount(predictors.size, "size_measure")
        second = self.amount(predictors.multiplier, "multiplier")
        self.auxiliary = first
        if second:
            self.auxiliary = self._add("product", f"{first} * {second}", "The response follows this product.")
        self.covariate = self._covariate(predictors.covariate) if predictors.covariate else None
        self.classes = None
        if choices.breaks:
            measure = self.size or self.auxiliary or self.covariate
            steps = [f"({measure} > {number(cut)})" for cut in choices.breaks]
            reason = f"The size classes of {measure}: {choices.breaks_reason}."
            self.classes = self._add(SIZE_CLASS, " + ".join(["1", *steps]), reason)
        leading = self.auxiliary
        if choices.wishes.sample and not leading:
            leading = self._from_zero(str(predictors.covariate), predictors.covariate_rises)
        self.match = [name for name in dict.fromkeys([leading, self.size]) if name]
        """The columns by which units are alike."""

    def logarithm(self, column: str) -> str:
        """Spell the logarithm of one of the file's amounts, shifted by about its median."""
        values = as_amounts(self._register.numbers(column))
        typical = two_digits(typical_positive(values))
        return f"log({self.amounts[column]} + {number(typical)})"

    def _add(self, name: str, expression: str, reason: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        self.lines.append(Entry(name, expression, (reason,)))
        return name

    def _plain(self, column: str, other_name: str) -> str:
        if self._register.column(column).kind != "numbers":
            return self._add(other_name, f"1 * {as_written(column)}", "Its codes are taken as numbers.")
        if is_plain_name(column) and as_written(column) == column and column not in _RESERVED:
            return column
        return self._add(other_name, as_written(column), "This is a plainer name.")

    def _repaired(self, name: str, expression: str, reason: str) -> str:
        self.repairs.append(reason)
        return self._add(name, expression, reason)

    def amount(self, column: str | None, other_name: str) -> str | None:
        if column is None or column in self.amounts:
            return self.amounts.get(column or "")
        values = self._register.numbers(column)
        gaps = int(np.isnan(values).sum())
        negatives = int((values < 0).sum())
        if gaps or negatives:
            reason = (
                f"{column} has {gaps:,} gaps and {negatives:,} negative values. They count as 0, as for a new unit."
            )
            name = self._repaired(other_name, f"maximum(fill_missing({as_written(column)}, 0), 0)", reason)
        else:
            name = self._plain(column, other_name)
        self.amounts[column] = name
        return name

    def _covariate(self, column: str) -> str:
        values = self._register.numbers(column)
        gaps = int(np.isnan(values).sum())
        if not gaps:
            return self._plain(column, "predictor")
        expression = f"fill_missing({as_written(column)}, {number(np.nanmedian(values))})"
        return self._repaired("predictor", expression, f"{column} has {gaps:,} gaps. They count as its median.")

    def _from_zero(self, column: str, rises: bool) -> str:
        values = self._register.numbers(column)
        low, high = np.nanmin(values), np.nanmax(values)
        margin = two_digits((high - low) / 10)
        distance = f"{self.covariate} - ({number(low)})" if rises else f"{number(high)} - {self.covariate}"
        reason = "Units are matched on a positive value that rises with the response."
        return self._add("matched", f"{distance} + {number(margin)}", reason)


def number(value: float) -> str:
    """Spell a number for an expression or a formula."""
    return np.format_float_positional(value, trim="-")
