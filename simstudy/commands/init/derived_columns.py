"""The `derive` expressions of the new study, which prepare its predictors and size classes.

The study's formulas use only plain column names, so a column with an awkward name gets a copy with a plain one.
"""

import numpy as np

from simstudy.base.arrays import median_of_positives
from simstudy.commands.init.association import as_amounts, two_digits
from simstudy.commands.init.choices import Choices
from simstudy.commands.init.commented_yaml import Entry
from simstudy.commands.init.sampling import SIZE_CLASS
from simstudy.expressions.syntax import as_written
from simstudy.formulas.r_syntax import is_plain_name
from simstudy.population.required_columns import INCLUSION_PROBABILITY
from simstudy.readers.header import normalised_name

_RESERVED = ("linear", INCLUSION_PROBABILITY)
"""Names that a predictor cannot keep, because in the config they mean a model and a column of the design."""


class DerivedColumns:
    """Builds the study's `derive` block, and records the name under which the study knows each predictor.

    Attributes:
        entries: The entries of the `derive` block.
        repairs: A sentence for each predictor whose missing or negative values are replaced.
        amounts: The study's name for each non-negative predictor, keyed by its name in the file.
        auxiliary, size, covariate, classes: The study's names for these columns, or None for one that it lacks.
        match: The columns on which similar units are matched, for pseudo-populations and the bootstrap.
    """

    def __init__(self, choices: Choices) -> None:
        self._register = choices.data.register
        self._used_names = {
            normalised_name(name) for source in choices.data.sources.values() for name in source.table.columns
        }
        self.entries: list[Entry] = []
        self.repairs: list[str] = []
        self.amounts: dict[str, str] = {}
        predictors = choices.predictors
        auxiliary = self.amount(predictors.auxiliary, "auxiliary")
        self.size = self.amount(predictors.size, "size_measure")
        self.auxiliary = self.times(auxiliary, predictors.multiplier)
        self.covariate = self._covariate(predictors.covariate) if predictors.covariate else None
        self.classes = None
        if choices.breaks:
            measure = self.size or self.auxiliary or self.covariate
            steps = [f"({measure} > {format_number(cut)})" for cut in choices.breaks]
            reason = f"The size classes of {measure}: {choices.breaks_reason}."
            self.classes = self._add(SIZE_CLASS, " + ".join(["1", *steps]), reason)
        leading = self.auxiliary
        if choices.options.sample and not leading:
            leading = self._add_matching_column(str(predictors.covariate), predictors.covariate_rises)
        self.match = [name for name in dict.fromkeys([leading, self.size]) if name]

    def times(self, auxiliary: str | None, multiplier: str | None) -> str | None:
        """Return the study's name for the auxiliary, or for its product with the file's column `multiplier`."""
        if not (factor := self.amount(multiplier, "multiplier")):
            return auxiliary
        return self._add("product", f"{auxiliary} * {factor}", "The response follows this product.")

    def logarithm(self, column: str) -> str:
        """Return the formula term log(x + c) for a predictor, given its name in the file. c is about its median."""
        values = as_amounts(self._register.numbers(column))
        typical = two_digits(median_of_positives(values))
        return f"log({self.amounts[column]} + {format_number(typical)})"

    def _add(self, name: str, expression: str, reason: str) -> str:
        """Add an entry to `derive`, and return its name: `name`, with trailing underscores if that is in use."""
        while name in self._used_names:
            name += "_"
        self._used_names.add(name)
        self.entries.append(Entry(name, expression, (reason,)))
        return name

    def _plain_name(self, column: str, new_name: str) -> str:
        """Return the column's name if it is safe in formulas, or else derive a numeric copy called `new_name`."""
        if self._register.column(column).kind != "numbers":
            return self._add(new_name, f"1 * {as_written(column)}", "Its codes are taken as numbers.")
        if is_plain_name(column) and as_written(column) == column and column not in _RESERVED:
            return column
        return self._add(new_name, as_written(column), "This is a plainer name.")

    def _add_repair(self, name: str, expression: str, reason: str) -> str:
        """Add a `derive` entry that replaces missing or negative values, record the reason, and return its name."""
        self.repairs.append(reason)
        return self._add(name, expression, reason)

    def amount(self, column: str | None, new_name: str) -> str | None:
        """Register a column as a non-negative predictor, and return the study's name for it (None if `column` is None).

        If it has missing or negative values, a copy called `new_name` is derived, in which those are 0.
        """
        if column is None or column in self.amounts:
            return self.amounts.get(column or "")
        values = self._register.numbers(column)
        missing = int(np.isnan(values).sum())
        negatives = int((values < 0).sum())
        if missing or negatives:
            reason = (
                f"{column} has {missing:,} missing and {negatives:,} negative values. "
                "They count as 0, as for a new unit."
            )
            name = self._add_repair(new_name, f"maximum(fill_missing({as_written(column)}, 0), 0)", reason)
        else:
            name = self._plain_name(column, new_name)
        self.amounts[column] = name
        return name

    def _covariate(self, column: str) -> str:
        """Return the study's name for the covariate, deriving a copy with the median in place of any missing values."""
        values = self._register.numbers(column)
        missing = int(np.isnan(values).sum())
        if not missing:
            return self._plain_name(column, "predictor")
        expression = f"fill_missing({as_written(column)}, {format_number(np.nanmedian(values))})"
        reason = f"{column} has {missing:,} missing values. They count as its median."
        return self._add_repair("predictor", expression, reason)

    def _add_matching_column(self, column: str, rises: bool) -> str:
        """Derive a positive, increasing version of the covariate on which to match units, and return its name.

        `rises` says whether the covariate itself rises with the response. If it does not, it is reversed.
        """
        values = self._register.numbers(column)
        low, high = np.nanmin(values), np.nanmax(values)
        margin = two_digits((high - low) / 10)
        distance = (
            f"{self.covariate} - ({format_number(low)})" if rises else f"{format_number(high)} - {self.covariate}"
        )
        reason = "Units are matched on a positive value that rises with the response."
        return self._add("matched", f"{distance} + {format_number(margin)}", reason)


def format_number(value: float) -> str:
    """Format a number for an expression or a formula, without an exponent or trailing zeros."""
    return np.format_float_positional(value, trim="-")
