"""The predictive distribution of the unobserved units, and the expected indicators under it.

The transformed response of each unobserved unit is normal, given the sample. The empirical best predictor (EBP) of an
indicator is its expectation under that distribution.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from simstudy.base.arrays import Array, Groups
from simstudy.fits import nested_error
from simstudy.fits.prediction import lognormal_totals
from simstudy.fits.unit_model import UnitModel
from simstudy.indicators.definitions import SumIndicator
from simstudy.indicators.targets import area_sum
from simstudy.models.transformations.poverty import expected_poverty, lognormal_poverty
from simstudy.models.transformations.transforms import IDENTITY, BoxCox, Log, Transform
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample

_MAX_SHARE_AT_CAP = 1e-3
"""A warning is recorded if values at the Box-Cox cap make up more than this share of a domain's total."""
_NEAR_CAP_SDS = 7
"""A unit whose mean is more than this many standard deviations below the Box-Cox cap practically never reaches it."""
_VALUES_PER_BLOCK = 2_000_000
"""Pseudo-populations are drawn in blocks of about this many values, to limit memory."""


class OuterLevel(NamedTuple):
    """The uncertainty about the outer random effects of a two-level model, which their inner cells share."""

    inner: Groups
    """The inner cell of each unit of the frame."""
    outer: Groups
    """The outer cell that each inner cell lies in."""
    variance: Array
    """The variance of each outer cell's effect, given the sample."""
    loadings: Array
    """For each inner cell, the factor by which an error in its outer cell's effect changes its units' mean."""


@dataclass(frozen=True)
class PredictiveDistribution:
    """The distribution of an unobserved unit's transformed response, given the sample.

    T(y) ~ N(x'b + u, error_variance + effect_variance). The part with `effect_variance` is common to the units of a
    domain. With two levels it is common to the units of an inner cell, and `outer_level` adds a further part.
    """

    model: UnitModel
    error_variance: float
    effect_variance: Array
    """The variance of each domain's effect given the sample; with two levels, that of each inner cell's effect."""
    weighting: nested_error.Weighting
    outer_level: OuterLevel | None = None
    variant: tuple[str, ...] = ()
    """Labels for the cache key, which distinguish this distribution from the standard one of the same model."""

    def unconditional(self) -> "PredictiveDistribution":
        """Return the distribution as if no domain were sampled: random effects have mean 0 and their full variance."""
        model, level = self.model, self.outer_level
        domain_variance = model.effect_covariance[0, 0]
        inner_variance = domain_variance
        if second := model.second:
            assert level
            second_is_inner = len(level.inner) > len(model.effects)
            if second_is_inner:
                inner_variance, outer_variance = second.variance, domain_variance
            else:
                outer_variance = second.variance
            level = level._replace(
                variance=np.full(len(level.outer), outer_variance), loadings=np.ones(len(level.inner))
            )
            second = replace(second, effects=np.zeros_like(second.effects))
        return replace(
            self,
            model=replace(model, effects=np.zeros_like(model.effects), second=second),
            effect_variance=np.full(len(self.effect_variance), inner_variance),
            outer_level=level,
            variant=(*self.variant, "unconditional"),
        )

    def cells(self, frame: Frame) -> Groups:
        """Group the frame's units by their random effects: by domain, or by inner cell with two levels."""
        return self.outer_level.inner if self.outer_level else frame.domains

    @property
    def sd(self) -> Array:
        """The predictive standard deviation of a unit's T(y), for each domain (each inner cell with two levels)."""
        level = self.outer_level
        from_outer = level.loadings**2 * level.outer.spread(level.variance) if level else 0
        return np.asarray(np.sqrt(self.error_variance + self.effect_variance + from_outer))

    def expected(self, units: Frame | Sample) -> Array:
        """Return each unit's expected response on the original scale, treating sampled units as unobserved too."""
        if self.outer_level is None:
            cells = units.domains
        else:
            assert self.model.second
            second_is_inner = len(self.outer_level.inner) > len(units.domains)
            cells = units.groups(self.model.second.columns) if second_is_inner else units.domains
        return self.model.transform.expected(self.model.mean(units), self.sd, cells)

    def draw_effects(self, rng: np.random.Generator, count: int) -> Array:
        """Draw `count` sets of deviations of the random effects from their predictions.

        The result has a row for each pseudo-population, and a column for each domain (each inner cell with two levels).
        """
        effects = rng.standard_normal((count, len(self.effect_variance))) * np.sqrt(self.effect_variance)
        level = self.outer_level
        if level:
            outer = rng.standard_normal((count, len(level.outer))) * np.sqrt(level.variance)
            effects += level.loadings * outer[:, level.outer.codes]
        return np.asarray(effects)


def one_level_model(
    sample: Sample, model: str, transform: Transform, weighting: nested_error.Weighting
) -> tuple[PredictiveDistribution, dict[str, float]]:
    """Fit the nested error model, and return its predictive distribution and the parameters to report."""
    fit = nested_error.nested_error_fit(sample, model, transform, weighting)
    shrinkage = nested_error.predictive_shrinkage(sample, model, fit, weighting)  # gamma
    predictive = PredictiveDistribution(
        UnitModel.of(model, transform, fit), fit.sigma2_e, fit.sigma2_u * (1 - shrinkage), weighting
    )
    return predictive, nested_error.fit_parameters(sample, model, fit)


def expected_sums(
    sample: Sample, predictive: PredictiveDistribution, census: bool
) -> tuple[Array | None, dict[str, Array]]:
    """Return the exact expectations of the domain totals, and of the indicators that are sums over units.

    The totals may be None if no indicator needs them. The indicators are by area, under their names. They are left out
    if they all follow from the totals and a shortcut gave those.
    """
    model = predictive.model
    key = ("expected sums", model.kind, predictive.weighting, predictive.variant, census, sample.frame.breakdown)
    return sample.cached(
        key, lambda: _totals_by_shortcut(sample, predictive, census) or _sums_unit_by_unit(sample, predictive, census)
    )


def _totals_by_shortcut(
    sample: Sample, predictive: PredictiveDistribution, census: bool
) -> tuple[Array, dict[str, Array]] | None:
    """Compute the expected domain totals by a shortcut, or return None if no shortcut applies.

    The shortcuts apply when every sum indicator follows from the totals. A linear model then needs only the domain sums
    of x, and log models share the cached exp(x'b). The dictionary of further indicators is always empty.
    """
    model = predictive.model
    transform = model.transform
    if not (sample.targets.follow_from_totals and sample.frame.totals_suffice):
        return None
    if isinstance(transform, Log) and not predictive.outer_level:
        unit_factors = nested_error.exponentiated(sample, model.formula, transform, predictive.weighting)
        log_factors = model.effects[:, 0] + predictive.sd**2 / 2
        return lognormal_totals(sample, unit_factors, log_factors, transform.shift, census), {}
    if transform == IDENTITY:
        return model.linear_totals(sample, census), {}
    return None


def _sums_unit_by_unit(
    sample: Sample, predictive: PredictiveDistribution, census: bool
) -> tuple[Array | None, dict[str, Array]]:
    """Compute the expected domain totals and sum indicators from each unit's expected contribution.

    The totals are None unless a total or a mean is among the indicators.
    """
    frame = sample.frame
    targets = sample.targets
    observed = _observed_rows(sample, census)
    transform = predictive.model.transform
    mean, sd = predictive.model.mean(frame), predictive.sd
    cells = predictive.cells(frame)

    poverty_terms = {}
    has_poverty_gap = any(indicator.term == "gap" for indicator in targets.sums) and targets.threshold_column is None
    if isinstance(transform, Log) and has_poverty_gap and targets.threshold + transform.shift > 0:
        poverty_terms = lognormal_poverty(transform, targets.threshold, mean, sd, cells)

    def expected(indicator: SumIndicator) -> Array:
        if indicator.term in poverty_terms:
            return poverty_terms[indicator.term]
        if indicator.term == "value":
            return transform.expected(mean, sd, cells)
        return expected_poverty(transform, indicator.power, targets.lines(frame), mean, sd, cells)

    terms = {}
    sums = {}
    for indicator in targets.sums:
        if indicator.term not in terms:
            values = expected(indicator)
            values[observed] = targets.terms(indicator, sample.y, sample)[: len(observed)]
            terms[indicator.term] = values
        sums[indicator.name] = area_sum(indicator, terms[indicator.term], frame.weights, frame.areas)
    if "value" not in terms:
        return None, sums
    totals = frame.domain_sum(terms["value"])
    _warn_if_cap_matters(sample, transform, mean, sd, cells, observed, totals)
    return totals, sums


def _observed_rows(sample: Sample, census: bool) -> Array:
    """Return the rows of the frame that keep their observed response: the sampled units, or none with `census`."""
    return np.zeros(0, dtype=np.intp) if census else sample.index


def _warn_if_cap_matters(
    sample: Sample, transform: Transform, mean: Array, sd: Array, cells: Groups, observed: Array, totals: Array
) -> None:
    """Warn if values at the cap make up a noticeable share of some domain's total.

    A Box-Cox model with lambda < 0 has no finite mean, so its back-transformed values are capped.
    """
    if not isinstance(transform, BoxCox) or transform.cap == math.inf:
        return
    transformed_cap = float(transform.from_log(np.log(transform.cap)))
    is_near = mean > transformed_cap - _NEAR_CAP_SDS * sd.max()
    is_near[observed] = False
    near = np.flatnonzero(is_near)
    domain = sample.frame.domain[near]
    probabilities = ndtr((mean[near] - transformed_cap) / sd[cells.codes[near]])
    at_cap = np.bincount(domain, transform.cap * probabilities, len(totals))
    count = np.count_nonzero(at_cap > _MAX_SHARE_AT_CAP * np.abs(totals))
    if count:
        sample.warn(
            "cap_matters",
            "the Box-Cox lambda is negative, so back-transformed values are capped, and values at the cap make up "
            f"over 0.1% of {count} domain total(s). Setting `interval: [0, 2]` avoids the cap",
        )


def simulated_shape_indicators(
    sample: Sample, predictive: PredictiveDistribution, census: bool, draws: int
) -> dict[str, Array]:
    """Estimate the indicators that are not sums, such as quantiles, by their means over `draws` pseudo-populations.

    Returns each indicator's values by area. The work is done for one block of draws and one area at a time, to limit
    memory.
    """
    if not sample.targets.shapes:
        return {}
    frame = sample.frame
    targets = sample.targets
    rng = sample.rng
    model = predictive.model
    cells = predictive.cells(frame)
    mean = model.mean(frame)
    observed = _observed_rows(sample, census)
    observed_y = np.full(frame.size, np.nan)
    observed_y[observed] = sample.y[: len(observed)]
    sums = np.zeros((len(targets.shapes), len(frame.areas)))
    block_size = max(1, _VALUES_PER_BLOCK // frame.size)
    for done in range(0, draws, block_size):
        effects = predictive.draw_effects(rng, min(block_size, draws - done))
        # No indicator spans two areas, so all areas can reuse these errors. Within an area they are independent.
        errors = rng.standard_normal(len(effects) * frame.areas.sizes.max()) * model.error_sd[0]
        for area, units in enumerate(frame.areas.members()):
            if not len(units):
                sums[:, area] = np.nan
                continue
            values = errors[: len(effects) * len(units)].reshape(len(effects), len(units)) + mean[units]
            values += effects[:, area, None] if frame.areas is cells else effects[:, cells.codes[units]]
            values = model.transform.rough_inverse(values)
            if len(observed):
                np.copyto(values, observed_y[units], where=~np.isnan(observed_y[units]))
            weights = None if frame.weights is None else frame.weights[units]
            sums[:, area] += targets.shapes_of(values, weights).sum(axis=1)
    return {indicator.name: row / draws for indicator, row in zip(targets.shapes, sums, strict=True)}
