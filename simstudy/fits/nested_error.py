"""The nested error (random intercept) model of a sample, with the bases and transformations that it needs."""

from typing import Literal, TypeAlias

import numpy as np

from simstudy.base.arrays import Array
from simstudy.models.least_squares import Basis, orthonormal_basis
from simstudy.models.mixed.nested_error import NestedErrorDesign, NestedErrorFit
from simstudy.models.mixed.two_levels import TwoLevelDesign
from simstudy.models.transformations.families import FAMILIES, LambdaProfile, fixed_transform
from simstudy.models.transformations.response_curve import ResponseCurve
from simstudy.models.transformations.transforms import IDENTITY, Transform
from simstudy.sample.sample import Sample

UNIDENTIFIED_EVENT = "variance_not_identified"
"""The kind of the event that says that the sample cannot identify a variance component."""
Interval: TypeAlias = tuple[float, float]
Weighting: TypeAlias = Literal["none", "moments", "likelihood"]


def model_basis(sample: Sample, model: str) -> Basis:
    """Return an orthonormal basis of the sample's model matrix, and warn about any columns that it has to drop."""

    def build() -> Basis:
        basis = orthonormal_basis(sample.matrix(model))
        sample.note_dropped(model, basis.dropped)
        return basis

    return sample.cached_for_units(("basis", model), build)


def weighted_basis(sample: Sample, model: str) -> Basis:
    """Return a basis of the sample's model matrix that is orthonormal under the design weights, scaled to mean 1."""
    return sample.cached_for_units(
        ("weighted basis", model), lambda: model_basis(sample, model).weighted(sample.weights / sample.weights.mean())
    )


def warn_if_unidentified(sample: Sample) -> None:
    """Warn if the sample cannot identify the variance of the domain effects.

    Every model with a domain effect calls this.
    """
    sizes = sample.domains.sizes
    if sizes.max() <= 1:
        cause = "no domain has two sampled units"
    elif len(sizes) > 1 and np.count_nonzero(sizes) == 1:
        cause = "only one domain is sampled"
    else:
        return
    sample.warn(UNIDENTIFIED_EVENT, f"the domain variance is not identified, because {cause}")


def nested_design(sample: Sample, model: str, weighted: bool = False) -> NestedErrorDesign:
    """Return the part of a nested error fit that does not depend on the response, so that many fits can share it."""
    warn_if_unidentified(sample)
    basis = weighted_basis if weighted else model_basis
    return sample.cached_for_units(
        ("nested design", model, weighted), lambda: NestedErrorDesign(basis(sample, model), sample.domains)
    )


def two_level_design(sample: Sample, model: str, columns: tuple[str, ...]) -> TwoLevelDesign:
    """Return the response-free part of a fit with two nested random intercepts: domains, and cells of `columns`."""

    def build() -> TwoLevelDesign:
        inner, outer = sample.frame.levels(columns)
        sampled_inner = sample.domains if inner is sample.frame.domains else sample.groups(columns)
        design = TwoLevelDesign(model_basis(sample, model), sampled_inner, outer)
        if not design.is_identified:
            sample.warn(
                UNIDENTIFIED_EVENT,
                "the variances of the domains and of `second_level` are not identified, because the sample has too "
                "few units or cells at one of the two levels",
            )
        return design

    return sample.cached_for_units(("two-level design", model, columns), build)


def transformed_response(sample: Sample, transform: Transform) -> Array:
    """Return the sample's response on the transformed scale, T(y)."""
    return sample.cached(("transformed", transform), lambda: transform.forward(sample.y))


def nested_error_fit(
    sample: Sample, model: str, transform: Transform = IDENTITY, weighting: Weighting = "none"
) -> NestedErrorFit:
    """Fit the nested error model T(y) = x'b + u_d + e to the sample by REML.

    The fit is cached on the sample, so estimators that ask for the same model share it.

    Args:
        sample: The sample that the estimator received.
        model: An option of type `Formula`, which gives the columns x.
        transform: The transformation T of the response. By default there is none.
        weighting: How the design weights are used. "none" ignores them. "moments" keeps the unweighted variance
            components, and weights the coefficients and the domain effects (You and Rao 2002). "likelihood" makes
            each unit's error variance inversely proportional to its weight.

    Returns:
        The fit, with the coefficients `beta`, the variances `sigma2_u` and `sigma2_e`, and each domain's
        `domain_effect` and `shrinkage`.

    Raises:
        FitError: If the sample has too few units for the model.
        ConfigError: If the model was not built before the run, or `weighting` needs weights that the sample lacks.

    Example:
        Build the EBLUP of the domain totals.

            >>> import pandas as pd
            >>> import simstudy
            >>> @simstudy.estimator("my_eblup")
            ... def my_eblup(sample, *, model: simstudy.Formula):
            ...     fit, frame = simstudy.nested_error_fit(sample, model), sample.frame
            ...     predictions = frame.matrix(model) @ fit.beta + fit.domain_effect[frame.domain]
            ...     return simstudy.predicted_totals(sample, predictions)
            >>> register = pd.DataFrame({"id": range(6), "region": list("AAABBB"), "x": range(1, 7)})
            >>> survey = pd.DataFrame({"id": [0, 1, 3, 4], "region": list("AABB"), "y": [2, 5, 9, 10], "weight": 1.5})
            >>> config = {
            ...     "population": {"file": register, "id": "id", "domain": "region", "response": "y"},
            ...     "sample": {"file": survey, "weights": "weight"},
            ...     "estimators": [{"method": "my_eblup", "model": "x"}],
            ... }
            >>> simstudy.estimate(config, jobs=1).estimates["estimate"].round(1).tolist()
            [13.5, 31.5]
    """

    def fit() -> NestedErrorFit:
        y = transformed_response(sample, transform)
        design = nested_design(sample, model, weighted=weighting != "none")
        if weighting != "moments":
            return design.fit(y)
        unweighted = nested_error_fit(sample, model, transform)
        return design.fit_by_moments(y, unweighted.sigma2_u, unweighted.sigma2_e)

    return sample.cached(("nested error", model, transform, weighting), fit)


def predictive_shrinkage(sample: Sample, model: str, fit: NestedErrorFit, weighting: Weighting) -> Array:
    """Return each domain's shrinkage factor gamma for the predictive variance s2e + s2u (1 - gamma).

    Under the weighted likelihood this is the design-weighted gamma_w, as in R's povmap.
    """
    if weighting != "likelihood":
        return fit.shrinkage
    return nested_design(sample, model, weighted=True).weighted_shrinkage(fit.sigma2_u, fit.sigma2_e)


def exponentiated(sample: Sample, model: str, log: Transform, weighting: Weighting = "none") -> Array:
    """Return exp(x'b) for every unit of the frame, where b is from the nested error model of the log response."""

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
) -> LambdaProfile:
    """Return the REML profile likelihood of lambda, the parameter of the transformation family `name`.

    The profile covers `interval`, or the family's default interval.
    """
    base_shift = FAMILIES[name].base_shift(sample.y, shift, interval)
    design = two_level_design(sample, model, second_level) if second_level else nested_design(sample, model, weighted)
    curve = sample.cached(("response curve", base_shift), lambda: ResponseCurve(sample.y, base_shift))
    criterion = sample.cached(
        ("criterion", model, base_shift, weighted, second_level),
        lambda: design.criterion_of_combinations(curve.polynomials),
    )
    family = FAMILIES[name](sample.y, curve)
    return LambdaProfile(family, criterion, design.degrees, interval or family.default_interval())


def choose_transform(
    sample: Sample,
    model: str,
    name: str,
    shift: float | None = None,
    interval: Interval | None = None,
    weighted: bool = False,
    second_level: tuple[str, ...] = (),
) -> tuple[Transform, dict[str, float]]:
    """Return the transformation `name` for this sample, and its parameters to report.

    If the transformation has a parameter lambda, that is estimated by REML within `interval`.
    """
    if name not in FAMILIES:
        transform = fixed_transform(name, sample.y, shift)
        parameters = {} if name == "none" else {"shift": transform.shift}
        return transform, parameters

    def search() -> tuple[Transform, dict[str, float]]:
        profile = lambda_profile(sample, model, name, shift, interval, weighted, second_level)
        best = profile.best()
        on_boundary = best in profile.interval
        if on_boundary:
            sample.warn("lambda_on_boundary", f"the estimate lambda = {best:g} is at an end of its search `interval`")
        transform = profile.family.at(best)
        return transform, {"lambda": best, "lambda_on_boundary": float(on_boundary), "shift": transform.shift}

    return sample.cached(("transform", model, name, shift, interval, weighted, second_level), search)


def fit_parameters(sample: Sample, model: str, fit: NestedErrorFit) -> dict[str, float]:
    """Return a nested error fit's variances and coefficients, under the names that they have in the results."""
    return {"sigma2_u": fit.sigma2_u, "sigma2_e": fit.sigma2_e, **sample.frame.named(model, fit.beta)}
