"""Diagnostics of how well a mixed model fits its sample: residuals, domain effects and summary statistics."""

import warnings
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.base.terminal import say
from simstudy.errors import FitError
from simstudy.fits import nested_error
from simstudy.fits.unit_model import UnitModel
from simstudy.models.least_squares import cooks_distances
from simstudy.plugins.interface import estimate_of
from simstudy.sample.sample import Sample
from simstudy.simulation.experiment import one_thread


class Diagnosis(NamedTuple):
    """The data for the diagnostic plots of fitted mixed models. Each table starts with an `estimator` column."""

    units: pd.DataFrame
    """A row for each sampled unit.

    The columns are `domain`, the `transformed` response, the `fitted` value, the standardised `residual`, and
    `cooks_distance` in the regression on the fixed part.
    """
    effects: pd.DataFrame
    """A row for each sampled domain, with `domain` and its predicted random `effect`.

    If the model has several random coefficients, this is the effect on the first.
    """
    profile: pd.DataFrame
    """The likelihood profile of the transformation parameter, which is empty if no parameter was fitted.

    The columns are `lambda`, the `log_likelihood` minus its maximum, and `is_best`, which marks the fitted value.
    """


def diagnose(sample: Sample, names: Sequence[str], chosen: Sequence[str]) -> Diagnosis | None:
    """Return the data for the diagnostic plots of the estimators' mixed models, or None if there are none.

    The estimators in `chosen` are diagnosed. If it is empty, the first estimator in `names` with each kind of model is
    diagnosed. An estimator whose diagnostics fail is skipped, so that the estimates are never lost.
    """
    diagnoses: dict[Hashable, Diagnosis] = {}
    for name in chosen or names:
        try:
            with one_thread(), np.errstate(all="ignore"):
                estimate = estimate_of(sample, name)
                if not isinstance(model := estimate.model, UnitModel):
                    raise FitError("it has no mixed model")
                key = name if chosen else model.kind
                if key not in diagnoses:
                    diagnoses[key] = _diagnose_model(sample, name, model, estimate.parameters.get("lambda"))
        except Exception as error:  # the estimator's own run records the failure
            if chosen:
                say(f"No diagnostics for '{name}': {error}")
    if not diagnoses:
        return None
    return Diagnosis(*(pd.concat(tables) for tables in zip(*diagnoses.values(), strict=True)))


def _diagnose_model(sample: Sample, name: str, model: UnitModel, best_lambda: float | None) -> Diagnosis:
    """Return the residuals, domain effects and likelihood profile of the model of the estimator `name`."""
    y = nested_error.transformed_response(sample, model.transform)
    labels = np.array(sample.domains.labels)
    units = {
        "domain": labels[sample.domain],
        "transformed": y,
        "fitted": model.mean(sample),
        "residual": model.standardised_residuals(sample),
        "cooks_distance": cooks_distances(nested_error.model_basis(sample, model.formula), y),
    }
    sampled = sample.domains.sizes > 0
    effects = {"domain": labels[sampled], "effect": model.effects[sampled, 0]}
    lambdas, criteria = np.zeros(0), np.zeros(0)
    if model.profile and best_lambda is not None:
        profile = model.profile()
        lambdas = np.unique([best_lambda, *map(profile.value_at, np.linspace(0, 1, 61))])
        criteria = np.array([profile(value) for value in lambdas]) - profile(best_lambda)
    curve = {"lambda": lambdas, "log_likelihood": -criteria / 2, "is_best": lambdas == best_lambda}
    return Diagnosis(*(pd.DataFrame({"estimator": name, **table}) for table in (units, effects, curve)))


def model_statistics(sample: Sample, model: UnitModel) -> dict[str, float]:
    """Return the summary statistics of a fitted mixed model that R's emdi prints, by name.

    They always include the skewness, kurtosis and Shapiro-Wilk W of the residuals and of the domain effects. For a
    model with only a random intercept and one error variance, they describe the unweighted REML fit. They then also
    include the marginal and conditional R2, the intraclass correlation, and the unweighted coefficients if the
    estimator used different ones.
    """
    y, x = nested_error.transformed_response(sample, model.transform), sample.matrix(model.formula)
    beta, effects = model.beta, model.effects[:, 0]
    values = {}
    if model.random is None and not model.cells and not model.second:
        fit = nested_error.nested_error_fit(sample, model.formula, model.transform)
        beta, effects = fit.beta, fit.domain_effect
        if random_variance := fit.sigma2_u + fit.sigma2_e:
            fixed_variance = float(np.var(x @ beta, ddof=1))
            values = {
                "marginal_r2": fixed_variance / (fixed_variance + random_variance),
                "conditional_r2": (fixed_variance + fit.sigma2_u) / (fixed_variance + random_variance),
                "icc": fit.sigma2_u / random_variance,
            }
        if not np.array_equal(beta, model.beta):
            values |= sample.frame.named(model.formula, beta, "unweighted_beta")
    return (
        values
        | _normality_statistics("residual", y - x @ beta)
        | _normality_statistics("effect", effects[sample.domains.sizes > 0])
    )


def _normality_statistics(prefix: str, values: Array) -> dict[str, float]:
    """Return the skewness, kurtosis (not excess) and Shapiro-Wilk W of `values`, under names that start with `prefix`.

    The result is empty if there are fewer than three values, or if they are all equal.
    """
    from scipy import stats  # slow to import, and studies never need it

    if len(values) < 3 or np.ptp(values) == 0:
        return {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy warns of a rough p-value above 5,000 units, but only W is used
        shape = [stats.skew(values), stats.kurtosis(values, fisher=False), stats.shapiro(values).statistic]
    return {
        f"{prefix}_{name}": float(value)
        for name, value in zip(("skewness", "kurtosis", "shapiro_w"), shape, strict=True)
    }
