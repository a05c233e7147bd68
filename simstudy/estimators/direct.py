"""Design-based estimators."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.estimators.option_types import NONE_SPELLINGS, VarianceShift
from simstudy.fits.calibration import fitted_values, greg_predictions, greg_terms, regressions
from simstudy.fits.error_variance import error_variance
from simstudy.models.robust.outliers import conditional_bias, winsorised_excess
from simstudy.plugins.interface import Column, Columns, Estimate, Formula, OnlyWith, Revision, Spellings, estimator
from simstudy.sample.sample import Sample
from simstudy.sample.variance import indicator_variances, multiples_of, note_lone_units, variance_by_area

Outliers: TypeAlias = Annotated[
    Literal["none", "winsorise", "conditional_bias"], Spellings((*NONE_SPELLINGS, ("winsorize", "winsorise")))
]
CutOffCells: TypeAlias = Annotated[Columns, OnlyWith("outliers", ("winsorise",))]


def _check(options: Mapping[str, Any], mse: str | None) -> str | None:
    if mse == "analytic" and options["outliers"] != "none":
        return "a design variance leaves out the bias that `outliers` brings. Use `neighbour_bootstrap`"
    return None


@estimator(
    "ht",
    indicators="any",
    mse=["analytic"],
    design_variance="mse",
    check=_check,
    linear=True,
    basis="design",
    revisions=[Revision("HT is 0 in an unsampled domain", only_if=("unsampled domains",), reaches=("get_method",))],
)
def horvitz_thompson(
    sample: Sample, *, outliers: Outliers = "none", outliers_by: CutOffCells | None = None
) -> Estimate:
    """Horvitz-Thompson: each indicator of the area's sample, under the design weights. Bocci and Smith (1).

    `outliers` treats the totals and means. Winsorising has a cut-off for each area, or for each cell of `outliers_by`.
    """
    targets, areas = sample.targets, sample.areas
    strata = sample.selection.strata
    multiples = multiples_of(sample)
    weights = sample.weights * multiples

    def treated_totals(y: Array, groups: Groups) -> Array:
        """A sum over no units is 0: leaving those samples out would bias a study."""

        def stratum_means(trust: Array) -> Array:
            return strata.spread(ratio(strata.sum(trust * sample.weights * y), strata.sum(trust * sample.weights)))

        return groups.sum(sample.weights * y) - _taken_off(sample, y, y, stratum_means, groups, outliers, outliers_by)

    totals = treated_totals(sample.y, sample.domains)
    is_plain = areas is sample.domains and sample.frame.weights is None
    by_area = totals if is_plain else treated_totals(multiples * sample.y, areas)
    indicators = targets.of(sample.y, weights, areas, sample) | {"total": by_area}
    if outliers != "none":
        indicators["mean"] = ratio(by_area, areas.sum(weights), np.nan)

    def terms(chosen: Array) -> Array:
        return np.asarray((areas.codes[:, None] == chosen) * (weights * sample.y)[:, None])

    return Estimate(totals, indicators=indicators, mse=partial(indicator_variances, sample, weights), linearised=terms)


@estimator("greg", mse=["analytic"], design_variance="mse", check=_check, linear=True, basis="design")
def greg(
    sample: Sample,
    *,
    model: Formula,
    by: Columns = (),
    outliers: Outliers = "none",
    outliers_by: CutOffCells | None = None,
    variance_with: Column | None = None,
    variance_shift: VarianceShift | None = None,
) -> Estimate:
    """Generalised regression: HT + (X - X_HT)'b, with a design-weighted b for all or for each cell of `by`.

    Bocci and Smith (2); Krieg et al. (1), and (B.1) for the variance. `outliers` treats the residuals, as in `ht`.
    With `variance_with: x`, the model `0 + x` gives the ratio estimator.
    """
    variance = error_variance(sample, variance_with, variance_shift)
    cells = regressions(sample, model, by, variance)
    totals = sample.domain_sum(sample.weights * sample.y)
    betas = []
    for cell in cells:
        betas.append(cell.basis.coefficients(sample.y[cell.units]))
        totals[cell.domains] += cell.shortfall @ betas[-1]
    if outliers != "none":
        predict = partial(fitted_values, sample, cells)
        residuals = sample.y - predict(np.ones(sample.size))
        totals -= _taken_off(sample, sample.y, residuals, predict, sample.domains, outliers, outliers_by)
    parameters = {} if by else sample.frame.named(model, betas[0])
    predictions = partial(greg_predictions, sample, model, by, cells, betas)
    terms = partial(greg_terms, sample, model, by, cells)
    mse = partial(variance_by_area, sample, terms)
    return Estimate(totals, parameters | variance.parameters, mse=mse, predictions=predictions, linearised=terms)


def _taken_off(
    sample: Sample,
    y: Array,
    linearised: Array,
    predict: Callable[[Array], Array],
    groups: Groups,
    outliers: str,
    by: tuple[str, ...] | None,
) -> Array | float:
    """What the treatment of outliers takes off each group's total. `linearised` is what the total's error sums."""
    if outliers == "winsorise":
        return groups.sum(winsorised_excess(y, sample.weights, groups if by is None else sample.groups(by), predict))
    if outliers == "conditional_bias":
        note_lone_units(sample, "outliers are not treated in")
        return conditional_bias(linearised, sample.weights, sample.selection.strata, groups)
    return 0.0
