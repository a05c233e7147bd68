"""The empirical best predictor of Molina and Rao (2010), with transformations and survey weights."""

import math
from functools import partial
from typing import Annotated

import numpy as np
from annotated_types import Ge, Le
from scipy.special import ndtr

from simstudy import limits
from simstudy.arrays import Array
from simstudy.design.sample import Sample
from simstudy.estimators import fits
from simstudy.estimators.fits import Interval, TransformName, Weighting
from simstudy.estimators.interface import Estimate, Formula, estimator
from simstudy.estimators.prediction import lognormal_totals
from simstudy.estimators.unit_model import UnitModel
from simstudy.indicators.targets import area_sum
from simstudy.models.transforms import IDENTITY, BoxCox, Log, Transform

_CAP_MATTERS = 1e-3
"""The share of a domain's total that must come from values at the cap for an event."""
_VALUES_AT_ONCE = 2_000_000


@estimator("ebp", indicators="any", mse=["parametric_bootstrap", "wild_bootstrap"])
def ebp(
    sample: Sample,
    *,
    model: Formula,
    transform: TransformName = "none",
    shift: float | None = None,
    interval: Interval | None = None,
    weighting: Weighting = "none",
    weighted_lambda: bool = False,
    census: bool = False,
    draws: Annotated[int, Ge(1), Le(limits.DRAWS)] = 50,
) -> Estimate:
    """Empirical best predictor: each indicator's expectation, given the sample, under a nested error model of T(y).

    Bocci and Smith, sections 2.2.1 and 2.3.1. Sums are exact; only other indicators use `draws` pseudo-populations.
    """
    frame, targets = sample.frame, sample.targets
    chosen, parameters = fits.choose_transform(sample, model, transform, shift, interval, weighted_lambda)
    fit = fits.nested_error_fit(sample, model, chosen, weighting)
    profile = partial(fits.lambda_profile, sample, model, transform, shift, interval, weighted_lambda)
    unit_model = UnitModel.of(model, chosen, fit, profile if "lambda" in parameters else None)
    observed = np.zeros(0, dtype=np.intp) if census else sample.index

    shrinkage = fit.shrinkage
    if weighting == "likelihood":
        shrinkage = fits.nested_design(sample, model, weighted=True).weighted_shrinkage(fit.sigma2_u, fit.sigma2_e)
    effect_variance = fit.sigma2_u * (1 - shrinkage)
    sd = np.sqrt(fit.sigma2_e + effect_variance)

    def expected(term: str, mean: Array) -> Array:
        if term == "value":
            return chosen.expected(mean, sd, frame.domains)
        if term == "below":
            return chosen.chance_below(targets.threshold, mean, sd, frame.domains)
        return 1 - chosen.expected(mean, sd, frame.domains, ceiling=targets.threshold) / targets.threshold

    def exact() -> tuple[Array | None, dict[str, Array]]:
        totals, sums = None, dict[str, Array]()
        if targets.follow_from_totals and frame.totals_suffice:
            if chosen == IDENTITY:
                return unit_model.linear_totals(sample, census), sums
            if isinstance(chosen, Log):
                by_unit = fits.exponentiated(sample, model, chosen, weighting)
                return lognormal_totals(sample, by_unit, fit.domain_effect + sd**2 / 2, chosen.shift, census), sums
        mean, terms = unit_model.mean(frame), {}
        for indicator in targets.sums:
            if indicator.term not in terms:
                terms[indicator.term] = values = expected(indicator.term, mean)
                values[observed] = indicator.terms(sample.y, targets.threshold)[: len(observed)]
            sums[indicator.name] = area_sum(indicator, terms[indicator.term], frame.weights, frame.areas)
        if "value" in terms:
            totals = frame.domain_sum(terms["value"])
            _note_cap(sample, chosen, mean, sd, observed, totals)
        return totals, sums

    totals, indicators = sample.cached(("ebp", model, chosen, weighting, census), exact)
    if targets.shapes:
        indicators = indicators | _simulated(sample, unit_model, np.sqrt(effect_variance), observed, draws)
    return Estimate(totals, parameters | fits.fit_parameters(sample, model, fit), indicators, model=unit_model)


def _note_cap(sample: Sample, transform: Transform, mean: Array, sd: Array, observed: Array, totals: Array) -> None:
    if not isinstance(transform, BoxCox) or transform.cap == math.inf:
        return
    top = float(transform.from_log(np.log(transform.cap)))
    is_near = mean > top - 7 * sd.max()
    is_near[observed] = False
    near = np.flatnonzero(is_near)
    domain = sample.frame.domain[near]
    at_cap = np.bincount(domain, transform.cap * ndtr((mean[near] - top) / sd[domain]), len(totals))
    if count := np.count_nonzero(at_cap > _CAP_MATTERS * np.abs(totals)):
        sample.warn("cap_matters", f"lambda < 0, and values at the cap make up over 0.1% of {count} domain total(s)")


def _simulated(sample: Sample, model: UnitModel, effect_sd: Array, observed: Array, draws: int) -> dict[str, Array]:
    """The mean over pseudo-populations, a block of them and an area at a time so that memory stays small."""
    frame, targets, rng = sample.frame, sample.targets, sample.rng
    mean, known = model.mean(frame), np.full(frame.size, np.nan)
    known[observed] = sample.y[: len(observed)]
    sums = np.zeros((len(targets.shapes), len(frame.areas)))
    block = max(1, _VALUES_AT_ONCE // frame.size)
    for done in range(0, draws, block):
        effects = rng.standard_normal((min(block, draws - done), len(effect_sd))) * effect_sd
        # No indicator spans two areas, so they can all draw on the same errors: each still gets independent ones.
        errors = rng.standard_normal(len(effects) * frame.areas.sizes.max()) * model.error_sd[0]
        for area, units in enumerate(frame.areas.members()):
            if not len(units):
                sums[:, area] = np.nan
                continue
            values = errors[: len(effects) * len(units)].reshape(len(effects), len(units)) + mean[units]
            values += effects[:, area, None] if frame.areas is frame.domains else effects[:, frame.domain[units]]
            values = model.transform.rough_inverse(values)
            if len(observed):
                np.copyto(values, known[units], where=~np.isnan(known[units]))
            sums[:, area] += targets.shapes_of(values, None if frame.weights is None else frame.weights[units]).sum(
                axis=1
            )
    return {indicator.name: row / draws for indicator, row in zip(targets.shapes, sums, strict=True)}
