"""Design-based estimators: Horvitz-Thompson and GREG, with optional treatment of outliers."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.errors import FitError
from simstudy.estimators.option_types import NONE_SPELLINGS, VarianceShift
from simstudy.fits.calibration import (
    CellRegression,
    cell_regressions,
    fitted_values,
    greg_by_sampled_cell,
    greg_linearised_terms,
    greg_predictions,
)
from simstudy.fits.error_variance import error_variance
from simstudy.models.robust.outliers import conditional_bias, winsorised_excess
from simstudy.plugins.interface import Column, Columns, Estimate, Formula, OnlyWith, Revision, Spellings, estimator
from simstudy.sample.sample import Sample
from simstudy.sample.variance import (
    indicator_variances,
    population_multipliers,
    variance_by_area,
    variance_by_group,
    variance_of_columns,
    warn_of_single_unit_strata,
)

Outliers: TypeAlias = Annotated[
    Literal["none", "winsorise", "conditional_bias"], Spellings((*NONE_SPELLINGS, ("winsorize", "winsorise")))
]
CutOffCells: TypeAlias = Annotated[Columns, OnlyWith("outliers", ("winsorise",))]


def _check_options(options: Mapping[str, Any], mse: str | None) -> str | None:
    if mse == "analytic" and options["outliers"] != "none":
        return "`mse: analytic` is a design variance, which leaves out the bias that treating `outliers` causes"
    return None


@estimator(
    "ht",
    indicators="any",
    mse=["analytic"],
    design_variance="mse",
    check=_check_options,
    linear=True,
    basis="design",
    revisions=[
        Revision("HT is 0 in an unsampled domain", only_if=("unsampled domains",), plugin_keywords=("get_method",))
    ],
)
def horvitz_thompson(
    sample: Sample,
    *,
    outliers: Outliers = "none",
    outliers_by: CutOffCells | None = None,
    mean: Literal["hajek", "known_size"] = "hajek",
) -> Estimate:
    """Horvitz-Thompson estimator, which computes each indicator from an area's own sample and design weights.

    See Bocci and Smith, equation (1). `outliers` reduces the influence of outliers on totals and means. Winsorising
    uses one cut-off for each area, or for each cell of `outliers_by`. A mean or a poverty rate is the weighted (Hájek)
    mean by default. With `mean: known_size` it is the estimated total over the area's known size, as in sae::direct.
    """
    targets, areas = sample.targets, sample.areas
    strata = sample.selection.strata
    population_weights = population_multipliers(sample)
    weights = sample.weights * population_weights

    def treated_totals(y: Array, groups: Groups) -> Array:
        """Return each group's weighted total of y, after the treatment of outliers.

        A group without sampled units gets 0, because leaving such samples out would bias a simulation study.
        """

        def stratum_means(weight_factors: Array) -> Array:
            fit_weights = weight_factors * sample.weights
            return strata.spread(ratio(strata.sum(fit_weights * y), strata.sum(fit_weights)))

        return groups.sum(sample.weights * y) - _outlier_reduction(
            sample, y, y, stratum_means, groups, outliers, outliers_by
        )

    totals = treated_totals(sample.y, sample.domains)
    areas_are_domains = areas is sample.domains and sample.frame.weights is None
    by_area = totals if areas_are_domains else treated_totals(population_weights * sample.y, areas)
    indicators = targets.of(sample.y, weights, areas, sample) | {"total": by_area}
    if outliers != "none":
        indicators["mean"] = ratio(by_area, areas.sum(weights), np.nan)

    def linearised_terms(area_codes: Array) -> Array:
        return np.asarray((areas.codes[:, None] == area_codes) * (weights * sample.y)[:, None])

    mse = partial(indicator_variances, sample, weights)
    if mean == "known_size":
        # Without a mean of its own, the estimate gets the total over the known size, in every breakdown too.
        indicators.pop("mean", None)
        sizes = sample.frame.area_masses
        rates = {
            item.name: weights * targets.terms(item, sample.y, sample) for item in targets.sums if item.term != "value"
        }
        indicators |= {name: ratio(areas.sum(terms), sizes, np.nan) for name, terms in rates.items()}
        mse = partial(_variances_over_known_size, sample, weights * sample.y, rates)
    return Estimate(totals, indicators=indicators, mse=mse, linearised=linearised_terms)


def _variances_over_known_size(sample: Sample, weighted_y: Array, rates: Mapping[str, Array]) -> dict[str, Array]:
    """Return the design variances of the totals, and of the rates whose weighted terms are given, by area."""

    def of_sum(terms: Array) -> Array:
        variances = variance_by_group(sample, terms, sample.areas)
        return np.where(sample.areas.sizes > 0, variances, 0.0)

    squared_sizes = sample.frame.area_masses**2
    return {"total": of_sum(weighted_y)} | {
        name: ratio(of_sum(terms), squared_sizes, np.nan) for name, terms in rates.items()
    }


@estimator("greg", mse=["analytic"], design_variance="mse", check=_check_options, linear=True, basis="design")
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
    """Generalised regression (GREG) estimator, HT + (X - X_HT)'b, which corrects HT with the known totals X of `model`.

    The design-weighted coefficients b are fitted to the whole sample, or separately in each cell of `by`. See Bocci and
    Smith, equation (2); Krieg et al., equation (1), and (B.1) for the variance. `outliers` works as in `ht`, but on the
    residuals. With `variance_with: x`, the model `0 + x` gives the classical ratio estimator.
    """
    if not sample.size:
        raise FitError("the sample is empty")
    variance = error_variance(sample, variance_with, variance_shift)
    regressions = cell_regressions(sample, model, by, variance)
    if not sample.frame.knows_areas:
        return _greg_in_cells_of_sample(sample, regressions)
    totals = sample.domain_sum(sample.weights * sample.y)
    betas = []
    for regression in regressions:
        betas.append(regression.basis.coefficients(sample.y[regression.units]))
        totals[regression.domains] += regression.shortfall @ betas[-1]
    if outliers != "none":
        predict = partial(fitted_values, sample, regressions)
        residuals = sample.y - predict(np.ones(sample.size))
        totals -= _outlier_reduction(sample, sample.y, residuals, predict, sample.domains, outliers, outliers_by)
    parameters = {} if by else sample.frame.named(model, betas[0])
    predictions = partial(greg_predictions, sample, model, by, regressions, betas)
    terms = partial(greg_linearised_terms, sample, model, by, regressions)
    mse = partial(variance_by_area, sample, terms)
    return Estimate(totals, parameters | variance.parameters, mse=mse, predictions=predictions, linearised=terms)


def _greg_in_cells_of_sample(sample: Sample, regressions: list[CellRegression]) -> Estimate:
    """Estimate totals and means for cells whose sizes are unknown, as R's survey does on a calibrated design."""
    totals, terms = greg_by_sampled_cell(sample, regressions, sample.y)
    sizes, size_terms = greg_by_sampled_cell(sample, regressions, np.ones(sample.size))
    means = ratio(totals, sizes, np.nan)

    def variances() -> dict[str, Array]:
        of_means = variance_of_columns(sample, terms - np.nan_to_num(means) * size_terms)
        return {"total": variance_of_columns(sample, terms), "mean": ratio(of_means, sizes**2, np.nan)}

    return Estimate(
        indicators={"total": totals, "mean": means}, mse=variances, linearised=lambda cells: terms[:, cells]
    )


def _outlier_reduction(
    sample: Sample,
    y: Array,
    linearised: Array,
    predict: Callable[[Array], Array],
    groups: Groups,
    outliers: str,
    by: tuple[str, ...] | None,
) -> Array | float:
    """Return the amount that the treatment of outliers subtracts from each group's total.

    The conditional bias uses `linearised`, the values whose weighted sum gives the total's error: y for HT, and the
    residuals for GREG. Winsorising uses `predict`, which returns fitted values given a factor for each unit's weight.
    """
    if outliers == "winsorise":
        return groups.sum(winsorised_excess(y, sample.weights, groups if by is None else sample.groups(by), predict))
    if outliers == "conditional_bias":
        warn_of_single_unit_strata(sample, "outliers are not treated in")
        return conditional_bias(linearised, sample.weights, sample.selection.strata, groups)
    return 0.0
