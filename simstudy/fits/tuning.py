"""Huber's constants, chosen by a sweep on populations that are built from the sample."""

from typing import Literal

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.base.randomness import random_stream
from simstudy.errors import FitError
from simstudy.fits.error_variance import CONSTANT, ErrorVariance
from simstudy.fits.m_quantiles import adjustment_terms, centre_fit, domain_scales
from simstudy.fits.pseudo_populations import design_of, lookalikes
from simstudy.fits.unit_model import DomainRegressions
from simstudy.sample.sample import Sample

Constant = float | Literal["auto"]
_B_PSI = (0.75, 1.345, 2.5, 5.0)
_B_PHI = (0.25, 0.5, 1.0, 2.0, 3.0, 6.0)
_POPULATIONS = 16


def constants(
    sample: Sample,
    model: str,
    b_psi: Constant,
    b_phi: Constant,
    adjustment: str,
    weighted: bool,
    match: tuple[str, ...],
    variance: ErrorVariance = CONSTANT,
) -> tuple[float, float, dict[str, float]]:
    """b_psi and b_phi, and those of them that were chosen, to report."""
    if b_psi != "auto" and b_phi != "auto":
        return b_psi, b_phi, {}
    grids = (_B_PSI if b_psi == "auto" else (b_psi,), _B_PHI if b_phi == "auto" else (b_phi,))
    key = (model, *grids, adjustment, weighted, match, variance)
    psi, phi = sample.cached(("constants", *key), lambda: _sweep(sample, *key))
    chosen = {}
    if b_psi == "auto":
        chosen["b_psi"] = psi
    if b_phi == "auto":
        chosen["b_phi"] = phi
    return psi, phi, chosen


def _sweep(
    sample: Sample,
    model: str,
    b_psis: tuple[float, ...],
    b_phis: tuple[float, ...],
    adjustment: str,
    weighted: bool,
    match: tuple[str, ...],
    variance: ErrorVariance,
) -> tuple[float, float]:
    """The pair with the least mean RRMSE. Huber's regression stands in for the domains' own fits, for speed."""
    frame = sample.frame
    built = lookalikes(sample, match)
    sampler = sample.weighted_alike(design_of(sample, match), frame)
    rng = random_stream(*sample.context.seed, "tuning")
    squares = []
    for _ in range(_POPULATIONS):
        population = built.population(rng)
        truth = frame.domain_sum(population)
        selection = sampler.draw(rng)
        trial = sample.with_units(frame, selection, population[selection.rows]).in_context(events=[])
        try:
            totals = np.array(
                [_totals(trial, model, b_psi, b_phis, adjustment, weighted, variance) for b_psi in b_psis]
            )
            squares.append(ratio(totals - truth, truth) ** 2)
        except FitError:
            continue
        finally:
            trial.release()
    if not squares:
        raise FitError("no trial population could be fitted, so the constants cannot be chosen")
    scores = np.sqrt(np.mean(squares, axis=0)).mean(axis=2)
    psi, phi = np.unravel_index(scores.argmin(), scores.shape)
    return b_psis[psi], b_phis[phi]


def _totals(
    trial: Sample,
    model: str,
    b_psi: float,
    b_phis: tuple[float, ...],
    adjustment: str,
    weighted: bool,
    variance: ErrorVariance,
) -> list[Array]:
    regression, centre = centre_fit(trial, model, b_psi, weighted, variance)
    fitted = DomainRegressions.pooled(trial, model, regression.coefficients(centre), variance)
    plain = fitted.totals(trial, census=False)
    omega = domain_scales(trial, fitted.residuals, variance)
    terms = (adjustment_terms(trial, fitted.residuals, adjustment, b_phi * omega, weighted, False) for b_phi in b_phis)
    return [plain + trial.domain_sum(added * fitted.residuals) for added in terms]
