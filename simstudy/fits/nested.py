"""The nested error model of a sample's transformed response, and the bases and transformations that it rests on."""

from typing import Literal, TypeAlias

import numpy as np

from simstudy.base.arrays import Array
from simstudy.models.least_squares import Basis, orthonormal_basis
from simstudy.models.mixed.nested_error import NestedErrorDesign, NestedErrorFit
from simstudy.models.mixed.two_levels import TwoLevelDesign
from simstudy.models.transformations.families import FAMILIES, Profile, fixed_transform
from simstudy.models.transformations.response_curve import ResponseCurve
from simstudy.models.transformations.transforms import IDENTITY, Transform
from simstudy.sample.sample import Sample

UNIDENTIFIED = "variance_not_identified"
Interval: TypeAlias = tuple[float, float]
Weighting: TypeAlias = Literal["none", "moments", "likelihood"]


def model_basis(sample: Sample, model: str) -> Basis:
    def build() -> Basis:
        basis = orthonormal_basis(sample.matrix(model))
        sample.note_dropped(model, basis.dropped)
        return basis

    return sample.cached_for_units(("basis", model), build)


def weighted_basis(sample: Sample, model: str) -> Basis:
    """The model's basis, made orthonormal under the design weights, which are scaled to mean 1."""
    return sample.cached_for_units(
        ("weighted basis", model), lambda: model_basis(sample, model).weighted(sample.weights / sample.weights.mean())
    )


def note_unidentified(sample: Sample) -> None:
    """Warn if the sample says nothing of the domain variance. Every model with a domain effect calls this."""
    sizes = sample.domains.sizes
    if sizes.max() <= 1:
        cause = "no domain has two sampled units"
    elif len(sizes) > 1 and np.count_nonzero(sizes) == 1:
        cause = "only one domain is sampled"
    else:
        return
    sample.warn(UNIDENTIFIED, f"the domain variance is not identified, because {cause}")


def nested_design(sample: Sample, model: str, weighted: bool = False) -> NestedErrorDesign:
    note_unidentified(sample)
    basis = weighted_basis if weighted else model_basis
    return sample.cached_for_units(
        ("nested design", model, weighted), lambda: NestedErrorDesign(basis(sample, model), sample.domains)
    )


def two_level_design(sample: Sample, model: str, columns: tuple[str, ...]) -> TwoLevelDesign:
    def build() -> TwoLevelDesign:
        inner, outer = sample.frame.levels(columns)
        own = sample.domains if inner is sample.frame.domains else sample.groups(columns)
        design = TwoLevelDesign(model_basis(sample, model), own, outer)
        if not design.is_identified:
            sample.warn(UNIDENTIFIED, "the two levels' variances are not identified: the sample has no repeats at one")
        return design

    return sample.cached_for_units(("two-level design", model, columns), build)


def transformed(sample: Sample, transform: Transform) -> Array:
    return sample.cached(("transformed", transform), lambda: transform.forward(sample.y))


def nested_error_fit(
    sample: Sample, model: str, transform: Transform = IDENTITY, weighting: Weighting = "none"
) -> NestedErrorFit:
    """The random-intercept model of the transformed response, by REML."""

    def fit() -> NestedErrorFit:
        y = transformed(sample, transform)
        design = nested_design(sample, model, weighted=weighting != "none")
        if weighting != "moments":
            return design.fit(y)
        plain = nested_error_fit(sample, model, transform)
        return design.fit_by_moments(y, plain.sigma2_u, plain.sigma2_e)

    return sample.cached(("nested error", model, transform, weighting), fit)


def predictive_shrinkage(sample: Sample, model: str, fit: NestedErrorFit, weighting: Weighting) -> Array:
    """Return the gamma of the predictive variance. Under the weighted likelihood it is gamma_w, as in R's povmap."""
    if weighting != "likelihood":
        return fit.shrinkage
    return nested_design(sample, model, weighted=True).weighted_shrinkage(fit.sigma2_u, fit.sigma2_e)


def exponentiated(sample: Sample, model: str, log: Transform, weighting: Weighting = "none") -> Array:
    """exp(x'b) of a log model, for every unit of the frame."""

    def compute() -> Array:
        values = sample.frame.linear_predictor(model, nested_error_fit(sample, model, log, weighting).beta)
        return np.asarray(np.exp(values, out=values))

    return sample.cached(("exp(x'b)", model, log, weighting), compute)


def lambda_profile(
    sample: Sample,
    model: str,
    name: str,
    shift: float | None,
    interval: Interval | None,
    weighted: bool,
    second_level: tuple[str, ...] = (),
) -> Profile:
    base = FAMILIES[name].base_shift(sample.y, shift, interval)
    design = two_level_design(sample, model, second_level) if second_level else nested_design(sample, model, weighted)
    curve = sample.cached(("response curve", base), lambda: ResponseCurve(sample.y, base))
    criterion = sample.cached(
        ("criterion", model, base, weighted, second_level), lambda: design.criterion_within(curve.polynomials)
    )
    family = FAMILIES[name](sample.y, curve)
    return Profile(family, criterion, design.degrees, interval or family.default_interval())


def choose_transform(
    sample: Sample,
    model: str,
    name: str,
    shift: float | None = None,
    interval: Interval | None = None,
    weighted: bool = False,
    second_level: tuple[str, ...] = (),
) -> tuple[Transform, dict[str, float]]:
    """The transformation for this sample, and the parameters to report of it."""
    if name not in FAMILIES:
        transform = fixed_transform(name, sample.y, shift)
        parameters = {} if name == "none" else {"shift": transform.shift}
        return transform, parameters

    def search() -> tuple[Transform, dict[str, float]]:
        profile = lambda_profile(sample, model, name, shift, interval, weighted, second_level)
        best = profile.best()
        on_boundary = best in profile.interval
        if on_boundary:
            sample.warn("lambda_on_boundary", f"lambda = {best:g} is an end of its interval")
        transform = profile.family.at(best)
        return transform, {"lambda": best, "lambda_on_boundary": float(on_boundary), "shift": transform.shift}

    return sample.cached(("transform", model, name, shift, interval, weighted, second_level), search)


def fit_parameters(sample: Sample, model: str, fit: NestedErrorFit) -> dict[str, float]:
    return {"sigma2_u": fit.sigma2_u, "sigma2_e": fit.sigma2_e, **sample.frame.named(model, fit.beta)}
