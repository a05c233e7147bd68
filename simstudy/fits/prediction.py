"""From predictions for units to totals: sampled units count as observed, unless `census` is set."""

from collections.abc import Callable

import numpy as np

from simstudy.base.arrays import Array
from simstudy.errors import DataError, listing
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample


def predicted_totals(sample: Sample, predictions: Array, census: bool = False) -> Array:
    """Domain totals from a prediction for every unit of the frame."""
    totals = observed_totals(sample, census) + unsampled_totals(sample, predictions, census)
    sample.context.predicted[sample.context.name] = totals.copy(), predictions
    return totals


def for_units(compute: Callable[[], Array]) -> Callable[[Frame | Sample], Array]:
    """Predictions for the frame that are worked out only if they are asked for."""
    return lambda units: compute() if isinstance(units, Frame) else compute()[units.index]


def unsampled_totals(sample: Sample, values: Array, census: bool = False) -> Array:
    """Domain sums of these values over the predicted units."""
    if not census:  # subtracting the sampled units instead could lose every digit to one huge value
        values = np.array(values, dtype=float)
        values[sample.index] = 0
    return sample.frame.domain_sum(values)


def observed_totals(sample: Sample, census: bool = False) -> Array:
    return np.zeros(len(sample.domains)) if census else sample.domain_sum(sample.y)


def lognormal_totals(sample: Sample, by_unit: Array, log_factor: Array | float, shift: float, census: bool) -> Array:
    """Domain totals when a unit's prediction is by_unit * exp(log_factor) - shift, with one factor for each domain."""
    predicted = unsampled_totals(sample, by_unit, census) * np.exp(log_factor) - shift * unsampled_sizes(sample, census)
    return np.asarray(observed_totals(sample, census) + predicted)


def unsampled_sizes(sample: Sample, census: bool = False) -> Array:
    """How many units of each domain are predicted."""
    whole = sample.frame.domain_sizes
    sizes = whole - (0 if census else sample.domains.sizes * (whole > 0))
    if sizes.min() < 0:
        crowded = listing(np.array(sample.domains.labels)[sizes < 0])
        raise DataError(f"the sample has more units than the population in the domains {crowded}.")
    return np.asarray(sizes)


def unsampled_sums(sample: Sample, model: str, census: bool = False) -> Array:
    """Domain sums of x over the predicted units: all that a linear prediction needs."""
    sums = sample.frame.model(model).domain_sums
    if census:
        return sums

    def subtract() -> Array:
        return np.asarray((sums - sample.domain_sum(sample.matrix(model))) * (unsampled_sizes(sample) > 0)[:, None])

    return sample.cached_for_units(("unsampled sums", model), subtract)
