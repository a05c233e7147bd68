"""Automatic choice of the Huber constants `b_psi` and `b_phi`, by a grid search on pseudo-populations."""

from typing import Literal

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.base.randomness import random_stream
from simstudy.errors import FitError
from simstudy.fits.error_variance import CONSTANT, ErrorVariance
from simstudy.fits.m_quantiles import domain_scales, huber_fit, residual_multipliers
from simstudy.fits.pseudo_populations import fit_donor_model, resampling_design
from simstudy.fits.unit_model import DomainRegressions
from simstudy.sample.sample import Sample

NumberOrAuto = float | Literal["auto"]
_B_PSI_GRID = (0.75, 1.345, 2.5, 5.0)
_B_PHI_GRID = (0.25, 0.5, 1.0, 2.0, 3.0, 6.0)
_TRIAL_POPULATIONS = 16


def tuning_constants(
    sample: Sample,
    model: str,
    b_psi: NumberOrAuto,
    b_phi: NumberOrAuto,
    adjustment: str,
    weighted: bool,
    match: tuple[str, ...],
    variance: ErrorVariance = CONSTANT,
) -> tuple[float, float, dict[str, float]]:
    """Return the Huber constants `b_psi` and `b_phi`, choosing from the sample any that is "auto".

    The third result holds the constants that were chosen, by name, to be reported as parameters.
    """
    if b_psi != "auto" and b_phi != "auto":
        return b_psi, b_phi, {}
    b_psis = _B_PSI_GRID if b_psi == "auto" else (b_psi,)
    b_phis = _B_PHI_GRID if b_phi == "auto" else (b_phi,)
    key = (model, b_psis, b_phis, adjustment, weighted, match, variance)
    best_b_psi, best_b_phi = sample.cached(("constants", *key), lambda: _grid_search(sample, *key))
    chosen = {}
    if b_psi == "auto":
        chosen["b_psi"] = best_b_psi
    if b_phi == "auto":
        chosen["b_phi"] = best_b_phi
    return best_b_psi, best_b_phi, chosen


def _grid_search(
    sample: Sample,
    model: str,
    b_psis: tuple[float, ...],
    b_phis: tuple[float, ...],
    adjustment: str,
    weighted: bool,
    match: tuple[str, ...],
    variance: ErrorVariance,
) -> tuple[float, float]:
    """Return the pair (b_psi, b_phi) with the lowest mean RRMSE over the domains, in samples from pseudo-populations.

    For speed, each trial fits one Huber regression instead of the estimator's own fit for each domain.
    """
    frame = sample.frame
    donor_model = fit_donor_model(sample, match)
    sampler = sample.weighted_alike(resampling_design(sample, match), frame)
    rng = random_stream(*sample.context.seed, "tuning")
    squared_errors = []
    for _ in range(_TRIAL_POPULATIONS):
        population = donor_model.population(rng)
        truth = frame.domain_sum(population)
        trial = sample.drawn_again(sampler, population, rng).in_context(events=[])
        try:
            totals = np.array(
                [_trial_totals(trial, model, b_psi, b_phis, adjustment, weighted, variance) for b_psi in b_psis]
            )
            squared_errors.append(ratio(totals - truth, truth) ** 2)
        except FitError:
            continue
        finally:
            trial.release()
    if not squared_errors:
        raise FitError(
            "`auto` cannot choose the tuning constants, because the model could not be fitted in any of the trial "
            "pseudo-populations. Give them as numbers"
        )
    mean_rrmse = np.sqrt(np.mean(squared_errors, axis=0)).mean(axis=2)
    psi_index, phi_index = np.unravel_index(mean_rrmse.argmin(), mean_rrmse.shape)
    return b_psis[psi_index], b_phis[phi_index]


def _trial_totals(
    trial: Sample,
    model: str,
    b_psi: float,
    b_phis: tuple[float, ...],
    adjustment: str,
    weighted: bool,
    variance: ErrorVariance,
) -> list[Array]:
    """Return the bias-adjusted domain totals from a Huber regression with `b_psi`: an array for each of `b_phis`."""
    regression, solution = huber_fit(trial, model, b_psi, weighted, variance)
    fitted = DomainRegressions.pooled(trial, model, regression.coefficients(solution), variance)
    unadjusted = fitted.totals(trial, census=False)
    omega = domain_scales(trial, fitted.residuals, variance)
    totals = []
    for b_phi in b_phis:
        multipliers = residual_multipliers(trial, fitted.residuals, adjustment, b_phi * omega, weighted, census=False)
        totals.append(unadjusted + trial.domain_sum(multipliers * fitted.residuals))
    return totals
