"""Estimability: which estimates and MSEs a real sample can support. `estimate` publishes only those."""

from functools import partial

import numpy as np

from simstudy.base.arrays import Array
from simstudy.base.intervals import published_interval
from simstudy.base.terminal import say
from simstudy.errors import DataError, listing
from simstudy.fits.nested_error import UNIDENTIFIED_EVENT
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.breakdowns import is_direct
from simstudy.plugins.interface import estimate_of
from simstudy.plugins.requirements import Requirement
from simstudy.preparation.prepared import Survey
from simstudy.sample.context import Event
from simstudy.sample.sample import Sample
from simstudy.sample.variance import NEGLIGIBLE_RELATIVE_SE, degrees_of_freedom
from simstudy.simulation.experiment import one_thread
from simstudy.simulation.outcome import Outcome, evaluate

_WEIGHT_SUM_TOLERANCE = 0.05
"""The relative difference between the sum of the weights and the population size from which a warning is given."""
_MAX_WEIGHT_SUM_FACTOR = 2.0
"""Weights are refused if their sum differs from the population size by this factor or more.

The limit is wide because the sum can be 20% off in a valid cluster sample.
"""


def check_weights(survey: Survey) -> dict[tuple[str, str], Event]:
    """Compare the sum of the design weights with the population size, once for each set of rows that variables use.

    Return a warning for each estimator that a discrepancy affects, by the names of the variable and the estimator. If
    some estimator is affected, and the weights are far off or look normalised, raise a DataError unless
    `sample.rescale_weights` is set.
    """
    first_with_rows: dict[int, str] = {}
    for variable, sample in survey.samples.items():
        first_with_rows.setdefault(id(sample.selection), variable)
    return {
        (variable, name): event
        for variable in first_with_rows.values()
        for name, event in _check_weights_of(survey, variable, is_named=len(first_with_rows) > 1).items()
    }


def _check_weights_of(survey: Survey, variable: str, is_named: bool) -> dict[str, Event]:
    sample, config = survey.samples[variable], survey.loaded.config.sample
    if not (config and config.weights):
        return {}
    sizes = sample.frame.domain_sizes
    weight_sum = float(sample.domain_sum(sample.weights)[sizes > 0].sum())
    population_size = float(sizes.sum())
    # If a survey covers only some of the domains, its weights sum to the size of those domains.
    covered_size = float(sizes[sample.domains.sizes > 0].sum())
    log_discrepancy = min(abs(np.log(weight_sum / size)) for size in (population_size, covered_size))
    is_normalised = weight_sum < 1.001 * sample.size < 0.99 * covered_size
    if log_discrepancy < np.log1p(_WEIGHT_SUM_TOLERANCE) and not is_normalised:
        return {}
    affected = [
        estimator.name
        for estimator in survey.binding.estimators
        if _depends_on_weight_scale(sample, estimator, population_size / weight_sum)
    ]
    rows = f" in the rows that have {variable}" if is_named else ""
    problem = (
        f"the weights in '{config.weights}' sum to {weight_sum:,.6g}{rows}, but the population has "
        f"{population_size:,.0f} units"
    )
    if is_normalised:
        problem += f" (their mean is {weight_sum / sample.size:.3g}, as if they were normalised)"
    if config.keep and not survey.loaded.config.population.keep:
        problem += " (`sample.keep` picks a subpopulation, and the population has no `keep` to match)"
    is_implausible = is_normalised or log_discrepancy >= np.log(_MAX_WEIGHT_SUM_FACTOR) - 1e-9
    if affected and config.rescale_weights is None and is_implausible:
        raise DataError(
            f"{survey.loaded.source}: sample.weights: {problem}, and {listing(map(repr, affected))} would be wrong "
            "as a result. Under `sample`, set `rescale_weights: true` to scale the weights to the population size, or "
            "`rescale_weights: false` to use them as they are."
        )
    if affected:
        remedy = "`sample.rescale_weights: true` scales the weights to the population size."
        survey.population.table.warn(f"{problem}. That affects {listing(affected)}. {remedy}")
        say(survey.population.table.notes[-1])
    return dict.fromkeys(affected, Event("weights_sum", problem))


def _depends_on_weight_scale(sample: Sample, estimator: BoundEstimator, factor: float) -> bool:
    """Whether an estimator's estimates or MSEs change when all weights are multiplied by `factor`.

    The estimator is run with both sets of weights, so the answer is also right for plugins.
    """
    if estimator.mse and estimator.mse.depends_on_weight_scale:
        return True
    given = sample.selection
    is_analytic = estimator.mse is not None and not estimator.mse.resamples
    results = []
    for selection in (given, given.scaled(factor)):
        reweighted = sample.reweighted(selection)
        with one_thread():
            outcome = evaluate(reweighted, estimator, is_analytic)
        results.append([outcome.estimates, outcome.estimates if outcome.mse is None else outcome.mse])
    return not np.allclose(results[0], results[1], rtol=1e-4, atol=0, equal_nan=True)


def partly_covered(sample: Sample) -> Array:
    """Return a boolean mask of the sampled areas that also contain units of a domain that the design left out."""
    frame, uncovered = sample.frame, sample.selection.uncovered
    if uncovered is None or not frame.knows_areas:
        return np.zeros(len(frame.areas), dtype=bool)
    return np.asarray((frame.areas.sum(frame.domains.spread(uncovered)) > 0) & (sample.areas.sizes > 0))


def withhold_inestimable(sample: Sample, estimator: BoundEstimator, outcome: Outcome) -> None:
    """Set to NaN the estimates, MSEs and intervals in `outcome` that the sample cannot support, and add warnings."""
    _withhold_estimates(sample, estimator, outcome)
    withhold_mse(sample, estimator, outcome)


def warn_for_cells(sample: Sample, outcome: Outcome, kind: str, problem: str, cells: Array) -> None:
    """Add a warning to `outcome` that names the areas marked in `cells` (indicators by areas), if there are any."""
    if cells.any():
        labels = np.array(sample.areas.labels)
        outcome.events.append(Event(kind, f"{problem}: {listing(labels[cells.any(axis=0)])}"))


def _withhold_estimates(sample: Sample, estimator: BoundEstimator, outcome: Outcome) -> None:
    """Set to NaN the estimates of 0 in unsampled areas, and direct estimates of areas that the design covers in part.

    A direct estimator that also predicts every unit keeps its estimates of partly covered areas.
    """
    warn = partial(warn_for_cells, sample, outcome, "no_estimate")
    is_empty_sum = (outcome.estimates == 0) & (sample.areas.sizes == 0)
    outcome.estimates = np.where(is_empty_sum, np.nan, outcome.estimates)
    warn("no estimate for the domains without a sampled unit", is_empty_sum)
    is_partial = partly_covered(sample) & is_direct(estimator) & ~np.isnan(outcome.estimates)
    if is_partial.any() and estimate_of(sample, estimator.name).predictions is None:
        outcome.estimates = np.where(is_partial, np.nan, outcome.estimates)
        warn("no estimate for the areas that include a domain left out of the design", is_partial)


def withhold_mse(sample: Sample, estimator: BoundEstimator, outcome: Outcome) -> None:
    """Set the MSE and the interval to NaN wherever the sample cannot estimate the MSE."""
    if outcome.mse is None:
        return
    if outcome.interval is not None and np.isnan(outcome.mse).all() and not estimator.method.basis:
        return  # a plugin may give intervals without an MSE
    warn = partial(warn_for_cells, sample, outcome, "no_mse")
    sizes = sample.areas.sizes
    has_estimate = ~np.isnan(outcome.estimates)
    if not estimator.method.basis:  # a plugin need not give an MSE for every indicator
        has_estimate &= ~np.isnan(outcome.mse).all(axis=1, keepdims=True)
    is_census = sizes == sample.frame.area_sizes
    is_estimable = outcome.mse > (NEGLIGIBLE_RELATIVE_SE * outcome.estimates) ** 2
    cause = (
        "its formula gives no positive value, as happens with one sampled unit, with equal values, or with missing "
        "values in a census"
    )
    if estimator.mse and estimator.mse.is_design_variance(estimator.method):
        is_estimable &= sizes > 0  # an unsampled area's error is all bias, which a design variance leaves out
    is_from_model = not estimator.mse or not estimator.mse.supports_any
    if is_from_model and any(event.kind == UNIDENTIFIED_EVENT for event in outcome.events):
        is_estimable[:] = False
        cause = "the domain variance is not identified"
    is_estimable |= is_census & (outcome.mse >= 0)
    may_hide_clusters = sample.selection.replicates and sample.clusters is None and sample.frame.breakdown is None
    if may_hide_clusters and estimator.mse and Requirement.MODELLED_CLUSTERS in estimator.mse.needs(estimator.method):
        message = (
            "its MSE assumes the units of a domain to be independent. Replicate weights often come from a cluster "
            "sample, and in that case the MSE is far too small"
        )
        outcome.events.append(Event("hidden_clusters", message))
    # A bootstrap population made from copies of one cluster has no variation between clusters, whatever the estimator.
    copies_clusters = estimator.mse and estimator.mse.depends_on_weight_scale and sample.clusters is not None
    if estimator.mse and (copies_clusters or estimator.mse.needs_degrees_of_freedom(estimator.method)):
        lacks_degrees = is_estimable & ~is_census & (degrees_of_freedom(sample, sample.areas) <= 0)
        problem = (
            "the MSE cannot be estimated without degrees of freedom, as with one sampled unit or cluster in "
            "each stratum"
        )
        warn(problem, has_estimate & lacks_degrees)
        has_estimate &= ~lacks_degrees
    outcome.mse = np.where(has_estimate & is_estimable, outcome.mse, np.nan)
    if outcome.interval is not None:
        outcome.interval = np.where(np.isnan(outcome.mse), np.nan, outcome.interval)
        close_exact_intervals(sample, outcome)
    warn(f"the MSE cannot be estimated where {cause}", has_estimate & ~is_estimable)


def close_exact_intervals(sample: Sample, outcome: Outcome) -> None:
    """Shrink the interval to the estimate wherever an area is fully observed and its MSE is 0."""
    if outcome.mse is not None and outcome.interval is not None:
        is_negligible = outcome.mse <= (NEGLIGIBLE_RELATIVE_SE * outcome.estimates) ** 2
        is_exact = is_negligible & (sample.areas.sizes == sample.frame.area_sizes)
        outcome.interval = np.where(is_exact, outcome.estimates, outcome.interval)


def warn_if_outside_unit_interval(sample: Sample, outcome: Outcome) -> None:
    """Add a warning to `outcome` if area-level data look like rates, but an estimate or interval is outside 0 to 1.

    A file of direct estimates does not say whether they are rates, so only the user can decide to keep them in range.
    """
    if sample.has_units or outcome.interval is not None or not ((sample.y >= 0) & (sample.y <= 1)).all():
        return
    mse = np.zeros(outcome.estimates.shape) if outcome.mse is None else np.nan_to_num(outcome.mse)
    lower, upper = published_interval(outcome.estimates, mse, None, False, sample.targets.level)
    if (is_outside := ((lower < 0) | (upper > 1)).any(axis=0)).any():
        names = listing(np.array(sample.areas.labels)[is_outside])
        message = (
            f"the estimate or its interval is outside the range 0 to 1 in {names}. If these are rates, set "
            "`transform: arcsine`"
        )
        outcome.events.append(Event("out_of_bounds", message))
