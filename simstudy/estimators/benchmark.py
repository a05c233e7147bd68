"""Making one estimator's figures add up to another's, or to published ones."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.errors import FitError, listing
from simstudy.estimators.option_types import DomainGroups, Figures
from simstudy.indicators.definitions import SUMS, TOTAL, SumIndicator
from simstudy.plugins.answers import published
from simstudy.plugins.interface import Estimate, EstimatorName, Revision, estimate_of
from simstudy.plugins.interface import estimator as register
from simstudy.sample.sample import Sample
from simstudy.sample.variance import multiples_of

_FAR_FACTOR = 5.0
"""Published figures that are so many times the estimates, or so many times less, are likely in another unit."""


class _Parts(NamedTuple):
    """What is scaled: the domains for plain totals, and otherwise the areas."""

    are_domains: bool
    sampled: Groups
    """The sampled units' parts."""
    masses: Array
    """Each part's number of units, or its sum of population weights."""
    groups: Groups
    """The group of `by` that each part lies in."""
    uncovered: Array
    """Marks the parts that the design leaves out."""


def _check(options: Mapping[str, Any], mse: str | None) -> str | None:
    return "give either `to` or `figures`" if (options["to"] is None) == (options["figures"] is None) else None


@register(
    "benchmark",
    indicators=SUMS,
    linear=True,
    check=_check,
    basis="model",
    area_level=True,
    model_from="estimator",
    revisions=[Revision("rates meet the target over the areas that have one", only_if=("rates", "unsampled domains"))],
)
def benchmark(
    sample: Sample,
    *,
    estimator: EstimatorName,
    to: EstimatorName | None = None,
    figures: Figures | None = None,
    by: DomainGroups = (),
    scale: Literal["all", "predicted"] | None = None,
) -> Estimate:
    """Ratio benchmarking: `estimator`, scaled so that each group of `by` meets the sum of `to`, or `figures`.

    Krieg et al. (7) scale all of a total. With `by` or `figures`, only the predicted part is scaled by default.
    """
    keeps_observed = sample.has_units and (scale or ("predicted" if by or figures else "all")) == "predicted"
    observed = multiples_of(sample) if keeps_observed else np.zeros(sample.size)
    asked = [item for item in sample.targets.sums if item.term != "value"]
    if len(asked) < len(sample.targets.sums):
        asked.insert(0, TOTAL)
    totals = None
    indicators = {}
    parameters = {}
    for item in asked:
        parts = _parts(sample, item, by)
        groups = parts.groups
        sums = _sums(sample, estimator, item, parts)
        if to:
            goals = _sums_of_target(sample, to, item, parts)
        else:
            goals = _published_sums(sample, dict(figures or ()), item, sample.frame.groups(by))
        goals = goals * _share_with_figure(_gaps(sample, estimator, sums, item, parts), parts)
        if item is TOTAL and (is_empty := (sums == 0) & (parts.sampled.sizes == 0) & (parts.masses > 0)).any():
            names = listing(np.array(parts.sampled.labels)[is_empty])
            sample.warn("no_share", f"'{estimator}' has nothing in {names}, so the other domains meet the target alone")
        fixed = parts.sampled.sum(observed * sample.targets.terms(item, sample.y, sample))
        room = parts.masses - parts.sampled.sum(observed) if _is_share(sample, item, sums, goals, parts) else np.inf
        predicted, factors = _scaled(sums - fixed, goals - groups.sum(fixed * ~np.isnan(sums)), groups, room)
        if (keeps_observed or by) and (factors < 0).any():
            names = listing(np.array(groups.labels)[factors < 0])
            raise FitError(f"the {item.name} cannot meet its target without turning the predictions round, in {names}")
        if figures:
            _note_far_targets(sample, item, ratio(goals, groups.sum(np.nan_to_num(sums)), 1.0), groups)
        prefix = "" if item is TOTAL else f"{item.name}: "
        for label, factor in zip(groups.labels, factors, strict=True):
            parameters[f"{prefix}factor[{label}]" if by else f"{prefix}factor"] = factor
        if parts.are_domains:
            totals = fixed + predicted
        else:
            indicators[item.name] = (fixed + predicted) / (parts.masses if item.is_mean else 1)
    scaled = estimate_of(sample, estimator)
    return Estimate(totals, parameters, indicators, model=scaled.model, predictions=scaled.predictions)


def _parts(sample: Sample, indicator: SumIndicator, by: tuple[str, ...]) -> _Parts:
    frame = sample.frame
    are_domains = indicator.term == "value" and frame.weights is None
    whole = frame.domains if are_domains else frame.areas
    cells = frame.groups(by)
    uncovered = np.zeros(len(whole), dtype=bool)
    if (left_out := sample.selection.uncovered) is not None:
        uncovered = left_out if are_domains else frame.area_sum(~left_out) == 0
    return _Parts(
        are_domains,
        sampled=sample.domains if are_domains else sample.areas,
        masses=frame.domain_sizes if are_domains else frame.area_masses,
        groups=Groups(cells.codes[whole.firsts], cells.labels),
        uncovered=uncovered,
    )


def _sums(sample: Sample, name: str, indicator: SumIndicator, parts: _Parts) -> Array:
    """An estimator's sum of the terms in each part. A direct 0 where the design never looks is no figure."""
    estimate = estimate_of(sample, name)
    if parts.are_domains:
        if (sums := estimate.totals) is None:
            raise FitError(f"'{name}' gave no domain totals")
    elif indicator.term == "value" and "total" in estimate.indicators:
        sums = estimate.indicators["total"]
    else:
        row, given = next(
            (row, item) for row, item in enumerate(sample.targets.indicators) if _is_like(item, indicator)
        )
        sums = published(sample, estimate)[row] * (1 if given.name == "total" else parts.masses)
    return np.where(parts.uncovered & (sums == 0), np.nan, sums)


def _gaps(sample: Sample, name: str, sums: Array, indicator: SumIndicator, parts: _Parts) -> Array:
    """The parts that these sums do not stand for.

    The weights of a direct total make up for a domain that was missed by chance, but a mean of each domain does not.
    """
    is_made_up_for = indicator.term == "value" and not estimate_of(sample, name).indicators
    return np.asarray(np.isnan(sums) & (parts.uncovered if is_made_up_for else True))


def _is_like(item: object, indicator: SumIndicator) -> bool:
    return isinstance(item, SumIndicator) and item.term == indicator.term


def _share_with_figure(is_gap: Array, parts: _Parts) -> Array:
    """How much of each group has a figure."""
    return ratio(parts.groups.sum(parts.masses * ~is_gap), parts.groups.sum(parts.masses), 1.0)


def _sums_of_target(sample: Sample, name: str, indicator: SumIndicator, parts: _Parts) -> Array:
    """Each group's sum by the estimator `to`. Where that has no figure, the group's other parts stand in."""
    groups = parts.groups
    sums = _sums(sample, name, indicator, parts)
    goals = ratio(
        groups.sum(np.nan_to_num(sums)),
        _share_with_figure(is_gap := _gaps(sample, name, sums, indicator, parts), parts),
    )
    if (is_open := (groups.sum(parts.sampled.sizes) == 0) & ~(np.abs(goals) > 0)).any():
        raise FitError(f"'{name}' gives no target for the unsampled groups {listing(np.array(groups.labels)[is_open])}")
    if (indicator.term == "value" and is_gap.any()) or (parts.uncovered & is_gap).any():
        names = listing(np.array(parts.sampled.labels)[is_gap])
        sample.warn("uncovered", f"the weights do not stand for {names}, so the target takes the others' mean there")
    if not sample.has_units and sample.frame.has_units:
        sample.warn("equal_areas", "without `areas.population_size`, every area counts the same in the target")
    return goals


def _published_sums(sample: Sample, figures: Mapping[str, Any], indicator: SumIndicator, cells: Groups) -> Array:
    """Each group's sum by the published figures. They count as exact, so a bootstrap population has its own."""
    frame = sample.frame
    masses = frame.row_counts if frame.weights is None else frame.weights
    if origin := sample.context.origin:
        return cells.sum(masses * sample.targets.terms(indicator, origin.population, frame))
    name = indicator.name if indicator.name in figures else "mean"
    given = dict(figures[name])
    values = np.array([given[label] for label in cells.labels])
    return values if name == "total" else np.asarray(values * cells.sum(masses))


def _is_share(sample: Sample, indicator: SumIndicator, sums: Array, goals: Array, parts: _Parts) -> bool:
    """Whether no part may pass 1. Direct estimates from a file are shares if they and their target all look so."""
    if indicator.term != "value":
        return indicator.term == "below" or sample.y.min() >= 0
    is_like_shares = np.isin(sample.y, (0, 1)) if sample.has_units else (sample.y >= 0) & (sample.y <= 1)
    is_within = not (sums > parts.masses).any() and (goals <= parts.groups.sum(parts.masses)).all()
    return bool(is_like_shares.all() and is_within)


def _note_far_targets(sample: Sample, indicator: SumIndicator, factors: Array, groups: Groups) -> None:
    if (is_far := (factors > _FAR_FACTOR) | (factors < 1 / _FAR_FACTOR)).any():
        name = indicator.name if indicator.term != "value" else "figure"
        sample.warn(
            "far_target",
            f"the published {name} of {listing(np.array(groups.labels)[is_far])} is {factors[is_far][0]:.3g} times "
            "the estimates' own. Is it in per cent, or in another unit?",
        )


def _scaled(values: Array, goals: Array, groups: Groups, room: Array | float) -> tuple[Array, Array]:
    """One factor for each group. A count that would outgrow its room stops there, and the others make up for it."""
    is_full = np.zeros(len(values), dtype=bool)
    while True:
        free = groups.sum(np.nan_to_num(values) * ~is_full)
        owed = goals - groups.sum(np.where(is_full, room, 0))
        if (is_stuck := (free == 0) & (np.abs(owed) > 1e-9 * np.abs(goals))).any():
            raise FitError(f"the figures to scale sum to 0 in {listing(np.array(groups.labels)[is_stuck])}")
        factors = np.divide(owed, free, out=np.ones(len(free)), where=free != 0)
        scaled = np.where(is_full, room, groups.spread(factors) * values)
        if not (scaled > room).any():
            return scaled, factors
        is_full |= scaled > room
