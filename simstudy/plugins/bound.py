"""An estimator of a study: a configured method, together with its MSE estimator."""

from dataclasses import dataclass
from typing import Any

from simstudy.base.user_code import is_built_in, reduce_with_user_code
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.mse import MseEstimator


@dataclass(frozen=True)
class BoundEstimator(ConfiguredMethod):
    """One estimator of a study: a method with its name and options, and the MSE estimator that the config gives it."""

    mse: MseEstimator | None = None
    """The MSE estimator, or None if the config asks for no MSE."""
    own_mse_incompatibility: str | None = None
    """The reason why the method's own MSE is not valid for this study's design, or None.

    It is set only if the config asks for no MSE. An MSE that the method returns anyway is then left out.
    """

    def has_mse_in(self, replicate: int) -> bool:
        """Whether the config asks for an MSE estimate in this replicate. Replicates are numbered from 1."""
        return self.mse is not None and replicate <= (self.mse.replicates or replicate)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle a plugin together with its code, so that the workers run the version that this process loaded."""
        fields = (self.name, self.method, self.options, self.mse, self.own_mse_incompatibility)
        if is_built_in(self.method.function):
            return BoundEstimator, fields
        return reduce_with_user_code(BoundEstimator, fields)
