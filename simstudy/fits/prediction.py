"""Domain totals from unit-level predictions.

Sampled units contribute their observed values, and only the other units are predicted. With `census`, every unit is
predicted.
"""

from collections.abc import Callable

import numpy as np

from simstudy.base.arrays import Array
from simstudy.errors import DataError, listing
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample


def predicted_totals(sample: Sample, predictions: Array, census: bool = False) -> Array:
    """Return each domain's total: the sampled units' observed values plus the predictions for the other units.

    The predictions are also recorded, so that totals can be computed for breakdowns that cut across the domains.

    Args:
        sample: The sample that the estimator received.
        predictions: One value for every unit of `sample.frame`, including the sampled units.
        census: Whether the sampled units also contribute their predictions, instead of their observed values.

    Returns:
        One total for each domain, in the order of `sample.domains.labels`.

    Raises:
        ConfigError: If `census` is false and no `population.id` links the sampled units to the register.

    Example:
        Predict each unsampled unit by the mean of the whole sample, which is 6.

            >>> import numpy as np
            >>> import pandas as pd
            >>> import simstudy
            >>> @simstudy.estimator("common_mean")
            ... def common_mean(sample):
            ...     return simstudy.predicted_totals(sample, np.full(sample.frame.size, sample.y.mean()))
            >>> register = pd.DataFrame({"id": range(6), "region": list("AAABBB"), "x": range(1, 7)})
            >>> survey = pd.DataFrame({"id": [0, 1, 3, 4], "region": list("AABB"), "y": [2, 4, 8, 10], "weight": 1.5})
            >>> config = {
            ...     "population": {"file": register, "id": "id", "domain": "region", "response": "y"},
            ...     "sample": {"file": survey, "weights": "weight"},
            ...     "estimators": [{"method": "common_mean"}],
            ... }
            >>> simstudy.estimate(config, jobs=1).estimates["estimate"].tolist()  # 2 + 4 + 6, and 8 + 10 + 6
            [12.0, 24.0]
    """
    totals = observed_totals(sample, census) + unsampled_totals(sample, predictions, census)
    sample.context.predicted[sample.context.name] = totals.copy(), predictions
    return totals


def lazy_predictions(compute: Callable[[], Array]) -> Callable[[Frame | Sample], Array]:
    """Wrap `compute`, which predicts every unit of the frame, as a function for `Estimate.predictions`.

    The function takes the frame or the sample, and returns the predictions of its units. Nothing is computed until it
    is called.
    """
    return lambda units: compute() if isinstance(units, Frame) else compute()[units.index]


def unsampled_totals(sample: Sample, values: Array, census: bool = False) -> Array:
    """Sum one value per unit of the frame by domain, over the unsampled units (over all units with `census`)."""
    if not census:  # subtracting the sampled units instead could lose every digit to one huge value
        values = np.array(values, dtype=float)
        values[sample.index] = 0
    return sample.frame.domain_sum(values)


def observed_totals(sample: Sample, census: bool = False) -> Array:
    """Return each domain's unweighted sum of the sampled responses, or zeros with `census`."""
    return np.zeros(len(sample.domains)) if census else sample.domain_sum(sample.y)


def lognormal_totals(
    sample: Sample, unit_factors: Array, log_factor: Array | float, shift: float, census: bool
) -> Array:
    """Return the domain totals when a unit's prediction is `unit_factors * exp(log_factor) - shift`.

    `unit_factors` has a value for each unit of the frame. `log_factor` has one for each domain, or is a single number.
    """
    predicted = unsampled_totals(sample, unit_factors, census) * np.exp(log_factor) - shift * unsampled_sizes(
        sample, census
    )
    return np.asarray(observed_totals(sample, census) + predicted)


def unsampled_sizes(sample: Sample, census: bool = False) -> Array:
    """Return each domain's number of units to predict: N - n, or N with `census`."""
    population_sizes = sample.frame.domain_sizes
    sizes = population_sizes - (0 if census else sample.domains.sizes * (population_sizes > 0))
    if sizes.min() < 0:
        names = listing(np.array(sample.domains.labels)[sizes < 0])
        raise DataError(f"the sample has more units than the population in the domains {names}.")
    return np.asarray(sizes)


def unsampled_sums(sample: Sample, model: str, census: bool = False) -> Array:
    """Sum the model's columns over each domain's unsampled units (over all its units with `census`).

    The result has the shape (domains, model columns). A linear predictor needs nothing else from the register.
    """
    sums = sample.frame.model(model).domain_sums
    if census:
        return sums

    def subtract() -> Array:
        return np.asarray((sums - sample.domain_sum(sample.matrix(model))) * (unsampled_sizes(sample) > 0)[:, None])

    return sample.cached_for_units(("unsampled sums", model), subtract)
