"""A sample's log model with errors that are not normal."""

from simstudy.errors import FitError
from simstudy.fits import nested
from simstudy.models.mixed.error_distributions import NormalMixture, SkewNormal
from simstudy.models.mixed.non_normal import LogScaleFit, fit_gb2, fit_with_law
from simstudy.models.transformations.transforms import Transform
from simstudy.sample.sample import Sample

_DOMINANT = 0.25
"""A mixture whose `widest_share` is above this gets a warning, because a few units then decide every total."""
_EXACT_FIT = 1e-20
"""An error variance up to this, on the log scale, is only rounding error."""


def log_scale_fit(sample: Sample, model: str, log: Transform, errors: str, components: int) -> LogScaleFit:
    def fit() -> LogScaleFit:
        normal = nested.nested_error_fit(sample, model, log)
        if normal.sigma2_e <= _EXACT_FIT:
            raise FitError("the model fits the sample exactly, so its errors have no shape")
        data = (sample.matrix(model), nested.transformed(sample, log), sample.domains)
        root = nested.nested_design(sample, model).beta_covariance_root(normal)
        if errors == "gb2":
            return fit_gb2(*data, normal, root)
        law = NormalMixture(components) if errors == "mixture" else SkewNormal()
        found = fit_with_law(*data, law, normal, root)
        if found.widest_share > _DOMINANT:
            sample.warn("wide_component", "the mixture's widest component dominates the way back from the log")
        return found

    return sample.cached(("log-scale fit", model, log, errors, components), fit)
