"""Bootstrap worlds. Each makes a population whose truth is known, and a sample from it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.design.sample import Sample
from simstudy.design.variance import note_lone_units
from simstudy.errors import listing
from simstudy.fits.neighbours import design_of, lookalikes
from simstudy.fits.unit_model import DomainRegressions, UnitModel
from simstudy.models.scales.transforms import Root
from simstudy.plugins.bound import MsePlan
from simstudy.population.frame import Frame
from simstudy.uncertainty.copies import copied_population

Worlds: TypeAlias = Iterator[tuple[Sample, Array]]
"""An endless supply of samples, each with its population's response."""
Errors: TypeAlias = Callable[[Frame | Sample, Array], Array]
"""(units, their means) -> their errors."""
DRAWS_PER_POPULATION = 4
"""Of the neighbour bootstrap. One population is one guess, so it soon takes another."""
_DOUBT = 2.0
"""Its domain effects vary by twice their estimated variance, which itself is estimated, and by a robust fit."""


def parametric(sample: Sample, model: UnitModel, plan: MsePlan, rng: np.random.Generator) -> Worlds:
    """Normal effects and errors (González-Manteiga et al. 2008; Skarke et al., section 3.1)."""
    sds = {id(units): model.unit_sd(units) for units in (sample, sample.frame)}
    return _from_model(sample, model, rng, lambda units, mean: rng.standard_normal(len(mean)) * sds[id(units)])


def wild(sample: Sample, model: UnitModel, plan: MsePlan, rng: np.random.Generator) -> Worlds:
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
    lowest = 1e-3 * (sample.y.min() + transform.shift) - transform.shift

    def responses(units: Frame | Sample, world: UnitModel) -> Array:
        mean = world.mean(units)
        mean += errors(units, mean)
        y = transform.inverse(mean)
        return y if isinstance(transform, Root) else np.maximum(y, lowest, out=y)

    while True:
        world = replace(model, effects=rng.standard_normal(model.effects.shape) @ root.T)
        if second := model.second:
            effects = rng.standard_normal(len(second.effects)) * np.sqrt(second.variance)
            world = replace(world, second=replace(second, effects=effects))
        if sample.frame.counts is None:
            population = responses(sample.frame, world)
            y = responses(sample, world) if sample.own_frame else population[sample.index]
        else:
            population = _row_means(sample, world, y := responses(sample, world), rng)
        yield sample.with_response(y), population


def _row_means(sample: Sample, world: UnitModel, y: Array, rng: np.random.Generator) -> Array:
    """For a register of means: each domain's errors are those of its sampled units, and one normal for the rest."""
    frame = sample.frame
    rest = frame.domain_sum(world.unit_sd(frame) ** 2) - sample.domain_sum(world.unit_sd(sample) ** 2)
    errors = sample.domain_sum(y - world.mean(sample)) + np.sqrt(np.maximum(rest, 0)) * rng.standard_normal(len(rest))
    return np.asarray(world.mean(frame) + frame.domains.spread(ratio(errors, frame.domain_sizes)))


def residual(sample: Sample, model: DomainRegressions, plan: MsePlan, rng: np.random.Generator) -> Worlds:
    """Fitted values plus resampled centred residuals, sampled again by the design (Tzavidis et al. 2010).

    With `classes`, a unit draws among the residuals of its own class, centred there.
    """
    assert sample.sampler is not None
    frame, sampler = sample.frame, sample.weighted_alike(sample.sampler, sample.frame)
    fitted, residuals = frame.linear_predictor(model.formula, model.betas), model.residuals
    draw = _within_classes(sample, residuals, plan.classes) if plan.classes else None
    while True:
        population = fitted + (draw(rng) if draw else rng.choice(residuals - residuals.mean(), frame.size))
        selection = sampler.draw(rng)
        yield sample.with_units(frame, selection, population[selection.rows]), population


def _within_classes(
    sample: Sample, residuals: Array, columns: tuple[str, ...]
) -> Callable[[np.random.Generator], Array]:
    own, whole = sample.groups(columns), sample.frame.groups(columns)
    centred = (residuals - own.spread(ratio(own.sum(residuals), own.sizes)))[own.order]
    is_thin = _thin_classes(sample, columns)
    first, count = (whole.spread(np.where(is_thin, *ends)) for ends in ((0, own.bounds[:-1]), (sample.size, own.sizes)))
    return lambda rng: centred[first + (rng.random(len(count)) * count).astype(np.intp)]


def _thin_classes(sample: Sample, columns: tuple[str, ...]) -> Array:
    own = sample.groups(columns).sizes
    return np.asarray((own < 2) & (own < sample.frame.groups(columns).sizes))


def note_weaknesses(sample: Sample, plan: MsePlan) -> None:
    """Here and not in the worlds, which may run in other processes."""
    if plan.classes and (is_thin := _thin_classes(sample, plan.classes)).any():
        names = listing(np.array(sample.frame.groups(plan.classes).labels)[is_thin])
        sample.warn("thin_class", f"classes with under two sampled units draw among all the residuals: {names}")
    if plan.method == "population_bootstrap":
        note_lone_units(sample, "a total's variance is understated for")


def copied(sample: Sample, model: object, plan: MsePlan, rng: np.random.Generator) -> Worlds:
    """Each sampled unit or cluster is copied as often as its weight says, and the copies are sampled again."""
    originals, sampler = copied_population(sample.selection, rng)
    frame, population = sample.source.take(sample.selection.rows[originals]), sample.y[originals]
    template, weighted = replace(sample, sampler=sampler), sample.weighted_alike(sampler, frame)
    while True:
        again = weighted.draw(rng)
        yield template.with_units(frame, again, population[again.rows]), population


def neighbour(sample: Sample, model: object, plan: MsePlan, rng: np.random.Generator) -> Worlds:
    """Populations in which each unit borrows a neighbour's residual, sampled again by the design."""
    built = lookalikes(sample, plan.match)
    sampler = sample.weighted_alike(design_of(sample, built), sample.frame)
    while True:
        population = built.population(rng, _DOUBT)
        for _ in range(DRAWS_PER_POPULATION):
            selection = sampler.draw(rng)
            yield sample.with_units(sample.frame, selection, population[selection.rows]), population


WORLDS: dict[str, Callable[..., Worlds]] = {
    "parametric_bootstrap": parametric,
    "wild_bootstrap": wild,
    "residual_bootstrap": residual,
    "population_bootstrap": copied,
    "neighbour_bootstrap": neighbour,
}
