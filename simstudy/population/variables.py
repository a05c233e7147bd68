"""Building a separate frame for each variable in a study of several variables."""

from collections.abc import Hashable
from dataclasses import replace
from typing import TypeVar

from simstudy.config.loader import LoadedConfig
from simstudy.population import cleaning
from simstudy.population.frame import Frame
from simstudy.population.register import model_matrices
from simstudy.population.required_columns import Needs
from simstudy.readers.table import Table

T = TypeVar("T")


def variable_frames(
    frame: Frame, table: Table, loaded: LoadedConfig, needs: Needs, is_register: bool
) -> dict[str, Frame]:
    """Return a frame for each variable, in which the aliases under `variables` refer to that variable's columns.

    The models that use an alias are built again for each variable, and everything else is shared with `frame`.
    `is_register` is False if `frame` and `table` hold the columns of a sample that is not linked to the population.
    """
    if not needs.aliases:
        return dict.fromkeys(loaded.config.responses, frame)
    frames = {}
    for variable, aliases in loaded.config.aliases.items():
        if is_register:
            cleaning.require_columns(table, aliases.values(), f"{loaded.source}: variables.{variable}")
        present = {name: column for name, column in aliases.items() if column in table}
        renamed = table.copy()
        renamed.code_columns = table.code_columns - present.keys() | {
            name for name, column in present.items() if column in table.code_columns
        }
        for name, column in present.items():
            is_numeric = column in frame.numbers and column not in frame.codes
            renamed.set(name, frame.numbers[column] if is_numeric else table.column(column))
        variable_models = needs.variable_models[variable]
        formulas = {
            name: variable_models[formula.text]
            for name, formula in needs.models.items()
            if formula.text in variable_models and (is_register or formula.text in needs.unit_models)
        }
        models = model_matrices(renamed, formulas, loaded.config.population.domain, frame)
        numbers, codes = _with_aliases(frame.numbers, present), _with_aliases(frame.codes, present)
        frames[variable] = replace(frame, numbers=numbers, codes=codes, models=frame.models | models, _memo={})
    return frames


def _with_aliases(columns: dict[str, T], aliases: dict[str, str]) -> dict[str, T]:
    """Return the columns with an added entry for each alias, holding the values of the column that it refers to."""
    kept = {name: values for name, values in columns.items() if name not in aliases}
    return kept | {name: columns[column] for name, column in aliases.items() if column in columns}


def variable_specific_names(needs: Needs) -> frozenset[Hashable]:
    """Return the names of the columns and models that differ between the variables: the aliases, and their models."""
    return frozenset(
        {*needs.aliases, *(name for name, formula in needs.models.items() if formula.columns & needs.aliases)}
    )
