"""An error variance that grows with a column, as in the model behind the ratio estimator."""

from typing import NamedTuple

import numpy as np

from simstudy.base.arrays import Array, typical_positive
from simstudy.errors import FitError
from simstudy.fits import nested
from simstudy.models.least_squares import Basis, orthonormal_basis
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample


class ErrorVariance(NamedTuple):
    """Var(e) is proportional to the column plus the shift. Without a column, it is constant."""

    column: str | None = None
    shift: float = 0.0

    def sd(self, units: Frame | Sample) -> Array | float:
        return 1.0 if self.column is None else np.sqrt(units.column(self.column) + self.shift)

    @property
    def parameters(self) -> dict[str, float]:
        return {} if self.column is None else {"variance_shift": self.shift}

    def basis(self, sample: Sample, model: str) -> Basis:
        """A basis of the model's columns over each unit's standard deviation."""
        plain = nested.model_basis(sample, model)  # it also says which columns are dropped
        if self.column is None:
            return plain
        return sample.cached_for_units(
            ("scaled basis", model, self), lambda: orthonormal_basis((sample.matrix(model).T / self.sd(sample)).T)
        )


CONSTANT = ErrorVariance()


def error_variance(sample: Sample, column: str | None, shift: float | None) -> ErrorVariance:
    """The default shift is 0 for a positive column. Otherwise it lifts the least value to the positive ones' median."""
    if column is None:
        return CONSTANT

    def ends() -> tuple[float, float]:
        values = sample.frame.column(column)
        return float(values.min()), typical_positive(values)

    least, typical = sample.frame.cached(("least and typical", column), ends)
    least = min(least, float(sample.column(column).min(initial=np.inf)))
    if shift is None:
        shift = 0.0 if least > 0 else typical - least
    if least + shift <= 0:
        raise FitError(
            f"a variance must be positive, but '{column}' plus `variance_shift` is {least + shift:g} at its least"
        )
    return ErrorVariance(column, shift)
