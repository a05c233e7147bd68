"""An estimator of a study: a configured method, together with its MSE estimator."""

from dataclasses import dataclass
from typing import Any

from simstudy.base.user_code import is_built_in, reduce_with_user_code
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.mse import MseEstimator


@dataclass(frozen=True)
class BoundEstimator(ConfiguredMethod):
    mse: MseEstimator | None = None
    own_mse_misfit: str | None = None
    """Why an MSE that it returns unasked does not fit the design, if it does not."""

    def has_mse_in(self, replicate: int) -> bool:
        return self.mse is not None and replicate <= (self.mse.replicates or replicate)

    def __reduce__(self) -> tuple[Any, ...]:
        fields = (self.name, self.method, self.options, self.mse, self.own_mse_misfit)
        return (
            (BoundEstimator, fields)
            if is_built_in(self.method.function)
            else reduce_with_user_code(BoundEstimator, fields)
        )
