"""The MSE by the method's own formula, or from a survey's replicate weights."""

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
from simstudy.plugins.breakdowns import figures, is_direct
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import Method, estimate_of
from simstudy.plugins.mse import MseEstimator, Pair, Spread, Uncertainty
from simstudy.plugins.requirements import Requirement
from simstudy.sample.sample import Sample
from simstudy.sample.variance import degrees_of_freedom, multiples_of, variance_by_area


class Analytic(MseEstimator):
    name = "analytic"
    gives_intervals = True

    @classmethod
    def serves(cls, method: Method) -> bool:
        """A method that does not declare its basis may return an MSE without saying so."""
        return cls.name in method.mse or method.basis is None

    def needs(self, method: Method) -> list[Requirement]:
        if method.design_variance and method.basis == "design":
            return [Requirement.FULL_RESPONSE, Requirement.DESIGN_VARIANCE]
        if method.design_variance:
            return [Requirement.FULL_RESPONSE, Requirement.DESIGN_VARIANCE, Requirement.SIMPLE_DESIGN]
        return [Requirement.MODELLED_CLUSTERS] if method.basis == "model" else []

    def objection(
        self, estimator: ConfiguredMethod, indicators: Sequence[Indicator], has_replicates: bool
    ) -> str | None:
        shapes = [indicator.name for indicator in indicators if isinstance(indicator, ShapeIndicator)]
        if shapes and estimator.method.basis == "design" and not has_replicates:
            return f"{listing(shapes)} has no analytic MSE without replicate weights. Use `population_bootstrap`"
        return None

    def is_design_variance(self, method: Method) -> bool:
        return method.design_variance == "mse"

    def assess(self, sample: Sample, estimator: ConfiguredMethod, estimates: Array, spread: Spread) -> Uncertainty:
        replicates = sample.selection.replicates
        if replicates and self.is_design_variance(estimator.method):
            variances = replicates.variance(_replicated(sample, estimator, replicates), estimates)
            parts = [_with_woodruff(view, estimates[:, own], variances[:, own]) for view, own in sample.views()]
        else:
            parts = [_own(sample, estimator), *(_own_in_cells(view, estimator) for view, _ in sample.views()[1:])]
        return Uncertainty.joined(parts)

    def assess_ratio(
        self, pair: Pair, estimator: ConfiguredMethod, totals: Array, spread: Spread
    ) -> Uncertainty | None:
        """The design variance of the total of (y - R x) / X, as R's svyratio has it."""
        ratios = ratio(totals[0], totals[1], np.nan)
        replicates = pair.top.selection.replicates
        if replicates and self.is_design_variance(estimator.method):
            row = pair.top.targets.names.index("total")
            top_values, bottom_values = (_replicated(sample, estimator, replicates)[:, row] for sample in pair)
            return Uncertainty(replicates.variance(ratio(top_values, bottom_values, np.nan), ratios)[None])
        if any(estimate_of(sample, estimator.name).linearised is None for sample in pair):
            return None
        variances = [
            _variance_of_gap(Pair(top, bottom), estimator.name, np.nan_to_num(ratios[own]))
            for (top, own), (bottom, _) in zip(pair.top.views(), pair.bottom.views(), strict=True)
        ]
        return Uncertainty(ratio(np.concatenate(variances), totals[1] ** 2, np.nan)[None])


def _variance_of_gap(pair: Pair, name: str, ratios: Array) -> Array:
    top, bottom = (estimate_of(sample, name).linearised for sample in pair)
    assert top and bottom
    return variance_by_area(pair.top, lambda areas: top(areas) - ratios[areas] * bottom(areas))


def _own(sample: Sample, estimator: ConfiguredMethod) -> Uncertainty:
    estimate = estimate_of(sample, estimator.name)
    return Uncertainty(own_mse(sample, estimate), own_interval(sample, estimate))


def _own_in_cells(view: Sample, estimator: ConfiguredMethod) -> Uncertainty:
    """The estimator is asked again, with the breakdown's cells as its areas."""
    method = estimator.method
    if is_direct(estimator) or view.frame.area_of_domain is not None or not method.works_by_domain:
        with suppress(ValueError):  # a plugin may give its errors by domain, whatever the areas
            return _own(view, estimator)
    view.warn("no_mse", f"its formula has no MSE for the breakdown '{view.frame.breakdown}'. A bootstrap gives one")
    return Uncertainty(np.full((len(view.targets.indicators), len(view.frame.areas)), np.nan))


def _with_woodruff(sample: Sample, estimates: Array, variances: Array) -> Uncertainty:
    """A quantile jumps from one value to the next, so its replicates mislead, those of a jackknife above all.

    Woodruff (1952) takes the interval of the share below the estimate, and maps it back. As in R's survey, that is
    Student's interval, the standard error is its width over twice the quantile, and there is none beyond 0 or 1.
    """
    rows = [
        row for row, item in enumerate(sample.targets.indicators) if isinstance(item, ShapeIndicator) and item.share
    ]
    if not rows:
        return Uncertainty(variances)
    replicates = sample.selection.replicates
    assert replicates
    areas = sample.areas
    multiples = multiples_of(sample)
    weights = sample.weights * multiples
    replicated = replicates.weights * multiples[:, None]
    reach = stdtrit(degrees_of_freedom(sample, areas), (1 + sample.targets.level) / 2)
    members = [units[np.argsort(sample.y[units], kind="stable")] for units in areas.members()]
    interval = np.full((2, *estimates.shape), np.nan)
    for row in rows:
        is_below = sample.y <= areas.spread(estimates[row])
        share = ratio(areas.sum(weights * is_below), areas.sum(weights), np.nan)
        shares = ratio(areas.sum(replicated * is_below[:, None]), areas.sum(replicated), np.nan)
        half_width = reach * np.sqrt(replicates.variance(shares.T, share))
        for area in np.flatnonzero((share - half_width >= 0) & (share + half_width <= 1)):
            units = members[area][None]
            ends = (share[area] - half_width[area], share[area] + half_width[area])
            interval[:, row, area] = [step_quantile(sample.y[units], weights[units], end)[0] for end in ends]
        variances[row] = ((interval[1, row] - interval[0, row]) / (2 * reach)) ** 2
    return Uncertainty(variances, interval)


def _replicated(sample: Sample, estimator: ConfiguredMethod, replicates: ReplicateWeights) -> Array:
    """The estimator's figures under each set of weights."""

    def compute() -> Array:
        values = []
        for weights in replicates.weights.T:
            again = sample.reweighted(replace(sample.selection, weights=weights))
            values.append(figures(again, estimator))
            again.release()
        return np.array(values)

    return sample.cached(("replicated", estimator.name), compute)
