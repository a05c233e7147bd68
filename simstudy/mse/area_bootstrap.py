"""The parametric bootstrap of the Fay-Herriot model, for data that are direct estimates with known standard errors.

See González-Manteiga et al. (2008). On the scale of the fitted model, each draw is

    true value_d = x_d' beta + u_d,    direct_d = true value_d + e_d,    u_d ~ N(0, sigma2_u),    e_d ~ N(0, psi_d)
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from simstudy.base.arrays import Array
from simstudy.base.intervals import NORMAL_95
from simstudy.fits.area_model import AreaModel
from simstudy.models.mixed.area_level import Scale
from simstudy.mse.bootstrap import BootstrapPopulation
from simstudy.survey_data.unlinked_samples import AreaSample


def area_populations(sample: AreaSample, model: AreaModel, rng: np.random.Generator) -> Iterator[BootstrapPopulation]:
    """Yield, without end, true values for all the areas, with new direct estimates for the areas that have one.

    An area whose direct estimate has no logarithm keeps that estimate, and so gets the synthetic estimate in every
    draw. An area whose sampling variance is 0 or unknown gets no MSE, because its error cannot be simulated.
    """
    rows = sample.selection.rows
    is_simulated = ~np.isnan(model.psi)
    while True:
        effects, errors = rng.standard_normal((2, len(model.psi)))
        means = model.synthetic + np.sqrt(model.sigma2_u) * effects
        direct = _on_original_scale(model.scale, means + np.sqrt(model.psi) * errors)
        variances = np.where(is_simulated, _direct_variances(model.scale, direct, model.psi), sample.errors.variances)
        resample = sample.with_response(np.where(is_simulated[rows], direct[rows], sample.y))
        resample = replace(resample, errors=sample.errors._replace(variances=variances))
        yield BootstrapPopulation(resample, _on_original_scale(model.scale, means), is_unassessed=model.psi == 0)


def _on_original_scale(scale: Scale, values: Array) -> Array:
    """Transform values back from the model's scale. An angle beyond 0 or pi / 2 gives a proportion of 0 or 1."""
    if scale == "arcsine":
        return np.asarray(np.sin(np.clip(values, 0, np.pi / 2)) ** 2)
    return np.exp(values) if scale == "log" else values


def _direct_variances(scale: Scale, direct: Array, psi: Array) -> Array:
    """Return the variances of the direct estimates that `fay_herriot` converts to `psi` on the model's scale."""
    if scale == "arcsine":
        # The delta method does not apply to a proportion of 0 or 1. The fit uses the angle of its 95% interval instead.
        at_limit = (np.sin(np.minimum(NORMAL_95 * np.sqrt(psi), np.pi / 2)) ** 2 / NORMAL_95) ** 2
        return np.asarray(np.where((direct > 0) & (direct < 1), 4 * direct * (1 - direct) * psi, at_limit))
    return np.asarray(direct**2 * psi) if scale == "log" else psi
