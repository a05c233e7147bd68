"""The analytic MSE: from the method's own formula, or from a survey's replicate weights."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from simstudy.base.arrays import Array, ratio
from simstudy.design.selection import ReplicateWeights
from simstudy.errors import listing
from simstudy.indicators.definitions import Indicator, ShapeIndicator, step_quantile
from simstudy.plugins.answers import own_interval, own_mse
from simstudy.plugins.breakdowns import estimates_by_cell, is_direct
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import Method, estimate_of
from simstudy.plugins.mse import BlockRunner, MseEstimator, RatioSamples, Uncertainty
from simstudy.plugins.requirements import Requirement
from simstudy.sample.sample import Sample
from simstudy.sample.variance import degrees_of_freedom, population_multipliers, variance_by_area


class Analytic(MseEstimator):
    """The MSE estimator `analytic`, which uses the formula that the method itself provides.

    If that is a design variance and the survey has replicate weights, the variance comes from those instead.
    """

    name = "analytic"
    gives_intervals = True

    @classmethod
    def supports(cls, method: Method) -> bool:
        """Whether the method may have an analytic MSE: it declares one, or declares no `basis` and may return one."""
        return cls.name in method.mse or method.basis is None

    def needs(self, method: Method) -> list[Requirement]:
        if method.design_variance and method.basis == "design":
            return [Requirement.FULL_RESPONSE, Requirement.DESIGN_VARIANCE]
        if method.design_variance:
            return [Requirement.FULL_RESPONSE, Requirement.DESIGN_VARIANCE, Requirement.SIMPLE_DESIGN]
        return [Requirement.MODELLED_CLUSTERS] if method.basis == "model" else []

    def incompatibility(
        self, estimator: ConfiguredMethod, indicators: Sequence[Indicator], has_replicates: bool
    ) -> str | None:
        shapes = [indicator.name for indicator in indicators if isinstance(indicator, ShapeIndicator)]
        if shapes and estimator.method.basis == "design" and not has_replicates:
            return f"{listing(shapes)} has no analytic MSE without replicate weights"
        return None

    def is_design_variance(self, method: Method) -> bool:
        return method.design_variance == "mse"

    def assess(self, sample: Sample, estimator: ConfiguredMethod, estimates: Array, spread: BlockRunner) -> Uncertainty:
        replicates = sample.selection.replicates
        if replicates and self.is_design_variance(estimator.method):
            variances = replicates.variance(_replicate_estimates(sample, estimator, replicates), estimates)
            parts = [
                _with_woodruff(view, estimates[:, columns], variances[:, columns]) for view, columns in sample.views()
            ]
        else:
            parts = [
                _from_formula(sample, estimator),
                *(_from_formula_in_breakdown(view, estimator) for view, _ in sample.views()[1:]),
            ]
        return Uncertainty.joined(parts)

    def assess_ratio(
        self, pair: RatioSamples, estimator: ConfiguredMethod, totals: Array, spread: BlockRunner
    ) -> Uncertainty | None:
        """Return the design variance of each ratio R = Y / X of the two rows of `totals`, as R's `svyratio` does.

        This is the variance of the total of (y - R x) / X, or the variance of R over the replicate weights. Returns
        None if it has to linearise, and the estimator gives no linearised terms.
        """
        ratios = ratio(totals[0], totals[1], np.nan)
        replicates = pair.top.selection.replicates
        if replicates and self.is_design_variance(estimator.method):
            row = pair.top.targets.names.index("total")
            top_values, bottom_values = (_replicate_estimates(sample, estimator, replicates)[:, row] for sample in pair)
            values = ratio(top_values, bottom_values, np.nan)
            # Leaving out a replicate without a denominator would drop the very one that shows the ratio's error.
            is_undefined = np.isnan(values).any(axis=0)
            if (is_undefined & ~np.isnan(ratios)).any():
                labels = np.concatenate([view.areas.labels for view in pair.top.frame.views])
                names = listing(labels[is_undefined & ~np.isnan(ratios)])
                pair.top.warn("no_mse", f"the ratio has no MSE where its denominator is 0 in some replicate: {names}")
            return Uncertainty(np.where(is_undefined, np.nan, replicates.variance(values, ratios))[None])
        if any(estimate_of(sample, estimator.name).linearised is None for sample in pair):
            return None
        variances = [
            _ratio_residual_variance(RatioSamples(top, bottom), estimator.name, np.nan_to_num(ratios[columns]))
            for (top, columns), (bottom, _) in zip(pair.top.views(), pair.bottom.views(), strict=True)
        ]
        return Uncertainty(ratio(np.concatenate(variances), totals[1] ** 2, np.nan)[None])


def _ratio_residual_variance(pair: RatioSamples, name: str, ratios: Array) -> Array:
    """Return the design variance of each area's total of y - R x, for the estimator `name` and the ratios R."""
    top, bottom = (estimate_of(sample, name).linearised for sample in pair)
    assert top and bottom
    return variance_by_area(pair.top, lambda areas: top(areas) - ratios[areas] * bottom(areas))


def _from_formula(sample: Sample, estimator: ConfiguredMethod) -> Uncertainty:
    """Return the MSE and the intervals that the estimator itself gives for this sample."""
    estimate = estimate_of(sample, estimator.name)
    return Uncertainty(own_mse(sample, estimate), own_interval(sample, estimate))


def _from_formula_in_breakdown(view: Sample, estimator: ConfiguredMethod) -> Uncertainty:
    """Return the estimator's own MSE for the cells of a breakdown, by running it with those cells as its areas.

    If its formula does not apply to those cells, the MSE is NaN and a warning is recorded.
    """
    method = estimator.method
    if is_direct(estimator) or view.frame.area_of_domain is not None or not method.works_by_domain:
        with suppress(ValueError):  # a plugin may return its MSEs by domain, whatever the areas are
            return _from_formula(view, estimator)
    view.warn(
        "no_mse", f"there is no analytic MSE for the breakdown '{view.frame.breakdown}'. Use a bootstrap as `mse`"
    )
    return Uncertainty(np.full((len(view.targets.indicators), len(view.frame.areas)), np.nan))


def _with_woodruff(sample: Sample, estimates: Array, variances: Array) -> Uncertainty:
    """Replace the replicate variances of quantiles by Woodruff's (1952), and add his intervals for them.

    A quantile jumps from one sampled value to the next, so its replicates mislead, especially those of a jackknife.
    Woodruff's method finds an interval for the share of units below the estimate, and maps it back to the response. As
    in R's survey, that is a Student's t interval, and the standard error is the final width divided by twice the t
    quantile. Both are NaN if the share's interval goes beyond 0 or 1.

    The arrays are indicators by areas. `variances` is changed in place.
    """
    rows = [
        row
        for row, indicator in enumerate(sample.targets.indicators)
        if isinstance(indicator, ShapeIndicator) and indicator.share
    ]
    if not rows:
        return Uncertainty(variances)
    replicates = sample.selection.replicates
    assert replicates
    areas = sample.areas
    population_weights = population_multipliers(sample)
    weights = sample.weights * population_weights
    replicate_weights = replicates.weights * population_weights[:, None]
    t_quantile = stdtrit(degrees_of_freedom(sample, areas), (1 + sample.targets.level) / 2)
    members = [units[np.argsort(sample.y[units], kind="stable")] for units in areas.members()]
    interval = np.full((2, *estimates.shape), np.nan)
    for row in rows:
        is_below = sample.y <= areas.spread(estimates[row])
        share = ratio(areas.sum(weights * is_below), areas.sum(weights), np.nan)
        replicate_shares = ratio(areas.sum(replicate_weights * is_below[:, None]), areas.sum(replicate_weights), np.nan)
        half_width = t_quantile * np.sqrt(replicates.variance(replicate_shares.T, share))
        for area in np.flatnonzero((share - half_width >= 0) & (share + half_width <= 1)):
            units = members[area][None]
            ends = (share[area] - half_width[area], share[area] + half_width[area])
            interval[:, row, area] = [step_quantile(sample.y[units], weights[units], end)[0] for end in ends]
        variances[row] = ((interval[1, row] - interval[0, row]) / (2 * t_quantile)) ** 2
    return Uncertainty(variances, interval)


def _replicate_estimates(sample: Sample, estimator: ConfiguredMethod, replicates: ReplicateWeights) -> Array:
    """Return the estimator's estimates under each set of replicate weights, as (replicates, indicators, areas)."""

    def compute() -> Array:
        values = []
        for weights in replicates.weights.T:
            reweighted = sample.reweighted(replace(sample.selection, weights=weights))
            values.append(estimates_by_cell(reweighted, estimator))
            reweighted.release()
        return np.array(values)

    return sample.cached(("replicated", estimator.name), compute)
