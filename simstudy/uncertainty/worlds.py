"""Bootstrap worlds. Each makes a population whose truth is known, and a sample from it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.design.sample import Sample
from simstudy.design.samplers import ProportionalSampler, Sampler, StratifiedSampler, systematic_counts
from simstudy.errors import ConfigError
from simstudy.fits.unit_model import DomainRegressions, UnitModel
from simstudy.models.transforms import Root
from simstudy.population.frame import Frame

Worlds: TypeAlias = Iterator[tuple[Sample, Array]]
"""An endless supply of samples, each with its population's response."""
Errors: TypeAlias = Callable[[Frame | Sample, Array], Array]
"""(units, their means) -> their errors."""


def parametric(sample: Sample, model: UnitModel, rng: np.random.Generator) -> Worlds:
    """Normal effects and errors (González-Manteiga et al. 2008; Skarke et al., section 3.1)."""
    return _from_model(sample, model, rng, lambda units, mean: rng.standard_normal(len(mean)) * model.unit_sd(units))


def wild(sample: Sample, model: UnitModel, rng: np.random.Generator) -> Worlds:
    """Each unit takes the size of the scaled residual whose fitted value is nearest, with a random sign.

    Rojas-Perilla et al. (2020). Among equal fitted values the choice is random.
    """
    fitted = model.mean(sample)
    residuals = model.standardised_residuals(sample)
    order = np.argsort(fitted, kind="stable")
    sizes = np.abs((residuals - residuals.mean()) / residuals.std(ddof=1))[order]
    levels, starts, ties = np.unique(fitted[order], return_index=True, return_counts=True)
    borders = (levels[1:] + levels[:-1]) / 2

    def errors(units: Frame | Sample, mean: Array) -> Array:
        nearest = np.searchsorted(borders, mean)
        chosen = starts[nearest] + (rng.random(len(mean)) * ties[nearest]).astype(np.intp)
        return np.asarray(np.copysign(sizes[chosen], rng.random(len(mean)) - 0.5) * model.unit_sd(units))

    return _from_model(sample, model, rng, errors)


def _from_model(sample: Sample, model: UnitModel, rng: np.random.Generator, errors: Errors) -> Worlds:
    variances, axes = np.linalg.eigh(model.effect_covariance)
    root, transform = axes * np.sqrt(np.maximum(variances, 0)), model.transform
    # A value at Box-Cox's lower bound would have no logarithm when lambda is fitted again.
    lowest = -np.inf if isinstance(transform, Root) else 1e-3 * (sample.y.min() + transform.shift) - transform.shift

    def responses(units: Frame | Sample, effects: Array) -> Array:
        mean = model.mean(units, effects)
        return np.asarray(np.maximum(transform.inverse(mean + errors(units, mean)), lowest))

    while True:
        effects = rng.standard_normal(model.effects.shape) @ root.T
        population = responses(sample.frame, effects)
        yield (
            sample.with_response(responses(sample, effects) if sample.own_frame else population[sample.index]),
            population,
        )


def residual(sample: Sample, model: DomainRegressions, rng: np.random.Generator) -> Worlds:
    """Fitted values plus resampled centred residuals, sampled again by the design (Tzavidis et al. 2010)."""
    assert sample.sampler is not None
    frame, centred = sample.frame, model.residuals - model.residuals.mean()
    fitted = frame.linear_predictor(model.formula, model.betas)
    while True:
        population, selection = fitted + rng.choice(centred, frame.size), sample.sampler.draw(rng)
        yield sample.with_units(frame, selection, population[selection.rows]), population


def pseudo_population(sample: Sample, model: object, rng: np.random.Generator) -> Worlds:
    """Each sampled unit is copied as often as its weight says, and the copies are sampled again.

    Gross (1980); Krieg et al., Appendix D. Fractions of a copy are settled at random, keeping each stratum's size.
    """
    selection, weights = sample.selection, sample.weights
    if weights.min() < 1 - 1e-9:
        raise ConfigError("`population_bootstrap` copies each unit by its weight, so no weight may be below 1.")
    copied = np.repeat(np.arange(sample.size), systematic_counts(weights, selection.strata, rng))
    frame, population = sample.source.take(selection.rows[copied]), sample.y[copied]
    sampler = _same_design(selection.strata, weights, copied)
    template = replace(sample, sampler=sampler)
    while True:
        again = sampler.draw(rng)
        yield template.with_units(frame, again, population[again.rows]), population


def _same_design(strata: Groups, weights: Array, copied: Array) -> Sampler:
    if np.allclose(weights, strata.spread(weights[strata.firsts]), rtol=1e-9):
        return StratifiedSampler(strata.take(copied), strata.sizes)
    return ProportionalSampler.by_size(strata.take(copied), strata.sizes, 1 / weights[copied])


WORLDS: dict[str, Callable[..., Worlds]] = {
    "parametric_bootstrap": parametric,
    "wild_bootstrap": wild,
    "residual_bootstrap": residual,
    "population_bootstrap": pseudo_population,
}
