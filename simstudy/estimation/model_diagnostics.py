"""How well a fitted mixed model suits its sample."""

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
    """Tables that start with an `estimator` column."""

    units: pd.DataFrame
    """`domain`, `transformed`, `fitted`, the standardised `residual`, and `cooks_distance` of the fixed part."""
    effects: pd.DataFrame
    """`domain` and `effect`, for sampled domains; the first coefficient's if there are several."""
    profile: pd.DataFrame
    """`lambda`, `log_likelihood` less its maximum, and `is_best`."""


def diagnose(sample: Sample, names: Sequence[str], chosen: Sequence[str]) -> Diagnosis | None:
    """Diagnose the chosen estimators, or else one for each kind of model. It never costs the estimates."""
    parts: dict[Hashable, Diagnosis] = {}
    for name in chosen or names:
        try:
            with one_thread(), np.errstate(all="ignore"):
                estimate = estimate_of(sample, name)
                if not isinstance(model := estimate.model, UnitModel):
                    raise FitError("it has no mixed model")
                if (key := name if chosen else model.kind) not in parts:
                    parts[key] = _diagnose(sample, name, model, estimate.parameters.get("lambda"))
        except Exception as error:  # the estimator's own run records the failure
            if chosen:
                say(f"No diagnostics for '{name}': {error}")
    return Diagnosis(*map(pd.concat, zip(*parts.values(), strict=True))) if parts else None


def _diagnose(sample: Sample, name: str, model: UnitModel, best_lambda: float | None) -> Diagnosis:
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
    values, criteria = np.zeros(0), np.zeros(0)
    if model.profile and best_lambda is not None:
        profile = model.profile()
        values = np.unique([best_lambda, *map(profile.value_at, np.linspace(0, 1, 61))])
        criteria = np.array([profile(value) for value in values]) - profile(best_lambda)
    curve = {"lambda": values, "log_likelihood": -criteria / 2, "is_best": values == best_lambda}
    return Diagnosis(*(pd.DataFrame({"estimator": name, **table}) for table in (units, effects, curve)))


def statistics(sample: Sample, model: UnitModel) -> dict[str, float]:
    """What emdi prints: of the unweighted REML fit, where the model has a random intercept and one variance."""
    y, x = nested_error.transformed_response(sample, model.transform), sample.matrix(model.formula)
    beta, effects = model.beta, model.effects[:, 0]
    values = {}
    if model.random is None and not model.cells and not model.second:
        fit = nested_error.nested_error_fit(sample, model.formula, model.transform)
        beta, effects = fit.beta, fit.domain_effect
        if random := fit.sigma2_u + fit.sigma2_e:
            fixed = float(np.var(x @ beta, ddof=1))
            values = {
                "marginal_r2": fixed / (fixed + random),
                "conditional_r2": (fixed + fit.sigma2_u) / (fixed + random),
                "icc": fit.sigma2_u / random,
            }
        if not np.array_equal(beta, model.beta):
            values |= sample.frame.named(model.formula, beta, "unweighted_beta")
    return values | _shape("residual", y - x @ beta) | _shape("effect", effects[sample.domains.sizes > 0])


def _shape(prefix: str, values: Array) -> dict[str, float]:
    from scipy import stats  # slow to import, and studies never need it

    if len(values) < 3 or np.ptp(values) == 0:
        return {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the p-value is rough past 5,000 units; W is not
        shape = [stats.skew(values), stats.kurtosis(values, fisher=False), stats.shapiro(values).statistic]
    return {
        f"{prefix}_{name}": float(value)
        for name, value in zip(("skewness", "kurtosis", "shapiro_w"), shape, strict=True)
    }
