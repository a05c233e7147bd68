"""Estimators that fit log(y + shift) and correct the way back (Bocci and Smith, sections 2.2.2 and 2.3.2)."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from annotated_types import Ge, Le

from simstudy.base.arrays import Array, ratio
from simstudy.errors import FitError
from simstudy.estimators.option_types import MODEL_BOOTSTRAPS
from simstudy.fits import nested
from simstudy.fits.non_normal import log_scale_fit
from simstudy.fits.prediction import for_units, lognormal_totals, unsampled_totals
from simstudy.fits.unit_model import UnitModel
from simstudy.models.least_squares import squared_lengths
from simstudy.models.mixed.nested_error import NestedErrorFit
from simstudy.plugins.interface import Estimate, Formula, OnlyWith, estimator
from simstudy.sample.sample import Sample

Order: TypeAlias = Literal["exponential", "linear"]


class _LogModel:
    """The nested error model of log(y + shift), and the parts that the corrections are made of."""

    def __init__(self, sample: Sample, model: str, shift: float | None, weighting: nested.Weighting = "none") -> None:
        self._sample, self._model = sample, model
        self.log, self._parameters = nested.choose_transform(sample, model, "log", shift)
        self.fit = nested.nested_error_fit(sample, model, self.log, weighting)
        self._key = (model, self.log, weighting)

    def exponentiated(self) -> Array:
        """exp(x'b) for every unit."""
        return nested.exponentiated(self._sample, *self._key)

    def beta_root(self) -> Array:
        """L with L L' = V(b)."""
        return nested.nested_design(self._sample, self._model).beta_covariance_root(self.fit)

    def fixed_part_variance(self) -> Array:
        """x' V(b) x for every unit."""
        x = self._sample.frame.matrix(self._model)
        return self._sample.cached(("x'Vx", *self._key), lambda: squared_lengths(x, self.beta_root()))

    def component_covariance(self) -> Array:
        """V(s2u, s2e)."""
        design = nested.nested_design(self._sample, self._model)
        return self._sample.cached(("V(s2)", *self._key), lambda: design.component_covariance(self.fit))

    def synthetic(self, first_order: Order = "exponential", second_order: Order = "exponential") -> tuple[Array, float]:
        """Karlberg's prediction of y + shift: a part for every unit, and the log of a factor common to all."""

        def predict() -> tuple[Array, float]:
            half_variance = (self.fit.sigma2_u + self.fit.sigma2_e) / 2
            if first_order == "exponential":  # (6) and (7)
                first, of_variance = half_variance, self.component_covariance().sum() / 4
            else:  # (13) and (14)
                first, of_variance = math.log1p(half_variance), 0.0
            correction = (self.fixed_part_variance() + of_variance) / 2
            divisor = 1 + correction if second_order == "linear" else np.exp(correction)  # (15) or (7)
            return self.exponentiated() / divisor, first

        return self._sample.cached(("karlberg", first_order, second_order, *self._key), predict)

    def best_factor(self) -> Array:
        """The exponent of (10) and of (19), less x'b, for each domain."""
        return np.asarray(self.fit.domain_effect + (self.fit.sigma2_e + self.fit.effect_variance) / 2)

    def estimate(self, totals: Array) -> Estimate:
        parameters = self._parameters | nested.fit_parameters(self._sample, self._model, self.fit)
        return Estimate(totals, parameters, model=UnitModel.of(self._model, self.log, self.fit))

    def estimate_from(self, by_unit: Array, log_factor: Array | float, census: bool) -> Estimate:
        parts = (self._sample, by_unit, log_factor, self.log.shift)
        return replace(self.estimate(lognormal_totals(*parts, census)), predictions=_predictions(*parts))


def _predictions(sample: Sample, by_unit: Array, log_factor: Array | float, shift: float) -> Callable[..., Array]:
    domains = sample.frame.domains
    return for_units(lambda: by_unit * domains.spread(np.broadcast_to(np.exp(log_factor), len(domains))) - shift)


@estimator("karlberg", mse=MODEL_BOOTSTRAPS, basis="model")
def karlberg(
    sample: Sample,
    *,
    model: Formula,
    shift: float | None = None,
    first_order: Order = "exponential",
    second_order: Order = "exponential",
    census: bool = False,
) -> Estimate:
    """Karlberg-type synthetic predictor (Chandra and Chambers 2011). Bocci and Smith (6), (7) and (13) to (15)."""
    fitted = _LogModel(sample, model, shift)
    return fitted.estimate_from(*fitted.synthetic(first_order, second_order), census)


@estimator("model_based_direct", mse=MODEL_BOOTSTRAPS, basis="model")
def model_based_direct(sample: Sample, *, model: Formula, shift: float | None = None) -> Estimate:
    """Model-based direct estimator: weights calibrated on Karlberg's predictions. Bocci and Smith (8), (9)."""
    fitted = _LogModel(sample, model, shift)
    domains, index = sample.domains, sample.index
    fit = fitted.fit
    if fit.sigma2_e == 0:
        raise FitError("the model fits the sample exactly, so the weights are not defined")

    def sampled_and_rest(values: Array) -> tuple[Array, Array]:
        return values[index], unsampled_totals(sample, values)

    # In a domain V is proportional to diag(a^2) + shared a a', with a = exp(x'b).
    a, a_rest = sampled_and_rest(fitted.exponentiated())
    shared = -math.expm1(-fit.sigma2_u) / math.expm1(fit.sigma2_e)
    pull = shared / (1 + shared * domains.sizes)
    predicted, predicted_rest = sampled_and_rest(fitted.synthetic()[0])  # a common factor changes no weight
    m = np.column_stack([np.ones(sample.size), predicted / predicted.mean()])
    m_rest = np.array([sample.frame.size - sample.size, predicted_rest.sum() / predicted.mean()])

    scaled = m / a[:, None]
    solved = (scaled - domains.spread(pull[:, None] * domains.sum(scaled))) / a[:, None]  # V_ss^-1 M_s
    borrowed = domains.spread(pull * a_rest) / a  # V_ss^-1 V_sr 1
    information = m.T @ solved
    unit = 1 / np.sqrt(information.diagonal())
    multipliers = np.linalg.lstsq(information * np.outer(unit, unit), unit * (m_rest - borrowed @ m), rcond=1e-12)[0]
    weights = 1 + borrowed + solved @ (unit * multipliers)
    return fitted.estimate(np.where(domains.sizes > 0, sample.domain_sum(weights * sample.y), np.nan))


def _check(options: Mapping[str, Any], mse: str | None) -> str | None:
    if options["errors"] != "normal" and (options["bias_corrected"] or mse in MODEL_BOOTSTRAPS):
        return f"`{'bias_corrected' if options['bias_corrected'] else mse}` is for normal errors"
    return None


@estimator("lognormal_eb", mse=MODEL_BOOTSTRAPS, check=_check, basis="model")
def lognormal_eb(
    sample: Sample,
    *,
    model: Formula,
    shift: float | None = None,
    bias_corrected: bool = False,
    errors: Literal["normal", "mixture", "skew_normal", "gb2"] = "normal",
    components: Annotated[int, Ge(1), Le(3), OnlyWith("errors", ("mixture",))] = 2,
    census: bool = False,
) -> Estimate:
    """Empirical best predictor under the lognormal model (Berg and Chandra 2014). Bocci and Smith (10) to (12).

    With other `errors` on the log scale it is exp(x'b) E(exp u | sample) E exp(e), by maximum likelihood.
    """
    if errors != "normal":
        log, parameters = nested.choose_transform(sample, model, "log", shift)
        found = log_scale_fit(sample, model, log, errors, components)
        by_unit = np.exp(sample.frame.linear_predictor(model, found.beta))
        parameters |= found.parameters | {
            "log_likelihood": found.log_likelihood,
            **sample.frame.named(model, found.beta),
        }
        parts = (sample, by_unit, found.log_factor, log.shift)
        return Estimate(lognormal_totals(*parts, census), parameters, predictions=_predictions(*parts))
    frame = sample.frame
    fitted = _LogModel(sample, model, shift)
    fit = fitted.fit
    by_unit, log_factor = fitted.exponentiated(), fitted.best_factor()
    if bias_corrected and fit.sigma2_e > 0:
        sizes = sample.domains.sizes
        root = fitted.beta_root()
        x_mean = ratio(sample.domain_sum(sample.matrix(model)), sizes[:, None])
        mean_residual = ratio(sample.domain_sum(nested.transformed(sample, fitted.log)), sizes) - x_mean @ fit.beta
        # a_i = (x - gamma xbar)' V(b) (x - gamma xbar), multiplied out
        centre = fit.shrinkage[:, None] * x_mean @ root
        by_domain = (centre**2).sum(axis=1) + _variance_terms(fit, sizes, mean_residual, fitted.component_covariance())
        by_unit = by_unit * np.exp(frame.linear_predictor(model, centre @ root.T) - fitted.fixed_part_variance() / 2)
        log_factor = log_factor - by_domain / 2
    return fitted.estimate_from(by_unit, log_factor, census)


def _variance_terms(fit: NestedErrorFit, n: Array, mean_residual: Array, covariance: Array) -> Array:
    """c1 V(s2e) + c2 V(s2u) + 2 c3 Cov of (12), from the derivatives of f = gamma d + (s2e + s2u (1 - gamma)) / 2.

    They are written in t = s2e + n s2u, where they stay finite at s2u = 0 and n = 0.
    """
    u, e, d = fit.sigma2_u, fit.sigma2_e, mean_residual
    t = e + n * u
    f_e = 0.5 + n * u * (u / 2 - d) / t**2
    f_u = e * (e / 2 + n * d) / t**2
    f_ee = -2 * n * u * (u / 2 - d) / t**3
    f_uu = -2 * n * e * (e / 2 + n * d) / t**3
    f_eu = n * (u * e + d * (n * u - e)) / t**3
    c1, c2, c3 = f_e**2 + f_ee, f_u**2 + f_uu, f_e * f_u + f_eu
    return np.asarray(c1 * covariance[1, 1] + c2 * covariance[0, 0] + 2 * c3 * covariance[0, 1])


@estimator("swee", mse=MODEL_BOOTSTRAPS, basis="model")
def swee(sample: Sample, *, model: Formula, shift: float | None = None, census: bool = False) -> Estimate:
    """Lognormal predictor from survey-weighted estimating equations (Zimmermann and Münnich 2018).

    Bocci and Smith (17) to (19).
    """
    fitted = _LogModel(sample, model, shift, "moments")
    return fitted.estimate_from(fitted.exponentiated(), fitted.best_factor(), census)
