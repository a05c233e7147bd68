"""The register as each variable's estimators see it."""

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
    """Each has its own columns under the names that `variables` gives them, and shares all else."""
    if not needs.aliases:
        return dict.fromkeys(loaded.config.responses, frame)
    frames = {}
    for variable, aliases in loaded.config.aliases.items():
        if is_register:
            cleaning.require(table, aliases.values(), f"{loaded.source}: variables.{variable}")
        present = {name: column for name, column in aliases.items() if column in table}
        renamed = table.copy()
        renamed.code_columns = table.code_columns - present.keys() | {
            name for name, column in present.items() if column in table.code_columns
        }
        for name, column in present.items():
            renamed.set(
                name,
                frame.numbers[column]
                if column in frame.numbers and column not in frame.codes
                else table.column(column),
            )
        own = needs.variable_models[variable]
        formulas = {
            name: own[item.text]
            for name, item in needs.models.items()
            if item.text in own and (is_register or item.text in needs.unit_models)
        }
        models = model_matrices(renamed, formulas, loaded.config.population.domain, frame)
        numbers, codes = _under_aliases(frame.numbers, present), _under_aliases(frame.codes, present)
        frames[variable] = replace(frame, numbers=numbers, codes=codes, models=frame.models | models, _memo={})
    return frames


def _under_aliases(columns: dict[str, T], aliases: dict[str, str]) -> dict[str, T]:
    kept = {name: values for name, values in columns.items() if name not in aliases}
    return kept | {name: columns[column] for name, column in aliases.items() if column in columns}


def own_names(needs: Needs) -> frozenset[Hashable]:
    """The columns and models that differ between the variables."""
    return frozenset({*needs.aliases, *(name for name, item in needs.models.items() if item.columns & needs.aliases)})
