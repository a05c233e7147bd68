"""The frame of each replicate, in a study whose predictors are drawn again."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from simstudy.base.arrays import Array
from simstudy.formulas.model_formula import ModelFormula
from simstudy.formulas.model_matrix import ModelMatrix
from simstudy.population.frame import Frame
from simstudy.population.register import model_matrices
from simstudy.readers.table import Table


@dataclass(frozen=True, eq=False)
class RedrawnPredictors:
    """Puts a replicate's predictors into the frame, and builds the model matrices that use them."""

    formulas: dict[str, ModelFormula]
    """The models that use a redrawn predictor, under the keys of `Frame.models`."""
    table: Table
    """The fixed columns that those models use."""
    domain: str

    @staticmethod
    def of(frame: Frame, table: Table, models: Mapping[str, ModelFormula], domain: str) -> "RedrawnPredictors":
        formulas = {key: formula.copy() for key, formula in models.items() if formula.columns & frame.redrawn}
        used = set().union(*(formula.columns for formula in formulas.values())) - frame.redrawn
        fixed = table.copy()
        fixed.columns = {name: table.columns[name] for name in used if name in table}
        return RedrawnPredictors(formulas, fixed, domain)

    def frame_with(self, frame: Frame, drawn: Mapping[str, Array]) -> Frame:
        """Return the frame with the values that one replicate has `drawn`."""
        columns = {name: np.ascontiguousarray(drawn[name]) for name in frame.redrawn}
        by_text: dict[str, ModelMatrix] = {}
        for key, formula in self.formulas.items():
            if formula.text not in by_text:
                used = {name: columns[name] for name in formula.columns & frame.redrawn}
                by_text[formula.text] = _with_plain_terms(frame, key, used) or self._built_anew(frame, formula, used)
        models = {key: by_text[formula.text] for key, formula in self.formulas.items()}
        return replace(frame.with_numbers(columns), models=frame.models | models)

    def _built_anew(self, frame: Frame, formula: ModelFormula, columns: Mapping[str, Array]) -> ModelMatrix:
        """Build a model as for a new population, so that any knots, means and levels are this replicate's."""
        table = self.table.copy()
        for name, values in columns.items():
            table.set(name, values)
        return model_matrices(table, {"": formula.copy()}, self.domain, frame)[""]


def _with_plain_terms(frame: Frame, key: str, columns: Mapping[str, Array]) -> ModelMatrix | None:
    """Return the model with these columns replaced, or None unless each is a term by itself and in no other term."""
    model = frame.models[key]
    for name, column in columns.items():
        word = re.compile(rf"(?<!\w){re.escape(name)}(?!\w)")
        if [term for term in model.names if word.search(term)] != [name] or not np.isfinite(column).all():
            return None
    values = model.values.copy(order="F")
    for name, column in columns.items():
        values[:, model.names.index(name)] = column
    return ModelMatrix(values, model.names, frame.domain_sum(values), model.factors)
