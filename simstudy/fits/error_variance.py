"""An error variance that is proportional to a column, as in the model behind the ratio estimator."""

from typing import NamedTuple

import numpy as np

from simstudy.base.arrays import Array, median_of_positives
from simstudy.errors import FitError
from simstudy.fits import nested_error
from simstudy.models.least_squares import Basis, orthonormal_basis
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample


class ErrorVariance(NamedTuple):
    """A model for the unit errors' variance: proportional to `column` plus `shift`, or constant without a column."""

    column: str | None = None
    shift: float = 0.0

    def sd(self, units: Frame | Sample) -> Array | float:
        """Return each unit's error standard deviation up to a common factor, or 1.0 if the variance is constant."""
        return 1.0 if self.column is None else np.sqrt(units.column(self.column) + self.shift)

    @property
    def parameters(self) -> dict[str, float]:
        return {} if self.column is None else {"variance_shift": self.shift}

    def basis(self, sample: Sample, model: str) -> Basis:
        """Return an orthonormal basis of the sample's model matrix, after dividing each row by the unit's `sd`."""
        unscaled = nested_error.model_basis(sample, model)  # always called, because it warns about dropped columns
        if self.column is None:
            return unscaled
        return sample.cached_for_units(
            ("scaled basis", model, self), lambda: orthonormal_basis((sample.matrix(model).T / self.sd(sample)).T)
        )


CONSTANT = ErrorVariance()


def error_variance(sample: Sample, column: str | None, shift: float | None) -> ErrorVariance:
    """Build the error variance model from the options `variance_with` (`column`) and `variance_shift` (`shift`).

    The default shift is 0 if the column is positive. Otherwise it raises the column's smallest value to the median of
    its positive values. Raises `FitError` if some unit's variance would not be positive.
    """
    if column is None:
        return CONSTANT

    def smallest_and_typical() -> tuple[float, float]:
        values = sample.frame.column(column)
        return float(values.min()), median_of_positives(values)

    smallest, typical = sample.frame.cached(("least and typical", column), smallest_and_typical)
    smallest = min(smallest, float(sample.column(column).min(initial=np.inf)))
    if shift is None:
        shift = 0.0 if smallest > 0 else typical - smallest
    if smallest + shift <= 0:
        raise FitError(
            f"a variance must be positive, but the smallest value of '{column}' plus `variance_shift` is "
            f"{smallest + shift:g}. Raise `variance_shift`, or leave it out"
        )
    return ErrorVariance(column, shift)
