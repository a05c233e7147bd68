"""What a study asks of its population, gathered before the file is read."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from simstudy.expressions.expression import Expression
from simstudy.formulas.model_formula import ModelFormula

INCLUSION_PROBABILITY = "inclusion_probability"
"""A column that the design supplies, unless the file has its own."""


@dataclass
class Needs:
    """Column names map to the config key that asks for them."""

    numbers: dict[str, str] = field(default_factory=dict)
    codes: dict[str, str] = field(default_factory=dict)
    either: dict[str, str] = field(default_factory=dict)
    perhaps: set[str] = field(default_factory=set)
    """Plugins' text options, which count as used if they name a column."""
    perhaps_codes: set[str] = field(default_factory=set)
    """A real sample's strata, which the population may or may not have."""
    with_gaps: set[str] = field(default_factory=set)
    """Columns of numbers that may have gaps."""
    expressions: list[Expression] = field(default_factory=list)
    """Those of the design, and others that run after `derive`."""
    models: dict[str, ModelFormula] = field(default_factory=dict)
    """By formula, and by name."""
    for_estimators: set[str] = field(default_factory=set)
    """A sample that is not linked to the population must bring those of them in `for_sample`."""
    unit_models: set[str] = field(default_factory=set)
    """The formulas that are worked out for the sampled units. An area-level model of means is not."""
    awaited: dict[str, str] = field(default_factory=dict)
    """The columns that the design is to supply."""

    is_simulated: bool = False
    """Whether samples are drawn from it, which must not depend on the columns that are used."""

    aliases: set[str] = field(default_factory=set)
    """Names that stand for another column in each variable."""
    variable_models: dict[str, dict[str, ModelFormula]] = field(default_factory=dict)
    """Each variable's own copies of the models that use those, by formula."""

    def follow_aliases(self, by_variable: Mapping[str, Mapping[str, str]]) -> None:
        """Ask for the columns that the names stand for, in place of the names."""
        self.aliases = {name for aliases in by_variable.values() for name in aliases}
        quantities, factors = self.quantities, {name for formula in self.models.values() for name in formula.factors}

        def real(name: str) -> list[str]:
            return [aliases.get(name, name) for aliases in by_variable.values()]

        for wanted in (self.numbers, self.codes, self.either):
            asked = {name: wanted.pop(name) for name in sorted(self.aliases & wanted.keys())}
            wanted.update({column: key for name, key in asked.items() for column in real(name)})
        named = self.aliases & (self.for_estimators | self.perhaps)
        self.perhaps = self.perhaps - self.aliases | {column for name in named & quantities for column in real(name)}
        self.codes |= {column: self.columns[column] for name in self.aliases & factors for column in real(name)}
        self.for_estimators = self.for_estimators - self.aliases | {
            column for name in self.aliases for column in real(name) if name in named or column != name
        }
        own = [formula for formula in self.models.values() if formula.columns & self.aliases]
        self.variable_models = {name: {item.text: item.copy() for item in own} for name in by_variable}

    def await_design(self) -> None:
        """For a population without inclusion probabilities of its own."""
        for wanted in (self.either, self.numbers):
            if INCLUSION_PROBABILITY in wanted:
                self.awaited[INCLUSION_PROBABILITY] = wanted.pop(INCLUSION_PROBABILITY)
        self.for_estimators -= self.awaited.keys()

    @property
    def for_sample(self) -> set[str]:
        by_unit = {*self.numbers, *self.codes}.union(*(self.models[text].columns for text in self.unit_models))
        return self.for_estimators & by_unit

    @property
    def columns(self) -> dict[str, str]:
        return self.either | self.numbers | self.codes

    @property
    def quantities(self) -> set[str]:
        """The columns that may be taken as numbers."""
        users: list[Expression | ModelFormula] = [*self.expressions, *self.models.values()]
        return {*self.numbers, *self.perhaps, *self.with_gaps}.union(*(user.quantities for user in users))

    def add_expression(self, expression: Expression, key: str) -> None:
        self.expressions.append(expression)
        self.either |= dict.fromkeys(expression.columns, key)

    def add_model(self, text: str, key: str) -> ModelFormula:
        if text not in self.models:
            formula = self.models[text] = ModelFormula(text, key)
            self.either |= dict.fromkeys(formula.columns, key)
            self.for_estimators |= formula.columns
        return self.models[text]
