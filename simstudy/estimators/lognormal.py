"""Estimators that model log(y + shift), and correct the bias of the back-transformation.

Equation numbers refer to Bocci and Smith, sections 2.2.2 and 2.3.2.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from annotated_types import Ge, Le

from simstudy.base.arrays import Array, ratio
from simstudy.errors import FitError
from simstudy.estimators.option_types import MODEL_BOOTSTRAPS
from simstudy.fits import nested_error
from simstudy.fits.non_normal import log_scale_fit
from simstudy.fits.prediction import lazy_predictions, lognormal_totals, unsampled_totals
from simstudy.fits.unit_model import UnitModel
from simstudy.models.least_squares import quadratic_forms
from simstudy.models.mixed.nested_error import NestedErrorFit
from simstudy.plugins.interface import Estimate, Formula, OnlyWith, estimator
from simstudy.sample.sample import Sample

Order: TypeAlias = Literal["exponential", "linear"]


class _LogModel:
    """A sample's nested error model of log(y + shift), with the quantities that the bias corrections need."""

    def __init__(
        self, sample: Sample, model: str, shift: float | None, weighting: nested_error.Weighting = "none"
    ) -> None:
        self._sample, self._model = sample, model
        self.log, self._parameters = nested_error.choose_transform(sample, model, "log", shift)
        self.fit = nested_error.nested_error_fit(sample, model, self.log, weighting)
        self._key = (model, self.log, weighting)

    def exponentiated(self) -> Array:
        """Return exp(x'b) for every unit of the frame."""
        return nested_error.exponentiated(self._sample, *self._key)

    def beta_covariance_root(self) -> Array:
        """Return a matrix L for which L L' is V(b), the covariance matrix of the coefficients."""
        return nested_error.nested_design(self._sample, self._model).beta_covariance_root(self.fit)

    def fixed_part_variance(self) -> Array:
        """Return x' V(b) x, the variance of the estimated x'b, for every unit of the frame."""
        x = self._sample.frame.matrix(self._model)
        return self._sample.cached(("x'Vx", *self._key), lambda: quadratic_forms(x, self.beta_covariance_root()))

    def component_covariance(self) -> Array:
        """Return the 2 by 2 covariance matrix of the estimated variance components (sigma2_u, sigma2_e)."""
        design = nested_error.nested_design(self._sample, self._model)
        return self._sample.cached(("V(s2)", *self._key), lambda: design.component_covariance(self.fit))

    def synthetic(self, first_order: Order = "exponential", second_order: Order = "exponential") -> tuple[Array, float]:
        """Return Karlberg's synthetic prediction of y + shift, as two factors.

        The first is an array with a value for every unit of the frame. The second is common to all units, and is
        returned as its log.
        """

        def predict() -> tuple[Array, float]:
            half_variance = (self.fit.sigma2_u + self.fit.sigma2_e) / 2
            if first_order == "exponential":  # (6) and (7)
                log_factor, from_components = half_variance, self.component_covariance().sum() / 4
            else:  # (13) and (14)
                log_factor, from_components = math.log1p(half_variance), 0.0
            correction = (self.fixed_part_variance() + from_components) / 2
            divisor = 1 + correction if second_order == "linear" else np.exp(correction)  # (15) or (7)
            return self.exponentiated() / divisor, log_factor

        return self._sample.cached(("karlberg", first_order, second_order, *self._key), predict)

    def eb_log_factor(self) -> Array:
        """Return, for each domain, the log of the factor by which the empirical best predictor multiplies exp(x'b).

        This is the exponent of equations (10) and (19) without x'b.
        """
        return np.asarray(self.fit.domain_effect + (self.fit.sigma2_e + self.fit.effect_variance) / 2)

    def estimate(self, totals: Array) -> Estimate:
        """Return an `Estimate` of these domain totals, with the model and its parameters attached."""
        parameters = self._parameters | nested_error.fit_parameters(self._sample, self._model, self.fit)
        return Estimate(totals, parameters, model=UnitModel.of(self._model, self.log, self.fit))

    def estimate_from_factors(self, unit_factors: Array, log_factor: Array | float, census: bool) -> Estimate:
        """Return the `Estimate` in which a unit's prediction is `unit_factors * exp(log_factor) - shift`."""
        parts = (self._sample, unit_factors, log_factor, self.log.shift)
        return replace(self.estimate(lognormal_totals(*parts, census)), predictions=_unit_predictions(*parts))


def _unit_predictions(
    sample: Sample, unit_factors: Array, log_factor: Array | float, shift: float
) -> Callable[..., Array]:
    """Return a function for `Estimate.predictions` that gives `unit_factors * exp(log_factor) - shift` on demand."""
    domains = sample.frame.domains
    return lazy_predictions(
        lambda: unit_factors * domains.spread(np.broadcast_to(np.exp(log_factor), len(domains))) - shift
    )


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
    """Karlberg-type synthetic predictor (Chandra and Chambers 2011), from a lognormal model with a bias correction.

    It predicts without domain effects. See Bocci and Smith, equations (6) and (7). `first_order: linear` gives their
    (13) and (14), and `second_order: linear` gives their (15).
    """
    fitted = _LogModel(sample, model, shift)
    return fitted.estimate_from_factors(*fitted.synthetic(first_order, second_order), census)


@estimator("model_based_direct", mse=MODEL_BOOTSTRAPS, basis="model")
def model_based_direct(sample: Sample, *, model: Formula, shift: float | None = None) -> Estimate:
    """Model-based direct estimator: a weighted sum of the domain's own sample, with weights from a lognormal model.

    The weights are calibrated on Karlberg's predictions. An unsampled domain has no estimate. See Bocci and Smith,
    equations (8) and (9).
    """
    fitted = _LogModel(sample, model, shift)
    domains, index = sample.domains, sample.index
    fit = fitted.fit
    if fit.sigma2_e == 0:
        raise FitError("the model fits the sample exactly, so the weights are not defined")

    def sampled_and_rest(values: Array) -> tuple[Array, Array]:
        """Split values for the frame into those of the sampled units, and each domain's sum over the other units."""
        return values[index], unsampled_totals(sample, values)

    # In a domain, the covariance V of y is proportional to diag(a^2) + common a a', with a = exp(x'b). That is
    # diagonal plus rank one, so its inverse has a closed form. Below, s marks the sampled units and r the rest.
    a, a_rest = sampled_and_rest(fitted.exponentiated())
    common = -math.expm1(-fit.sigma2_u) / math.expm1(fit.sigma2_e)
    inverse_term = common / (1 + common * domains.sizes)
    predicted, predicted_rest = sampled_and_rest(fitted.synthetic()[0])  # a common factor changes no weight
    m = np.column_stack([np.ones(sample.size), predicted / predicted.mean()])
    m_rest = np.array([sample.frame.size - sample.size, predicted_rest.sum() / predicted.mean()])

    scaled = m / a[:, None]
    solved = (scaled - domains.spread(inverse_term[:, None] * domains.sum(scaled))) / a[:, None]  # V_ss^-1 M_s
    covariance_weights = domains.spread(inverse_term * a_rest) / a  # V_ss^-1 V_sr 1
    information = m.T @ solved
    column_scales = 1 / np.sqrt(information.diagonal())
    shortfall = m_rest - covariance_weights @ m
    scaled_information = information * np.outer(column_scales, column_scales)
    multipliers = np.linalg.lstsq(scaled_information, column_scales * shortfall, rcond=1e-12)[0]
    weights = 1 + covariance_weights + solved @ (column_scales * multipliers)
    return fitted.estimate(np.where(domains.sizes > 0, sample.domain_sum(weights * sample.y), np.nan))


def _check_options(options: Mapping[str, Any], mse: str | None) -> str | None:
    if options["errors"] != "normal" and (options["bias_corrected"] or mse in MODEL_BOOTSTRAPS):
        conflicting = "bias_corrected" if options["bias_corrected"] else mse
        return f"`{conflicting}` is for normal errors only, so it cannot be used with `errors: {options['errors']}`"
    return None


@estimator("lognormal_eb", mse=MODEL_BOOTSTRAPS, check=_check_options, basis="model")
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
    """Empirical best predictor under the lognormal nested error model (Berg and Chandra 2014).

    See Bocci and Smith, equations (10) to (12). `errors` can give the errors on the log scale a distribution other than
    the normal. The model is then fitted by maximum likelihood, and predicts exp(x'b) E(exp(u) | sample) E(exp(e)).
    """
    if errors != "normal":
        log, parameters = nested_error.choose_transform(sample, model, "log", shift)
        non_normal = log_scale_fit(sample, model, log, errors, components)
        unit_factors = np.exp(sample.frame.linear_predictor(model, non_normal.beta))
        parameters |= non_normal.parameters | {
            "log_likelihood": non_normal.log_likelihood,
            **sample.frame.named(model, non_normal.beta),
        }
        parts = (sample, unit_factors, non_normal.log_factor, log.shift)
        return Estimate(lognormal_totals(*parts, census), parameters, predictions=_unit_predictions(*parts))
    frame = sample.frame
    fitted = _LogModel(sample, model, shift)
    fit = fitted.fit
    unit_factors, log_factor = fitted.exponentiated(), fitted.eb_log_factor()
    if bias_corrected and fit.sigma2_e > 0:
        sizes = sample.domains.sizes
        root = fitted.beta_covariance_root()
        x_mean = ratio(sample.domain_sum(sample.matrix(model)), sizes[:, None])
        mean_residual = (
            ratio(sample.domain_sum(nested_error.transformed_response(sample, fitted.log)), sizes) - x_mean @ fit.beta
        )
        # a_i = (x - gamma xbar)' V(b) (x - gamma xbar), multiplied out
        centre = fit.shrinkage[:, None] * x_mean @ root
        by_domain = (centre**2).sum(axis=1) + _variance_terms(fit, sizes, mean_residual, fitted.component_covariance())
        unit_factors = unit_factors * np.exp(
            frame.linear_predictor(model, centre @ root.T) - fitted.fixed_part_variance() / 2
        )
        log_factor = log_factor - by_domain / 2
    return fitted.estimate_from_factors(unit_factors, log_factor, census)


def _variance_terms(fit: NestedErrorFit, n: Array, mean_residual: Array, covariance: Array) -> Array:
    """Return each domain's bias term for the estimation of the variance components, in Bocci and Smith (12).

    The term is c1 V(s2e) + c2 V(s2u) + 2 c3 Cov(s2u, s2e). The c are derivatives of f = gamma d + (s2e + s2u (1 -
    gamma)) / 2, where d is the domain's mean residual and n its sample size. They are written in terms of t = s2e + n
    s2u, so that they stay finite at s2u = 0 and n = 0.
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
    """Lognormal predictor from survey-weighted estimating equations, or SWEE (Zimmermann and Münnich 2018).

    See Bocci and Smith, equations (17) to (19).
    """
    fitted = _LogModel(sample, model, shift, "moments")
    return fitted.estimate_from_factors(fitted.exponentiated(), fitted.eb_log_factor(), census)
