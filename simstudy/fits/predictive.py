"""What is expected of the indicators when each unobserved unit is T^-1 of a normal."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from simstudy.base.arrays import Array, Groups
from simstudy.fits import nested
from simstudy.fits.prediction import lognormal_totals
from simstudy.fits.unit_model import UnitModel
from simstudy.indicators.definitions import SumIndicator
from simstudy.indicators.targets import area_sum
from simstudy.models.transformations.poverty import expected_poverty, lognormal_poverty
from simstudy.models.transformations.transforms import IDENTITY, BoxCox, Log, Transform
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample

_CAP_MATTERS = 1e-3
"""The share of a domain's total that must come from values at the cap for an event."""
_NEAR_CAP = 7
"""A unit whose mean lies more than so many standard deviations below the cap has no real chance of reaching it."""
_VALUES_AT_ONCE = 2_000_000
"""Pseudo-populations are drawn in blocks of about so many values, so that memory stays small."""


class Shared(NamedTuple):
    """With two levels: the inner cells, and what they share of their outer cell's uncertain effect."""

    inner: Groups
    outer: Groups
    """The outer cell that each inner cell lies in."""
    variance: Array
    """What remains uncertain of each outer cell's effect."""
    loads: Array
    """The share of that uncertain effect which reaches each inner cell."""


@dataclass(frozen=True)
class Predictive:
    """Given the sample, T(y) ~ N(x'b + u, error_variance + effect_variance), and a domain's units share the latter."""

    model: UnitModel
    error_variance: float
    effect_variance: Array
    """What remains uncertain of each domain's effect; with two levels, of each inner cell's."""
    weighting: nested.Weighting
    shared: Shared | None = None
    variant: tuple[str, ...] = ()
    """What sets it apart from the plain one of its model, for the cache."""

    def unconditional(self) -> "Predictive":
        """As if no domain had a sample: every effect is 0, and has its whole variance."""
        model, shared = self.model, self.shared
        of_domain = model.effect_covariance[0, 0]
        of_inner = of_domain
        if second := model.second:
            assert shared
            is_inside = len(shared.inner) > len(model.effects)
            of_inner, of_outer = (second.variance, of_domain) if is_inside else (of_domain, second.variance)
            shared = shared._replace(variance=np.full(len(shared.outer), of_outer), loads=np.ones(len(shared.inner)))
            second = replace(second, effects=np.zeros_like(second.effects))
        return replace(
            self,
            model=replace(model, effects=np.zeros_like(model.effects), second=second),
            effect_variance=np.full(len(self.effect_variance), of_inner),
            shared=shared,
            variant=(*self.variant, "unconditional"),
        )

    def cells(self, frame: Frame) -> Groups:
        return self.shared.inner if self.shared else frame.domains

    @property
    def sd(self) -> Array:
        from_outer = self.shared.loads**2 * self.shared.outer.spread(self.shared.variance) if self.shared else 0
        return np.asarray(np.sqrt(self.error_variance + self.effect_variance + from_outer))

    def expected(self, units: Frame | Sample) -> Array:
        """Each unit's expected response, as if it had not been observed."""
        if self.shared is None:
            cells = units.domains
        else:
            assert self.model.second
            is_inside = len(self.shared.inner) > len(units.domains)
            cells = units.groups(self.model.second.columns) if is_inside else units.domains
        return self.model.transform.expected(self.model.mean(units), self.sd, cells)

    def draw_effects(self, rng: np.random.Generator, count: int) -> Array:
        """Draw the effects' deviations from the predicted ones, with a row for each pseudo-population."""
        effects = rng.standard_normal((count, len(self.effect_variance))) * np.sqrt(self.effect_variance)
        shared = self.shared
        if shared:
            outer = rng.standard_normal((count, len(shared.outer))) * np.sqrt(shared.variance)
            effects += shared.loads * outer[:, shared.outer.codes]
        return np.asarray(effects)


def one_level_model(
    sample: Sample, model: str, transform: Transform, weighting: nested.Weighting
) -> tuple[Predictive, dict[str, float]]:
    """What is known of the unobserved units, with the fitted model; and the parameters to report."""
    fit = nested.nested_error_fit(sample, model, transform, weighting)
    shrinkage = nested.predictive_shrinkage(sample, model, fit, weighting)  # gamma
    predictive = Predictive(
        UnitModel.of(model, transform, fit), fit.sigma2_e, fit.sigma2_u * (1 - shrinkage), weighting
    )
    return predictive, nested.fit_parameters(sample, model, fit)


def expected_sums(sample: Sample, predictive: Predictive, census: bool) -> tuple[Array | None, dict[str, Array]]:
    """Return exact expectations of the domain totals, if they are asked for, and of the indicators that are sums."""
    model = predictive.model
    key = ("expected sums", model.kind, predictive.weighting, predictive.variant, census, sample.frame.breakdown)
    return sample.cached(
        key, lambda: _from_domain_sums(sample, predictive, census) or _by_unit(sample, predictive, census)
    )


def _from_domain_sums(sample: Sample, predictive: Predictive, census: bool) -> tuple[Array, dict[str, Array]] | None:
    """The short cuts for totals alone: a linear model needs only sums of x, and log models share exp(x'b)."""
    model = predictive.model
    transform = model.transform
    if not (sample.targets.follow_from_totals and sample.frame.totals_suffice):
        return None
    if isinstance(transform, Log) and not predictive.shared:
        by_unit = nested.exponentiated(sample, model.formula, transform, predictive.weighting)
        log_factors = model.effects[:, 0] + predictive.sd**2 / 2
        return lognormal_totals(sample, by_unit, log_factors, transform.shift, census), {}
    if transform == IDENTITY:
        return model.linear_totals(sample, census), {}
    return None


def _by_unit(sample: Sample, predictive: Predictive, census: bool) -> tuple[Array | None, dict[str, Array]]:
    frame = sample.frame
    targets = sample.targets
    observed = _observed(sample, census)
    transform = predictive.model.transform
    mean, sd = predictive.model.mean(frame), predictive.sd
    cells = predictive.cells(frame)

    together = {}
    has_gap = any(item.term == "gap" for item in targets.sums) and targets.threshold_column is None
    if isinstance(transform, Log) and has_gap and targets.threshold + transform.shift > 0:
        together = lognormal_poverty(transform, targets.threshold, mean, sd, cells)

    def expected(indicator: SumIndicator) -> Array:
        if indicator.term in together:
            return together[indicator.term]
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
    _note_cap(sample, transform, mean, sd, cells, observed, totals)
    return totals, sums


def _observed(sample: Sample, census: bool) -> Array:
    return np.zeros(0, dtype=np.intp) if census else sample.index


def _note_cap(
    sample: Sample, transform: Transform, mean: Array, sd: Array, cells: Groups, observed: Array, totals: Array
) -> None:
    if not isinstance(transform, BoxCox) or transform.cap == math.inf:
        return
    top = float(transform.from_log(np.log(transform.cap)))
    is_near = mean > top - _NEAR_CAP * sd.max()
    is_near[observed] = False
    near = np.flatnonzero(is_near)
    domain = sample.frame.domain[near]
    chances = ndtr((mean[near] - top) / sd[cells.codes[near]])
    at_cap = np.bincount(domain, transform.cap * chances, len(totals))
    count = np.count_nonzero(at_cap > _CAP_MATTERS * np.abs(totals))
    if count:
        sample.warn("cap_matters", f"lambda < 0, and values at the cap make up over 0.1% of {count} domain total(s)")


def simulated_shapes(sample: Sample, predictive: Predictive, census: bool, draws: int) -> dict[str, Array]:
    """Average each shape indicator over pseudo-populations, a block and an area at a time to keep memory small."""
    if not sample.targets.shapes:
        return {}
    frame = sample.frame
    targets = sample.targets
    rng = sample.rng
    model = predictive.model
    cells = predictive.cells(frame)
    mean = model.mean(frame)
    observed = _observed(sample, census)
    known = np.full(frame.size, np.nan)
    known[observed] = sample.y[: len(observed)]
    sums = np.zeros((len(targets.shapes), len(frame.areas)))
    block = max(1, _VALUES_AT_ONCE // frame.size)
    for done in range(0, draws, block):
        effects = predictive.draw_effects(rng, min(block, draws - done))
        # No indicator spans two areas, so they can all draw on the same errors: each still gets independent ones.
        errors = rng.standard_normal(len(effects) * frame.areas.sizes.max()) * model.error_sd[0]
        for area, units in enumerate(frame.areas.members()):
            if not len(units):
                sums[:, area] = np.nan
                continue
            values = errors[: len(effects) * len(units)].reshape(len(effects), len(units)) + mean[units]
            values += effects[:, area, None] if frame.areas is cells else effects[:, cells.codes[units]]
            values = model.transform.rough_inverse(values)
            if len(observed):
                np.copyto(values, known[units], where=~np.isnan(known[units]))
            weights = None if frame.weights is None else frame.weights[units]
            sums[:, area] += targets.shapes_of(values, weights).sum(axis=1)
    return {indicator.name: row / draws for indicator, row in zip(targets.shapes, sums, strict=True)}
