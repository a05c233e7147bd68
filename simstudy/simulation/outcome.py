"""Applying one estimator to one sample, with its warnings and failures recorded as events."""

import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from simstudy.base.arrays import Array
from simstudy.base.compiled import working_seconds
from simstudy.base.intervals import published_interval
from simstudy.errors import FitError, SimstudyError, UnsupportedError, listing
from simstudy.indicators.definitions import RATIO, is_rate
from simstudy.indicators.targets import Targets
from simstudy.mse.analytic import Analytic
from simstudy.plugins.answers import InfiniteEstimateError
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.breakdowns import estimates_by_cell
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import Estimate, estimate_of
from simstudy.plugins.mse import BlockRunner, BootstrapStage, MseEstimator, Uncertainty
from simstudy.sample.context import Event
from simstudy.sample.sample import Sample
from simstudy.sample.variance import degrees_of_freedom

Escaping: TypeAlias = tuple[type[BaseException], ...]
"""The types of exception that are raised to the caller, rather than recorded as an estimator's failure."""


@dataclass
class Outcome:
    """The result of one estimator on one sample: its estimates, their uncertainty, its events and its time.

    `estimates` and `mse` have the shape (indicators, areas), with the areas of all breakdowns side by side. They are
    NaN where there is no value.
    """

    estimates: Array
    mse: Array | None = None
    interval: Array | None = None
    """The lower and upper confidence limits, of shape (2, indicators, areas). If None, they follow from the MSE."""
    stages: list[BootstrapStage] = field(default_factory=list)
    """A bootstrap's bias and variance after increasing numbers of draws."""
    parameters: dict[str, float] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    seconds: float = 0.0
    """The time taken by the estimates, without the time for their MSE."""
    mse_seconds: float = 0.0

    @property
    def failures(self) -> list[Event]:
        return [event for event in self.events if event.level == "failure"]

    @property
    def uncertainty(self) -> Uncertainty:
        """The MSE, confidence limits and bootstrap stages as one record. The MSE is NaN if none was estimated."""
        mse = np.full(self.estimates.shape, np.nan) if self.mse is None else self.mse
        return Uncertainty(mse, self.interval, self.stages)

    def within(self, columns: slice) -> "Outcome":
        """Return the estimates, MSE and confidence limits of the areas in `columns`, such as those of one breakdown.

        The result shares this outcome's list of events, so an event that is added to one appears in both.
        """
        mse, interval = (None if values is None else values[..., columns] for values in (self.mse, self.interval))
        return Outcome(self.estimates[:, columns], mse, interval, events=self.events)


def run_blocks_serially(
    function: Callable[..., Any], sample: Any, estimator: ConfiguredMethod, blocks: Sequence[range]
) -> Iterator[Any]:
    """Yield `function(sample, estimator, block)` for each block of bootstrap draws, computed in this process."""
    return (function(sample, estimator, block) for block in blocks)


def evaluate(
    sample: Sample,
    estimator: BoundEstimator,
    with_mse: bool,
    escaping: Escaping = (),
    spread: BlockRunner = run_blocks_serially,
) -> Outcome:
    """Apply an estimator to a sample, and return its estimates, with their MSE where there is one.

    A warning or an exception becomes an event of the outcome, unless the exception's type is in `escaping`. `with_mse`
    says whether to run the MSE estimator that the config gives the estimator. `spread` runs the blocks of a bootstrap,
    in this process or on workers.
    """
    started = working_seconds()
    events = sample.context.events
    events.clear()
    area_count = sum(len(view.areas) for view in sample.frame.views)
    outcome = Outcome(np.full((len(sample.targets.indicators), area_count), np.nan))
    mse_estimator = None
    with recording_events(estimator.name, events, "estimate", escaping):
        estimate = estimate_of(sample, estimator.name)
        outcome.parameters = {str(name): float(value) for name, value in estimate.parameters.items()}
        outcome.estimates = estimates_by_cell(sample, estimator)
        mse_estimator = _choose_mse_estimator(sample, estimator, estimate, with_mse)
        _warn_of_missing_estimates(sample, outcome.estimates)
    outcome.seconds = working_seconds() - started
    if mse_estimator:
        with recording_events(estimator.name, events, "mse", escaping):
            uncertainty = mse_estimator.assess(sample, estimator, outcome.estimates, spread)
            outcome.mse = np.where(np.isnan(outcome.estimates), np.nan, uncertainty.mse)
            outcome.interval, outcome.stages = uncertainty.interval, uncertainty.stages
            use_student_intervals(sample, estimator, outcome)
        outcome.mse_seconds = working_seconds() - started - outcome.seconds
    outcome.events = list(dict.fromkeys(events))
    return outcome


def has_student_intervals(targets: Targets, estimator: BoundEstimator) -> bool:
    """Whether the config asks for Student's t, and the estimator's MSE rests on the design's degrees of freedom."""
    mse = estimator.mse
    return targets.has_student_intervals and mse is not None and mse.needs_degrees_of_freedom(estimator.method)


def use_student_intervals(sample: Sample, estimator: BoundEstimator, outcome: Outcome) -> None:
    """Give `outcome` intervals from Student's t if they apply, wherever it has none of the estimator's own."""
    if outcome.mse is None or not (sample.has_units and has_student_intervals(sample.targets, estimator)):
        return
    degrees = np.concatenate([degrees_of_freedom(view, view.areas) for view, _ in sample.views()])
    limits = [
        published_interval(
            outcome.estimates[row],
            outcome.mse[row],
            None if outcome.interval is None else outcome.interval[:, row],
            indicator is not RATIO and is_rate(indicator, sample.y),
            sample.targets.level,
            degrees,
        )
        for row, indicator in enumerate(sample.targets.indicators)
    ]
    outcome.interval = np.stack(limits, axis=1)


def _warn_of_missing_estimates(sample: Sample, estimates: Array) -> None:
    """Record a warning if an estimate is missing for an area that has sampled units."""
    if not np.isnan(estimates).any():
        return
    areas = sample.frame.areas
    is_missing = np.isnan(estimates[:, : len(areas)]).any(axis=0) & (sample.areas.sizes * areas.sizes > 0)
    if is_missing.any():
        sample.warn("no_estimate", f"no estimate for the sampled domains {listing(np.array(areas.labels)[is_missing])}")


def _choose_mse_estimator(
    sample: Sample, estimator: BoundEstimator, estimate: Estimate, with_mse: bool
) -> MseEstimator | None:
    """Return the MSE estimator to run for this estimate, or None if no MSE is to be reported.

    If the estimator has already computed an MSE or an interval, that is kept even when the config asks for none,
    provided that it fits the design.
    """
    if estimator.mse:
        return estimator.mse if with_mse else None
    if all(given is None or callable(given) for given in (estimate.mse, estimate.interval)):
        return None
    if estimator.own_mse_incompatibility:
        sample.warn("no_mse", f"its own MSE is left out. {estimator.own_mse_incompatibility}")
        return None
    return Analytic()


@contextmanager
def recording_events(name: str, events: list[Event], stage: str, escaping: Escaping) -> Iterator[None]:
    """Catch the warnings and exceptions of the `with` block, and append them to `events`.

    `name` is the estimator's name. `stage` is "estimate" or "mse", and a failure gets the kind "<stage>_failed".
    MemoryError, UnsupportedError and the types in `escaping` are raised rather than recorded.
    """
    # Overflow needs no warning, because a result that is not finite is detected where it is published.
    with np.errstate(all="ignore"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except MemoryError:  # a fault of the machine, which must not be stored as a failure of the estimator
            raise
        except UnsupportedError as error:
            raise UnsupportedError(f"estimator '{name}': {error}.") from None
        except escaping:
            raise
        except (Exception, SystemExit) as error:
            cause = str(error) if isinstance(error, SimstudyError) else f"{type(error).__name__}: {error}"
            is_expected = isinstance(error, FitError) and not isinstance(error, InfiniteEstimateError)
            trace = "" if is_expected else traceback.format_exc()
            events.append(Event(f"{stage}_failed", cause, "failure", trace))
    events.extend(Event(warning.category.__name__, str(warning.message)) for warning in caught)
