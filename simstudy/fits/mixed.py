"""The mixed model behind the EBLUPs: random slopes, stratum scales and a variance for each class."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from simstudy.base.arrays import Array
from simstudy.errors import listing
from simstudy.fits import nested
from simstudy.fits.unit_model import UnitModel
from simstudy.models.imputation import cell_variances, impute_variances
from simstudy.models.least_squares import Basis, orthonormal_basis
from simstudy.models.mixed.nested_error import NestedErrorDesign
from simstudy.models.mixed.random_slopes import RandomSlopesDesign, RandomSlopesFit
from simstudy.models.transformations.transforms import Root, Transform
from simstudy.sample.sample import Sample

_NO_SPREAD = 1e-14
"""A cell's variance below this share of the overall one is rounding error."""


@dataclass(frozen=True)
class Structure:
    """What a mixed model consists of. Equal structures share their fit."""

    model: str
    transform: Transform
    random: str | None = None
    variance_by: tuple[str, ...] = ()
    scale_by: tuple[str, ...] = ()
    scale_from: Literal["sample", "population"] = "sample"


def mixed_model(sample: Sample, structure: Structure) -> tuple[UnitModel, dict[str, float]]:
    """The fitted model, and the parameters to report."""
    return sample.cached(("mixed model", structure), lambda: _fit(sample, structure))


def general_fit(sample: Sample, structure: Structure) -> tuple[RandomSlopesDesign, RandomSlopesFit]:
    def fit() -> tuple[RandomSlopesDesign, RandomSlopesFit]:
        fixed = _scaled(sample, structure, nested.model_basis(sample, structure.model))
        if structure.random == structure.model:
            random = fixed
        elif structure.random:
            random = _scaled(sample, structure, nested.model_basis(sample, structure.random))
        else:
            random = _scaled(sample, structure, orthonormal_basis(np.ones((sample.size, 1))))
        classes = sample.groups(structure.variance_by) if structure.variance_by else None
        design = RandomSlopesDesign(fixed, random, sample.domains, classes)
        start = None
        origin = sample.context.origin
        # A bootstrap draw starts from its sample's fit, if both have the same transformation whatever their values.
        if origin and isinstance(structure.transform, Root) and structure.transform.degree != 2:
            start = general_fit(origin.sample, structure)[1]
        return design, design.fit(nested.transformed(sample, structure.transform), start)

    return sample.cached(("general fit", structure), fit)


def _fit(sample: Sample, structure: Structure) -> tuple[UnitModel, dict[str, float]]:
    frame = sample.frame
    model, transform = structure.model, structure.transform
    nested.note_unidentified(sample)
    cells = tuple(dict.fromkeys(structure.scale_by + structure.variance_by))

    def in_cells(columns: tuple[str, ...], values: Array) -> Array:
        return np.asarray(values[frame.groups(columns).codes[frame.groups(cells).firsts]])

    variances = in_cells(structure.scale_by, _squared_scales(sample, structure)) if structure.scale_by else 1.0
    if structure.random is None and not structure.variance_by:
        if structure.scale_by:
            design = NestedErrorDesign(_scaled(sample, structure, nested.model_basis(sample, model)), sample.domains)
            simple = design.fit(nested.transformed(sample, transform))
        else:
            simple = nested.nested_error_fit(sample, model, transform)
        error_sd = np.sqrt(np.atleast_1d(simple.sigma2_e * variances))
        effects = simple.domain_effect[:, None]
        fitted = UnitModel(model, transform, simple.beta, effects, np.array([[simple.sigma2_u]]), error_sd, cells)
        return fitted, nested.fit_parameters(sample, model, simple)

    fit = general_fit(sample, structure)[1]
    error_sd = np.sqrt(fit.sigma2_e * variances * in_cells(structure.variance_by, fit.class_ratios))
    effects, covariance = fit.domain_effects, fit.effect_covariance
    fitted = UnitModel(model, transform, fit.beta, effects, covariance, error_sd, cells, structure.random)
    parameters = {"sigma2_u": float(covariance[0, 0])} if len(covariance) == 1 else {}
    parameters |= {"sigma2_e": fit.sigma2_e, "reml_criterion": fit.criterion, "singular": float(fit.is_singular)}
    if structure.random and len(covariance) > 1:
        parameters |= sample.frame.named(structure.random, covariance.diagonal(), "sigma2_u")
    if structure.variance_by:
        classes = zip(frame.groups(structure.variance_by).labels, fit.class_ratios.tolist(), strict=True)
        parameters |= {f"sigma2_e[{label}]": fit.sigma2_e * share for label, share in classes}
    return fitted, parameters | sample.frame.named(model, fit.beta)


def _scaled(sample: Sample, structure: Structure, basis: Basis) -> Basis:
    if not structure.scale_by:
        return basis
    return basis.weighted(1 / sample.groups(structure.scale_by).spread(_squared_scales(sample, structure)))


def _squared_scales(sample: Sample, structure: Structure) -> Array:
    """Krieg's k^2: each cell's variance of the least squares residuals. A cell without one gets it imputed."""
    frame = sample.frame
    model, columns = structure.model, structure.scale_by

    def compute() -> Array:
        if structure.scale_from == "population":
            assert sample.context.oracle is not None, "refused before the run"
            basis = frame.cached(("basis", model), lambda: orthonormal_basis(frame.matrix(model)))
            residuals = basis.residuals(structure.transform.forward(sample.context.oracle))
            cells = frame.groups(columns)
        else:
            residuals = nested.model_basis(sample, model).residuals(nested.transformed(sample, structure.transform))
            cells = sample.groups(columns)
        variances = cell_variances(residuals, cells)
        if (lacking := ~(variances > _NO_SPREAD * np.mean(residuals**2))).any():
            names = listing(np.array(cells.labels)[lacking])
            sample.warn("imputed_scale", f"scales were imputed for cells with under two units or no spread: {names}")
        if not lacking.any():
            return variances
        firsts = frame.groups(columns).firsts
        factors = [frame.groups([column]).codes[firsts] for column in columns]
        return impute_variances(np.where(lacking, np.nan, variances), factors)

    return sample.cached(("scales", model, structure.transform, columns, structure.scale_from), compute)
