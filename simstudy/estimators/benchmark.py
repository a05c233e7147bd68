"""Benchmarking: scaling one estimator's estimates so that they add up to another's, or to published values."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.errors import FitError, listing
from simstudy.estimators.option_types import DomainGroups, Figures
from simstudy.indicators.definitions import SUMS, TOTAL, SumIndicator
from simstudy.plugins.answers import indicator_estimates
from simstudy.plugins.interface import Estimate, EstimatorName, Revision, estimate_of
from simstudy.plugins.interface import estimator as register
from simstudy.sample.sample import Sample
from simstudy.sample.variance import population_multipliers

_SUSPICIOUS_FACTOR = 5.0
"""A published value that differs from the estimates by more than this factor is probably in another unit."""


class _Parts(NamedTuple):
    """The parts of the population whose estimates are scaled: domains for unweighted totals, otherwise areas."""

    are_domains: bool
    sampled: Groups
    """The part that each sampled unit belongs to."""
    sizes: Array
    """Each part's number of units, or its sum of population weights."""
    groups: Groups
    """The group of `by` that each part lies in."""
    uncovered: Array
    """For each part, whether the design leaves it out, so that none of its units can be sampled."""


def _check_options(options: Mapping[str, Any], mse: str | None) -> str | None:
    if (options["to"] is None) == (options["figures"] is None):
        return "a benchmark needs exactly one target. Give either `to` (an estimator) or `figures` (a file)"
    return None


@register(
    "benchmark",
    indicators=SUMS,
    linear=True,
    check=_check_options,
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
    """Ratio benchmarking, which scales the estimates of `estimator` so that they add up to a target.

    The target is the sum of the estimator `to`, or a published value from the file `figures`. With `by`, each group of
    domains has its own target and factor. By default the whole estimate is scaled, as in Krieg et al., equation (7).
    With `by` or `figures`, the default is to scale only the predicted part, and leave the observed values as they are.
    `scale` overrides the default.
    """
    default_scale = "predicted" if by or figures else "all"
    keeps_observed = sample.has_units and (scale or default_scale) == "predicted"
    observed_weights = population_multipliers(sample) if keeps_observed else np.zeros(sample.size)
    requested = [indicator for indicator in sample.targets.sums if indicator.term != "value"]
    if len(requested) < len(sample.targets.sums):
        requested.insert(0, TOTAL)  # the total and the mean share one factor
    totals = None
    indicators = {}
    parameters = {}
    for indicator in requested:
        parts = _parts_to_scale(sample, indicator, by)
        groups = parts.groups
        sums = _estimated_sums(sample, estimator, indicator, parts)
        if to:
            targets = _targets_from_estimator(sample, to, indicator, parts)
        else:
            targets = _targets_from_file(sample, dict(figures or ()), indicator, sample.frame.groups(by))
        targets = targets * _represented_share(_unrepresented(sample, estimator, sums, indicator, parts), parts)
        if indicator is TOTAL and (is_empty := (sums == 0) & (parts.sampled.sizes == 0) & (parts.sizes > 0)).any():
            names = listing(np.array(parts.sampled.labels)[is_empty])
            sample.warn(
                "no_share",
                f"'{estimator}' estimates 0 for the unsampled domains {names}, so the whole target is allocated to "
                "the other domains",
            )
        observed_sums = parts.sampled.sum(observed_weights * sample.targets.terms(indicator, sample.y, sample))
        is_proportion = _is_proportion(sample, indicator, sums, targets, parts)
        ceilings = parts.sizes - parts.sampled.sum(observed_weights) if is_proportion else np.inf
        remaining_targets = targets - groups.sum(observed_sums * ~np.isnan(sums))
        predicted, factors = _scale_to_targets(sums - observed_sums, remaining_targets, groups, ceilings)
        if (keeps_observed or by) and (factors < 0).any():
            names = listing(np.array(groups.labels)[factors < 0])
            raise FitError(
                f"the {indicator.name} cannot be benchmarked in {names}, because meeting the target would need a "
                "negative factor, which reverses the signs of the predictions"
            )
        if figures:
            _warn_about_distant_targets(sample, indicator, ratio(targets, groups.sum(np.nan_to_num(sums)), 1.0), groups)
        prefix = "" if indicator is TOTAL else f"{indicator.name}: "
        for label, factor in zip(groups.labels, factors, strict=True):
            parameters[f"{prefix}factor[{label}]" if by else f"{prefix}factor"] = factor
        if parts.are_domains:
            totals = observed_sums + predicted
        else:
            indicators[indicator.name] = (observed_sums + predicted) / (parts.sizes if indicator.is_mean else 1)
    original = estimate_of(sample, estimator)
    return Estimate(
        totals,
        parameters,
        indicators,
        model=original.model,
        predictions=original.predictions,
        adjustments=original.adjustments,
    )


def _parts_to_scale(sample: Sample, indicator: SumIndicator, by: tuple[str, ...]) -> _Parts:
    """Describe the domains or areas whose estimates of an indicator are scaled, with their groups of `by`."""
    frame = sample.frame
    are_domains = indicator.term == "value" and frame.weights is None
    population_parts = frame.domains if are_domains else frame.areas
    cells = frame.groups(by)
    uncovered = np.zeros(len(population_parts), dtype=bool)
    if (left_out := sample.selection.uncovered) is not None:
        uncovered = left_out if are_domains else frame.area_sum(~left_out) == 0
    return _Parts(
        are_domains,
        sampled=sample.domains if are_domains else sample.areas,
        sizes=frame.domain_sizes if are_domains else frame.area_masses,
        groups=Groups(cells.codes[population_parts.firsts], cells.labels),
        uncovered=uncovered,
    )


def _estimated_sums(sample: Sample, name: str, indicator: SumIndicator, parts: _Parts) -> Array:
    """Return the estimator `name`'s estimate of the indicator in each part, as a sum over units rather than a mean.

    A sum of 0 in a part that the design leaves out becomes NaN, because a direct 0 there is not an estimate.
    """
    estimate = estimate_of(sample, name)
    if parts.are_domains:
        if (sums := estimate.totals) is None:
            raise FitError(f"'{name}' gave no domain totals")
    elif indicator.term == "value" and "total" in estimate.indicators:
        sums = estimate.indicators["total"]
    else:
        requested = sample.targets.indicators
        row = [_has_same_term(other, indicator) for other in requested].index(True)
        sums = indicator_estimates(sample, estimate)[row] * (1 if requested[row].name == "total" else parts.sizes)
    return np.where(parts.uncovered & (sums == 0), np.nan, sums)


def _unrepresented(sample: Sample, name: str, sums: Array, indicator: SumIndicator, parts: _Parts) -> Array:
    """Mark the parts of the population that the estimator `name`'s `sums` do not represent.

    These are the parts whose sum is missing, with one exception. If the estimator gives only totals, its weights are
    taken to compensate for a domain that happened not to be sampled, so only parts that the design leaves out are
    marked. An estimator that gives each domain's mean does not compensate in that way.
    """
    weights_compensate = indicator.term == "value" and not estimate_of(sample, name).indicators
    return np.asarray(np.isnan(sums) & (parts.uncovered if weights_compensate else True))


def _has_same_term(other: object, indicator: SumIndicator) -> bool:
    """Whether `other` is a sum indicator of the same unit-level term as `indicator`, as a total and a mean are."""
    return isinstance(other, SumIndicator) and other.term == indicator.term


def _represented_share(is_unrepresented: Array, parts: _Parts) -> Array:
    """Return the share of each group's population that lies in parts that are not marked as unrepresented."""
    return ratio(parts.groups.sum(parts.sizes * ~is_unrepresented), parts.groups.sum(parts.sizes), 1.0)


def _targets_from_estimator(sample: Sample, name: str, indicator: SumIndicator, parts: _Parts) -> Array:
    """Return each group's target, which is the sum of the estimator `name` over the group.

    A part that this estimator does not represent is assumed to have the mean of the group's other parts.
    """
    groups = parts.groups
    sums = _estimated_sums(sample, name, indicator, parts)
    is_unrepresented = _unrepresented(sample, name, sums, indicator, parts)
    targets = ratio(groups.sum(np.nan_to_num(sums)), _represented_share(is_unrepresented, parts))
    if (has_no_target := (groups.sum(parts.sampled.sizes) == 0) & ~(np.abs(targets) > 0)).any():
        raise FitError(
            f"'{name}' gives no target for the unsampled groups {listing(np.array(groups.labels)[has_no_target])}"
        )
    if (indicator.term == "value" and is_unrepresented.any()) or (parts.uncovered & is_unrepresented).any():
        names = listing(np.array(parts.sampled.labels)[is_unrepresented])
        sample.warn(
            "uncovered",
            f"the weights do not stand for {names}, so the target assumes that the mean there equals that of "
            "the other domains",
        )
    if not sample.has_units and sample.frame.has_units:
        sample.warn(
            "equal_areas", "every area has the same weight in the target, because `areas.population_size` is not set"
        )
    return targets


def _targets_from_file(sample: Sample, figures: Mapping[str, Any], indicator: SumIndicator, cells: Groups) -> Array:
    """Return each group's target, as a sum over units, from the published values in `figures`.

    Published values are treated as exact. In a bootstrap draw, the targets are therefore the true sums of the bootstrap
    population.
    """
    frame = sample.frame
    unit_weights = frame.row_counts if frame.weights is None else frame.weights
    if origin := sample.context.origin:
        return cells.sum(unit_weights * sample.targets.terms(indicator, origin.population, frame))
    name = indicator.name if indicator.name in figures else "mean"
    by_group = dict(figures[name])
    values = np.array([by_group[label] for label in cells.labels])
    return values if name == "total" else np.asarray(values * cells.sum(unit_weights))


def _is_proportion(sample: Sample, indicator: SumIndicator, sums: Array, targets: Array, parts: _Parts) -> bool:
    """Whether the indicator is a proportion, so that benchmarking must not raise any part's mean above 1.

    A head count always is, and a poverty gap is unless some response is negative. A total or mean is if every sampled
    response is 0 or 1 (every direct estimate from a file is between 0 and 1), and no estimate or target exceeds 1.
    """
    if indicator.term != "value":
        return indicator.term == "below" or sample.y.min() >= 0
    looks_like_proportion = np.isin(sample.y, (0, 1)) if sample.has_units else (sample.y >= 0) & (sample.y <= 1)
    is_within = not (sums > parts.sizes).any() and (targets <= parts.groups.sum(parts.sizes)).all()
    return bool(looks_like_proportion.all() and is_within)


def _warn_about_distant_targets(sample: Sample, indicator: SumIndicator, factors: Array, groups: Groups) -> None:
    """Warn if some group's ratio of the published value to the estimate suggests that their units differ."""
    if (is_far := (factors > _SUSPICIOUS_FACTOR) | (factors < 1 / _SUSPICIOUS_FACTOR)).any():
        name = "value" if indicator.term == "value" else indicator.name
        sample.warn(
            "far_target",
            f"the published {name} of {listing(np.array(groups.labels)[is_far])} is {factors[is_far][0]:.3g} times "
            "the estimate before benchmarking. Is it in per cent, or in another unit?",
        )


def _scale_to_targets(values: Array, targets: Array, groups: Groups, ceilings: Array | float) -> tuple[Array, Array]:
    """Multiply `values` by one factor per group to meet the groups' targets, and return the result and the factors.

    A value that would exceed its ceiling is set to the ceiling, and the rest of its group is scaled further to
    compensate.
    """
    is_capped = np.zeros(len(values), dtype=bool)
    while True:
        scalable = groups.sum(np.nan_to_num(values) * ~is_capped)
        remaining = targets - groups.sum(np.where(is_capped, ceilings, 0))
        if (is_impossible := (scalable == 0) & (np.abs(remaining) > 1e-9 * np.abs(targets))).any():
            names = listing(np.array(groups.labels)[is_impossible])
            raise FitError(f"no factor can meet the target in {names}, because the estimates to scale sum to 0 there")
        factors = np.divide(remaining, scalable, out=np.ones(len(scalable)), where=scalable != 0)
        scaled = np.where(is_capped, ceilings, groups.spread(factors) * values)
        if not (scaled > ceilings).any():
            return scaled, factors
        is_capped |= scaled > ceilings
