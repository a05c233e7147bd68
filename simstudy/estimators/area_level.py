"""The area-level model."""

import numpy as np
from scipy.optimize import minimize_scalar

from simstudy.base.arrays import Array
from simstudy.design.sample import Sample
from simstudy.design.variance import direct_means
from simstudy.errors import FitError
from simstudy.models.least_squares import orthonormal_basis
from simstudy.plugins.interface import Estimate, Formula, estimator


@estimator("fay_herriot", mse=["analytic"], design_variance="estimate")
def fay_herriot(sample: Sample, *, model: Formula) -> Estimate:
    """EBLUP of Fay and Herriot (1979) on the domains' direct means, with the domain means of `model` as covariates.

    REML, with the MSE g1 + g2 + 2 g3 of Datta and Lahiri (2000). A domain whose direct variance is 0 keeps its direct
    estimate, stays out of the fit and has no MSE.
    """
    frame, sizes = sample.frame, sample.frame.domains.sizes
    direct, variance = direct_means(sample)
    is_fitted = variance > 1e-20 * direct**2
    x_all = frame.model(model).domain_sums / np.maximum(sizes, 1)[:, None]
    basis = orthonormal_basis(x_all[is_fitted])
    if is_fitted.sum() <= basis.rank:
        raise FitError(
            f"{is_fitted.sum()} domains with a direct variance are too few for {x_all.shape[1]} coefficients"
        )
    sample.note_dropped(model, basis.dropped)
    y, psi = direct[is_fitted], variance[is_fitted]

    def criterion(sigma2_u: float) -> float:
        weights = 1 / (sigma2_u + psi)
        residuals = basis.weighted(weights).residuals(y)
        information = (basis.vectors.T * weights) @ basis.vectors
        return float(weights @ residuals**2 - np.log(weights).sum() + np.linalg.slogdet(information)[1])

    grid = np.append(0, np.geomspace(psi.min() / 100, 10 * max(psi.max(), basis.residuals(y) @ basis.residuals(y)), 40))
    best = int(np.argmin([criterion(value) for value in grid]))
    ends = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    sigma2_u = min(ends[0], minimize_scalar(criterion, bounds=ends, options={"xatol": 1e-9 * ends[1]}).x, key=criterion)

    weights = 1 / (sigma2_u + psi)
    gls = basis.weighted(weights)
    beta, shrinkage = gls.coefficients(y), np.where(np.isnan(direct), 0.0, 1.0)
    shrinkage[is_fitted] = sigma2_u * weights
    means = shrinkage * np.nan_to_num(direct) + (1 - shrinkage) * (x_all @ beta)

    def mse() -> Array:
        g1, g3 = sigma2_u * (1 - shrinkage), np.zeros(len(sizes))
        g1[(shrinkage == 1) & (sample.domains.sizes < sizes)] = np.nan  # its direct variance of 0 is no estimate
        g3[is_fitted] = psi**2 * weights**3 * 2 / (weights @ weights)
        g2_rows = (sizes * (1 - shrinkage))[:, None] * x_all @ gls.to_coefficients
        return np.asarray(frame.area_sum(sizes**2 * (g1 + 2 * g3)) + (frame.area_sum(g2_rows) ** 2).sum(axis=1))

    return Estimate(sizes * means, {"sigma2_u": float(sigma2_u), **frame.named(model, beta)}, mse=mse)
