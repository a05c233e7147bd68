"""The fitted Fay-Herriot model, as the parametric bootstrap needs it to simulate new direct estimates."""

from dataclasses import dataclass

from simstudy.base.arrays import Array
from simstudy.models.mixed.area_level import Scale


@dataclass(frozen=True)
class AreaModel:
    """A Fay-Herriot model of the domain means. Its parameters are on the scale on which it was fitted."""

    scale: Scale
    synthetic: Array
    """Each domain's regression prediction, x_d' beta."""
    sigma2_u: float
    """The variance of the domain effects."""
    psi: Array
    """The sampling variance that the fit used for each domain, after any smoothing.

    It is NaN for a domain that gets the synthetic estimate, and 0 for one that keeps its direct estimate.
    """
