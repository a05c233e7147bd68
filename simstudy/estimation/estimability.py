"""What a real sample can support. `estimate` publishes nothing else."""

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
from simstudy.sample.variance import NOISE, degrees_of_freedom
from simstudy.simulation.experiment import one_thread
from simstudy.simulation.outcome import Outcome, evaluate

_WORTH_A_WARNING = 0.05
_IMPLAUSIBLE = 2.0
"""The factor by which the weights' sum must miss the population for a refusal. Cluster samples miss it by 20%."""


def check_weights(survey: Survey) -> dict[str, Event]:
    """Hold the weights' sum against the population. Returns a warning for each estimator that the gap affects."""
    sample, config = survey.sample, survey.loaded.config.sample
    if not (config and config.weights):
        return {}
    sizes = sample.frame.domain_sizes
    total = float(sample.domain_sum(sample.weights)[sizes > 0].sum())
    units = float(sizes.sum())
    # A survey of some of the domains has weights that stand for those alone.
    covered = float(sizes[sample.domains.sizes > 0].sum())
    gap = min(abs(np.log(total / size)) for size in (units, covered))
    is_normalised = total < 1.001 * sample.size < 0.99 * covered
    if gap < np.log1p(_WORTH_A_WARNING) and not is_normalised:
        return {}
    affected = [item.name for item in survey.binding.estimators if _depends_on_scale(sample, item, units / total)]
    figures = f"the weights in '{config.weights}' sum to {total:,.6g}, but the population has {units:,.0f} units"
    if is_normalised:
        figures += f" (their mean is {total / sample.size:.3g}, as if they were normalised)"
    if config.keep and not survey.loaded.config.population.keep:
        figures += " (`sample.keep` picks a subpopulation, and the population has no `keep` to match)"
    if affected and config.rescale_weights is None and (is_normalised or gap >= np.log(_IMPLAUSIBLE) - 1e-9):
        raise DataError(
            f"{survey.loaded.source}: sample.weights: {figures}, and {listing(map(repr, affected))} would be wrong by "
            "that. Under `sample`, set `rescale_weights: true` to scale them to the population, or "
            "`rescale_weights: false` to take them as they are."
        )
    if affected:
        remedy = "`sample.rescale_weights: true` scales them to it."
        survey.population.table.warn(f"{figures}. That affects {listing(affected)}. {remedy}")
        say(survey.population.table.notes[-1])
    return dict.fromkeys(affected, Event("weights_sum", figures))


def _depends_on_scale(sample: Sample, estimator: BoundEstimator, factor: float) -> bool:
    """Found by trying, so that it holds for plugins too."""
    if estimator.mse and estimator.mse.counts_on_weights:
        return True
    given = sample.selection
    is_analytic = estimator.mse is not None and not estimator.mse.resamples
    figures = []
    for selection in (given, given.scaled(factor)):
        other = sample.reweighted(selection)
        with one_thread():
            outcome = evaluate(other, estimator, is_analytic)
        figures.append([outcome.estimates, outcome.estimates if outcome.mse is None else outcome.mse])
    return not np.allclose(figures[0], figures[1], rtol=1e-4, atol=0, equal_nan=True)


def partly_covered(sample: Sample) -> Array:
    """Marks the sampled areas that also have units of a domain that the design left out."""
    frame, uncovered = sample.frame, sample.selection.uncovered
    if uncovered is None:
        return np.zeros(len(frame.areas), dtype=bool)
    return np.asarray((frame.areas.sum(frame.domains.spread(uncovered)) > 0) & (sample.areas.sizes > 0))


def withhold_unsupported(sample: Sample, estimator: BoundEstimator, outcome: Outcome) -> None:
    """Blank the figures that only look like figures, each with an event."""
    labels = np.array(sample.areas.labels)
    sizes = sample.areas.sizes

    def tell(kind: str, problem: str, cells: Array) -> None:
        if cells.any():
            outcome.events.append(Event(kind, f"{problem}: {listing(labels[cells.any(axis=0)])}"))

    is_empty_sum = (outcome.estimates == 0) & (sizes == 0)
    outcome.estimates = np.where(is_empty_sum, np.nan, outcome.estimates)
    tell("no_estimate", "no estimate for the domains without a sampled unit", is_empty_sum)
    is_partial = partly_covered(sample) & is_direct(estimator) & ~np.isnan(outcome.estimates)
    if is_partial.any() and estimate_of(sample, estimator.name).predictions is None:
        outcome.estimates = np.where(is_partial, np.nan, outcome.estimates)
        tell("no_estimate", "no estimate where the weights do not stand for every domain", is_partial)
    if outcome.mse is None or (
        outcome.interval is not None and np.isnan(outcome.mse).all() and not estimator.method.basis
    ):
        return
    has_estimate = ~np.isnan(outcome.estimates)
    if not estimator.method.basis:  # a plugin need not give an MSE for every indicator
        has_estimate &= ~np.isnan(outcome.mse).all(axis=1, keepdims=True)
    is_census = sizes == sample.frame.area_sizes
    is_known = outcome.mse > (NOISE * outcome.estimates) ** 2
    cause = "its formula gives none above 0, as with one sampled unit or equal values"
    if estimator.mse and estimator.mse.is_design_variance(estimator.method):
        is_known &= sizes > 0  # there the error is all bias, which a design variance does not see
    is_from_model = not estimator.mse or not estimator.mse.serves_any
    if is_from_model and any(event.kind == UNIDENTIFIED_EVENT for event in outcome.events):
        is_known[:] = False
        cause = "the domain variance is not identified"
    is_known |= is_census & (outcome.mse >= 0)
    hides_design = sample.selection.replicates and sample.clusters is None and sample.frame.breakdown is None
    if hides_design and estimator.mse and Requirement.MODELLED_CLUSTERS in estimator.mse.needs(estimator.method):
        message = (
            "its MSE takes the units of a domain to be independent. Replicate weights often stand for clusters, and "
            "then it is far too small"
        )
        outcome.events.append(Event("hidden_clusters", message))
    # Copies of one cluster are all alike, whatever the estimator.
    copies_clusters = estimator.mse and estimator.mse.counts_on_weights and sample.clusters is not None
    if estimator.mse and (copies_clusters or estimator.mse.rests_on_design(estimator.method)):
        is_alone = is_known & ~is_census & (degrees_of_freedom(sample, sample.areas) <= 0)
        problem = (
            "the MSE cannot be estimated without degrees of freedom, as with one sampled unit or cluster in "
            "each stratum"
        )
        tell("no_mse", problem, has_estimate & is_alone)
        has_estimate &= ~is_alone
    outcome.mse = np.where(has_estimate & is_known, outcome.mse, np.nan)
    if outcome.interval is not None:
        outcome.interval = np.where(np.isnan(outcome.mse), np.nan, outcome.interval)
    tell("no_mse", f"the MSE cannot be estimated where {cause}", has_estimate & ~is_known)


def note_negative_ends(sample: Sample, outcome: Outcome) -> None:
    """A file of direct estimates does not say that they are rates, so only the user can keep them inside 0 to 1."""
    if sample.has_units or outcome.interval is not None or not ((sample.y >= 0) & (sample.y <= 1)).all():
        return
    mse = np.zeros(outcome.estimates.shape) if outcome.mse is None else np.nan_to_num(outcome.mse)
    lower, upper = published_interval(outcome.estimates, mse, None, False, sample.targets.level)
    if (is_outside := ((lower < 0) | (upper > 1)).any(axis=0)).any():
        names = listing(np.array(sample.areas.labels)[is_outside])
        message = f"the estimate or its interval leaves 0 to 1 in {names}. If these are rates, set `transform: arcsine`"
        outcome.events.append(Event("out_of_bounds", message))
