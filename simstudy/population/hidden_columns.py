"""Finding the columns that would leak the response, and are therefore hidden from estimators."""

from collections.abc import Collection, Mapping

from simstudy.expressions.expression import Expression
from simstudy.population.cleaning import sources_of


def revealing_columns(responses: Collection[str], derive: Mapping[str, Expression]) -> set[str]:
    """Return the columns that reveal a response outright.

    They are the responses themselves, any single column from which a response is derived (as by rescaling), and every
    column that is derived from one of those.
    """
    names = set(responses)
    for name, expression in reversed(list(derive.items())):
        if name in names and len(expression.columns) == 1:
            names |= expression.columns
    return with_descendants(names, derive)


def hidden_columns(responses: Collection[str], derive: Mapping[str, Expression], named: Collection[str]) -> set[str]:
    """Return all the columns to hide from estimators because they would leak a response.

    They are the columns that reveal a response outright (see `revealing`). Where a response is derived from several
    columns, those columns and all that is derived from them are hidden too, unless the study uses them for something
    else. `named` holds the columns that the study uses.
    """
    leaking = revealing_columns(responses, derive)
    used_elsewhere = sources_of(set(named) - leaking, derive)
    components = sources_of(responses, derive) - used_elsewhere
    return leaking | with_descendants(components, derive)


def with_descendants(names: set[str], derive: Mapping[str, Expression]) -> set[str]:
    """Return the given column names, plus every column that is derived from them, directly or indirectly."""
    family = set(names)
    for name, expression in derive.items():
        if expression.columns & family:
            family.add(name)
    return family
