"""The nested error model of the log response, with errors that are not normal."""

from simstudy.errors import FitError
from simstudy.fits import nested_error
from simstudy.models.mixed.error_distributions import NormalMixture, SkewNormal
from simstudy.models.mixed.non_normal import LogScaleFit, fit_gb2, fit_with_distribution
from simstudy.models.transformations.transforms import Transform
from simstudy.sample.sample import Sample

_MAX_WIDEST_SHARE = 0.25
"""A mixture whose `widest_component_excess` exceeds this gets a warning: a few units then determine every total."""
_EXACT_FIT_VARIANCE = 1e-20
"""An error variance up to this size, on the log scale, is only rounding error."""


def log_scale_fit(sample: Sample, model: str, log: Transform, errors: str, components: int) -> LogScaleFit:
    """Fit the nested error model of log(y + shift) by maximum likelihood, with non-normal errors.

    `errors` is "mixture" (of `components` normal distributions), "skew_normal" or "gb2". The fit starts from the model
    with normal errors.
    """

    def fit() -> LogScaleFit:
        normal_fit = nested_error.nested_error_fit(sample, model, log)
        if normal_fit.sigma2_e <= _EXACT_FIT_VARIANCE:
            raise FitError("the model fits the sample exactly, so the distribution of its errors cannot be estimated")
        data = (sample.matrix(model), nested_error.transformed_response(sample, log), sample.domains)
        beta_root = nested_error.nested_design(sample, model).beta_covariance_root(normal_fit)
        if errors == "gb2":
            return fit_gb2(*data, normal_fit, beta_root)
        distribution = NormalMixture(components) if errors == "mixture" else SkewNormal()
        result = fit_with_distribution(*data, distribution, normal_fit, beta_root)
        if result.widest_component_excess > _MAX_WIDEST_SHARE:
            sample.warn(
                "wide_component",
                "the mixture component with the largest variance dominates the back-transformation from the log "
                "scale, so a few units determine every total",
            )
        return result

    return sample.cached(("log-scale fit", model, log, errors, components), fit)
