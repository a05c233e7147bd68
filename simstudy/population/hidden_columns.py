"""Which columns give the response away, and so are hidden from estimators."""

from collections.abc import Collection, Mapping

from simstudy.expressions.expression import Expression
from simstudy.population.cleaning import sources_of


def revealing(responses: Collection[str], derive: Mapping[str, Expression]) -> set[str]:
    """The responses, the single column that each is a rescaling of, and whatever is derived from those."""
    found = set(responses)
    for name, expression in reversed(list(derive.items())):
        if name in found and len(expression.columns) == 1:
            found |= expression.columns
    return _with_descendants(found, derive)


def hidden_columns(responses: Collection[str], derive: Mapping[str, Expression], named: Collection[str]) -> set[str]:
    """Those; and, of several columns that make up the response, the ones that the study has no other use for."""
    ingredients = sources_of(responses, derive) - sources_of(set(named) - revealing(responses, derive), derive)
    return revealing(responses, derive) | _with_descendants(ingredients, derive)


def _with_descendants(names: set[str], derive: Mapping[str, Expression]) -> set[str]:
    found = set(names)
    for name, expression in derive.items():
        if expression.columns & found:
            found.add(name)
    return found
