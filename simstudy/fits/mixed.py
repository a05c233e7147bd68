"""The linear mixed model of the EBLUPs, with optional random slopes and error variances that differ between cells."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from simstudy.base.arrays import Array
from simstudy.errors import listing
from simstudy.fits import nested_error
from simstudy.fits.unit_model import UnitModel
from simstudy.models.imputation import cell_variances, impute_variances
from simstudy.models.least_squares import Basis, orthonormal_basis
from simstudy.models.mixed.nested_error import NestedErrorDesign
from simstudy.models.mixed.random_slopes import RandomSlopesDesign, RandomSlopesFit
from simstudy.models.transformations.transforms import Root, Transform
from simstudy.sample.sample import Sample

_MIN_VARIANCE_SHARE = 1e-14
"""A cell's residual variance below this share of the overall variance is rounding error, and counts as 0."""


@dataclass(frozen=True)
class MixedModelSpec:
    """The specification of a mixed model, with the options of `eblup`. Estimators with equal ones share a fit."""

    model: str
    transform: Transform
    random: str | None = None
    variance_by: tuple[str, ...] = ()
    scale_by: tuple[str, ...] = ()
    scale_from: Literal["sample", "population"] = "sample"


def mixed_model(sample: Sample, spec: MixedModelSpec) -> tuple[UnitModel, dict[str, float]]:
    """Fit the specified linear mixed model by REML, and return it with the parameters to report."""
    return sample.cached(("mixed model", spec), lambda: _fit_mixed_model(sample, spec))


def random_slopes_fit(sample: Sample, spec: MixedModelSpec) -> tuple[RandomSlopesDesign, RandomSlopesFit]:
    """Fit a mixed model by the general REML algorithm, which allows random slopes and an error variance per class.

    Returns the design, from which the analytic MSE is computed, and the fit.
    """

    def fit() -> tuple[RandomSlopesDesign, RandomSlopesFit]:
        fixed = _scaled_basis(sample, spec, nested_error.model_basis(sample, spec.model))
        if spec.random == spec.model:
            random = fixed
        elif spec.random:
            random = _scaled_basis(sample, spec, nested_error.model_basis(sample, spec.random))
        else:
            random = _scaled_basis(sample, spec, orthonormal_basis(np.ones((sample.size, 1))))
        classes = sample.groups(spec.variance_by) if spec.variance_by else None
        design = RandomSlopesDesign(fixed, random, sample.domains, classes)
        start = None
        origin = sample.context.origin
        # A bootstrap draw starts from the original sample's fit, unless the transformation depends on the data.
        if origin and isinstance(spec.transform, Root) and spec.transform.degree != 2:
            start = random_slopes_fit(origin.sample, spec)[1]
        return design, design.fit(nested_error.transformed_response(sample, spec.transform), start)

    return sample.cached(("general fit", spec), fit)


def _fit_mixed_model(sample: Sample, spec: MixedModelSpec) -> tuple[UnitModel, dict[str, float]]:
    """Fit a mixed model, by the faster nested error algorithm if it has neither `random` nor `variance_by`."""
    frame = sample.frame
    model, transform = spec.model, spec.transform
    nested_error.warn_if_unidentified(sample)
    error_columns = tuple(dict.fromkeys(spec.scale_by + spec.variance_by))

    def by_error_cell(columns: tuple[str, ...], values: Array) -> Array:
        """Turn one value per cell of `columns` into one value per (finer) cell that has its own error variance."""
        return np.asarray(values[frame.groups(columns).codes[frame.groups(error_columns).firsts]])

    squared_scales = by_error_cell(spec.scale_by, _squared_scales(sample, spec)) if spec.scale_by else 1.0
    if spec.random is None and not spec.variance_by:
        if spec.scale_by:
            design = NestedErrorDesign(
                _scaled_basis(sample, spec, nested_error.model_basis(sample, model)), sample.domains
            )
            intercept_fit = design.fit(nested_error.transformed_response(sample, transform))
        else:
            intercept_fit = nested_error.nested_error_fit(sample, model, transform)
        error_sd = np.sqrt(np.atleast_1d(intercept_fit.sigma2_e * squared_scales))
        effects = intercept_fit.domain_effect[:, None]
        covariance = np.array([[intercept_fit.sigma2_u]])
        fitted = UnitModel(model, transform, intercept_fit.beta, effects, covariance, error_sd, error_columns)
        return fitted, nested_error.fit_parameters(sample, model, intercept_fit)

    fit = random_slopes_fit(sample, spec)[1]
    error_sd = np.sqrt(fit.sigma2_e * squared_scales * by_error_cell(spec.variance_by, fit.class_ratios))
    effects, covariance = fit.domain_effects, fit.effect_covariance
    fitted = UnitModel(model, transform, fit.beta, effects, covariance, error_sd, error_columns, spec.random)
    parameters = {"sigma2_u": float(covariance[0, 0])} if len(covariance) == 1 else {}
    parameters |= {"sigma2_e": fit.sigma2_e, "reml_criterion": fit.criterion, "singular": float(fit.is_singular)}
    if spec.random and len(covariance) > 1:
        parameters |= sample.frame.named(spec.random, covariance.diagonal(), "sigma2_u")
    if spec.variance_by:
        classes = zip(frame.groups(spec.variance_by).labels, fit.class_ratios.tolist(), strict=True)
        parameters |= {f"sigma2_e[{label}]": fit.sigma2_e * share for label, share in classes}
    return fitted, parameters | sample.frame.named(model, fit.beta)


def _scaled_basis(sample: Sample, spec: MixedModelSpec, basis: Basis) -> Basis:
    """Weight a basis by 1 / k^2, where k is the error scale of each unit's cell of `scale_by`, if that is set."""
    if not spec.scale_by:
        return basis
    return basis.weighted(1 / sample.groups(spec.scale_by).spread(_squared_scales(sample, spec)))


def _squared_scales(sample: Sample, spec: MixedModelSpec) -> Array:
    """Return the variance of the least squares residuals in each cell of `scale_by`, which is k^2 in Krieg et al.

    The variance is imputed for a cell that has fewer than two units, or residuals that do not vary.
    """
    frame = sample.frame
    model, columns = spec.model, spec.scale_by

    def compute() -> Array:
        if spec.scale_from == "population":
            assert sample.context.oracle is not None, "refused before the run"
            basis = frame.cached(("basis", model), lambda: orthonormal_basis(frame.matrix(model)))
            residuals = basis.residuals(spec.transform.forward(sample.context.oracle))
            cells = frame.groups(columns)
        else:
            residuals = nested_error.model_basis(sample, model).residuals(
                nested_error.transformed_response(sample, spec.transform)
            )
            cells = sample.groups(columns)
        variances = cell_variances(residuals, cells)
        if (needs_imputing := ~(variances > _MIN_VARIANCE_SHARE * np.mean(residuals**2))).any():
            names = listing(np.array(cells.labels)[needs_imputing])
            sample.warn(
                "imputed_scale",
                "the error scale was imputed for these cells of `scale_by`, which have fewer than two units or "
                f"residuals that do not vary: {names}",
            )
        if not needs_imputing.any():
            return variances
        firsts = frame.groups(columns).firsts
        factors = [frame.groups([column]).codes[firsts] for column in columns]
        return impute_variances(np.where(needs_imputing, np.nan, variances), factors)

    return sample.cached(("scales", model, spec.transform, columns, spec.scale_from), compute)
