"""The columns and models that a study requires of its population, collected before the file is read."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from simstudy.expressions.expression import Expression
from simstudy.formulas.model_formula import ModelFormula

INCLUSION_PROBABILITY = "inclusion_probability"
"""The name of the column of inclusion probabilities. The design supplies it, unless the file has such a column."""


@dataclass
class Needs:
    """The columns, expressions and models that a study requires of its population.

    The dictionaries of columns map each column's name to the config key that asks for it, for use in error messages.
    """

    numbers: dict[str, str] = field(default_factory=dict)
    """The required columns that must be numeric."""
    codes: dict[str, str] = field(default_factory=dict)
    """The required columns that are used as codes."""
    cells: dict[str, str] = field(default_factory=dict)
    """The columns of the breakdowns. They are used as codes, and a missing value is a category of its own."""
    cells_of_sample: set[str] = field(default_factory=set)
    """The columns of the breakdowns that only a real sample has."""
    any_type: dict[str, str] = field(default_factory=dict)
    """The required columns that may hold numbers or codes."""
    as_given: dict[str, str] = field(default_factory=dict)
    """The required columns that a user's function gets as they are: numbers or codes, with any missing values."""
    as_codes: set[str] = field(default_factory=set)
    """Those of `as_given` that read as numbers but have been found to be codes, such as 47.1 and 47.10."""
    optional: set[str] = field(default_factory=set)
    """Names that count as used columns if the population has them, such as the text options of plugins."""
    optional_codes: set[str] = field(default_factory=set)
    """The columns of a real sample's strata and clusters, which are used as codes if the population has them."""
    may_be_missing: set[str] = field(default_factory=set)
    """The numeric columns that are allowed to have missing values."""
    expressions: list[Expression] = field(default_factory=list)
    """The expressions that are evaluated after `derive`, such as those of the design."""
    models: dict[str, ModelFormula] = field(default_factory=dict)
    """The model formulas, each under its text and also under its name if the config gives it one."""
    for_estimators: set[str] = field(default_factory=set)
    """The columns that estimators read. A sample that is not linked to the population needs some (`for_sample`)."""
    unit_models: set[str] = field(default_factory=set)
    """The formulas that are evaluated for the sampled units. This leaves out area-level models of domain means."""
    from_design: dict[str, str] = field(default_factory=dict)
    """The required columns that the file lacks and that the design will supply later."""
    measured: set[str] = field(default_factory=set)
    """The columns of `population.sample_only` that the sample must have. A real survey's register may lack them."""

    is_simulated: bool = False
    """Whether samples are drawn from the population. They must not then depend on which columns the study uses."""

    aliases: set[str] = field(default_factory=set)
    """The names that `variables` defines, each of which refers to a different column for each variable."""
    variable_models: dict[str, dict[str, ModelFormula]] = field(default_factory=dict)
    """For each variable, its separate copies of the models that use an alias, keyed by formula."""

    def resolve_aliases(self, by_variable: Mapping[str, Mapping[str, str]]) -> None:
        """Replace each alias among the requirements by the columns that it refers to.

        `by_variable` maps each variable to its aliases, and each alias to a column.
        """
        self.aliases = {name for aliases in by_variable.values() for name in aliases}
        quantities = self.quantities
        factors = {name for formula in self.models.values() for name in formula.factors}

        def columns_of(name: str) -> list[str]:
            return [aliases.get(name, name) for aliases in by_variable.values()]

        for wanted in (self.numbers, self.codes, self.any_type, self.as_given):
            asked = {name: wanted.pop(name) for name in sorted(self.aliases & wanted.keys())}
            wanted.update({column: key for name, key in asked.items() for column in columns_of(name)})
        named = self.aliases & (self.for_estimators | self.optional)
        self.optional = self.optional - self.aliases | {
            column for name in named & quantities for column in columns_of(name)
        }
        self.codes |= {column: self.columns[column] for name in self.aliases & factors for column in columns_of(name)}
        self.for_estimators = self.for_estimators - self.aliases | {
            column for name in self.aliases for column in columns_of(name) if name in named or column != name
        }
        aliased_models = [formula for formula in self.models.values() if formula.columns & self.aliases]
        self.variable_models = {
            name: {formula.text: formula.copy() for formula in aliased_models} for name in by_variable
        }

    def await_design(self) -> None:
        """Move `inclusion_probability` from the required columns to `awaited`, for a population that lacks it."""
        for wanted in (self.as_given, self.any_type, self.numbers):
            if INCLUSION_PROBABILITY in wanted:
                self.from_design[INCLUSION_PROBABILITY] = wanted.pop(INCLUSION_PROBABILITY)
        self.for_estimators -= self.from_design.keys()

    def release(self, names: Collection[str]) -> None:
        """Stop requiring these columns of the population's file, because estimators get them from elsewhere."""
        for wanted in (self.numbers, self.codes, self.any_type, self.as_given):
            for name in names:
                wanted.pop(name, None)
        self.optional.difference_update(names)
        self.for_estimators.difference_update(names)

    @property
    def for_sample(self) -> set[str]:
        """The estimators' columns that a sample must contain itself if no id links it to the population."""
        by_unit = {*self.numbers, *self.codes, *self.cells}.union(
            *(self.models[text].columns for text in self.unit_models)
        )
        return self.for_estimators & by_unit

    @property
    def columns(self) -> dict[str, str]:
        """All the required columns, each with the config key that asks for it."""
        return self.cells | self.as_given | self.any_type | self.numbers | self.codes

    @property
    def named(self) -> set[str]:
        """The names that options give without saying whether they are numbers or codes."""
        return self.optional | self.as_given.keys()

    @property
    def only_as_given(self) -> set[str]:
        """The columns that nothing but a user's function reads, and that may therefore have missing values."""
        return self.as_given.keys() - {*self.any_type, *self.numbers, *self.codes, *self.cells, *self.optional}

    @property
    def only_for_cells(self) -> set[str]:
        """The columns that nothing but the breakdowns use."""
        return self.cells.keys() - {*self.any_type, *self.numbers, *self.codes, *self.as_given, *self.optional}

    @property
    def quantities(self) -> set[str]:
        """The names of the columns that the study may use as numbers."""
        return self.computed_with | self.named

    @property
    def computed_with(self) -> set[str]:
        """The names of the columns that simstudy itself uses as numbers."""
        users: list[Expression | ModelFormula] = [*self.expressions, *self.models.values()]
        return {*self.numbers, *self.may_be_missing}.union(*(user.quantities for user in users))

    def add_expression(self, expression: Expression, key: str) -> None:
        """Record an expression, and require its columns on behalf of the config key `key`."""
        self.expressions.append(expression)
        self.any_type |= dict.fromkeys(expression.columns, key)

    def add_model(self, text: str, key: str) -> ModelFormula:
        """Parse and record a model formula unless it is already known, require its columns, and return it."""
        if text not in self.models:
            formula = self.models[text] = ModelFormula(text, key)
            self.any_type |= dict.fromkeys(formula.columns, key)
            self.for_estimators |= formula.columns
        return self.models[text]
