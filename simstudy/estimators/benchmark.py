"""Making one estimator's figures add up to another's, or to published ones."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.design.sample import Sample
from simstudy.errors import FitError, listing
from simstudy.estimators.option_types import DomainGroups, Figures
from simstudy.indicators.definitions import SUMS, TOTAL, SumIndicator
from simstudy.plugins.bound import published
from simstudy.plugins.interface import Estimate, EstimatorName, estimate_of
from simstudy.plugins.interface import estimator as register


def _check(options: Mapping[str, Any], mse: str | None) -> str | None:
    return "give either `to` or `figures`" if (options["to"] is None) == (options["figures"] is None) else None


@register(
    "benchmark", indicators=SUMS, linear=True, check=_check, basis="model", area_level=True, model_from="estimator"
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
    frame, totals, indicators, parameters = sample.frame, None, {}, dict[str, float]()
    keeps_observed = sample.has_units and (scale or ("predicted" if by or figures else "all")) == "predicted"
    asked = [item for item in sample.targets.sums if item.term != "value"]
    if len(asked) < len(sample.targets.sums):
        asked.insert(0, TOTAL)
    for item in asked:
        is_total = item.term == "value"
        parts, own, sizes = (
            (frame.domains, sample.domains, frame.domain_sizes)
            if is_total
            else (frame.areas, sample.areas, frame.area_sizes)
        )
        cells = frame.groups(by)
        groups = Groups(cells.codes[parts.firsts], cells.labels)
        sums = _sums(sample, estimator, item)
        goals = _goals(sample, to, item, groups, sizes) if to else _figures(sample, dict(figures or ()), item, cells)
        fixed = own.sum(sample.targets.terms(item, sample.y, sample)) * keeps_observed
        room = sizes - own.sizes * keeps_observed if item.term == "below" else np.inf
        predicted, factors = _scaled(sums - fixed, goals - groups.sum(fixed * ~np.isnan(sums)), groups, room)
        if (keeps_observed or by) and (factors < 0).any():
            names = listing(np.array(groups.labels)[factors < 0])
            raise FitError(f"the {item.name} cannot meet its target without turning the predictions round, in {names}")
        prefix = "" if is_total else f"{item.name}: "
        parameters |= {
            f"{prefix}factor" + f"[{label}]" * bool(by): f for label, f in zip(groups.labels, factors, strict=True)
        }
        if is_total:
            totals = fixed + predicted
        else:
            indicators[item.name] = (fixed + predicted) / sizes
    return Estimate(totals, parameters, indicators, model=estimate_of(sample, estimator).model)


def _sums(sample: Sample, name: str, indicator: SumIndicator) -> Array:
    """Totals by domain; for other indicators, the sums of their terms by area."""
    estimate = estimate_of(sample, name)
    if indicator.term != "value":
        return np.asarray(
            published(sample, estimate)[sample.targets.names.index(indicator.name)] * sample.frame.area_sizes
        )
    if estimate.totals is None:
        raise FitError(f"'{name}' gave no domain totals")
    return estimate.totals


def _goals(sample: Sample, name: str, indicator: SumIndicator, groups: Groups, sizes: Array) -> Array:
    """A direct estimator needs no estimate of an unsampled domain for a total. For a rate, the others stand in."""
    sums = _sums(sample, name, indicator)
    goals = groups.sum(np.nan_to_num(sums))
    if indicator.term != "value":
        goals *= groups.sum(sizes) / groups.sum(sizes * ~np.isnan(sums))
    sampled = groups.sum((sample.domains if indicator.term == "value" else sample.areas).sizes)
    if (is_open := (sampled == 0) & ~(np.abs(goals) > 0)).any():
        raise FitError(f"'{name}' gives no target for the unsampled groups {listing(np.array(groups.labels)[is_open])}")
    return goals


def _figures(sample: Sample, figures: Mapping[str, Any], indicator: SumIndicator, cells: Groups) -> Array:
    """They count as exact, so a bootstrap population has its own."""
    frame, counts = sample.frame, sample.frame.row_counts
    if origin := sample.context.origin:
        return cells.sum(counts * sample.targets.terms(indicator, origin.population, frame))
    name = indicator.name if indicator.name in figures else "mean"
    given = dict(figures[name])
    return np.asarray(
        np.array([given[label] for label in cells.labels]) * (1 if name == "total" else cells.sum(counts))
    )


def _scaled(values: Array, goals: Array, groups: Groups, room: Array | float) -> tuple[Array, Array]:
    """One factor for each group. A count that would outgrow its room stops there, and the others make up for it."""
    is_full = np.zeros(len(values), dtype=bool)
    while True:
        free, owed = groups.sum(np.nan_to_num(values) * ~is_full), goals - groups.sum(np.where(is_full, room, 0))
        if (is_stuck := (free == 0) & (np.abs(owed) > 1e-9 * np.abs(goals))).any():
            raise FitError(f"the figures to scale sum to 0 in {listing(np.array(groups.labels)[is_stuck])}")
        factors = np.divide(owed, free, out=np.ones(len(free)), where=free != 0)
        scaled = np.where(is_full, room, groups.spread(factors) * values)
        if not (scaled > room).any():
            return scaled, factors
        is_full |= scaled > room
