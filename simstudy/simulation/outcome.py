"""One estimator on one sample, with whatever goes wrong turned into events."""

import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from simstudy.base.arrays import Array
from simstudy.base.compiled import working_seconds
from simstudy.errors import FitError, SimstudyError, UnsupportedError, listing
from simstudy.mse.analytic import Analytic
from simstudy.plugins.answers import InfiniteEstimateError
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.breakdowns import estimates_by_cell
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import Estimate, estimate_of
from simstudy.plugins.mse import MseEstimator, Spread, Stage, Uncertainty
from simstudy.sample.context import Event
from simstudy.sample.sample import Sample

Escaping: TypeAlias = tuple[type[BaseException], ...]
"""Exceptions to let through rather than record."""


@dataclass
class Outcome:
    """Arrays are indicators by areas, NaN where there is no figure."""

    estimates: Array
    mse: Array | None = None
    interval: Array | None = None
    """The lower and the upper ends. Where there are none, the usual ones follow from the MSE."""
    stages: list[Stage] = field(default_factory=list)
    parameters: dict[str, float] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    seconds: float = 0.0
    mse_seconds: float = 0.0

    @property
    def failures(self) -> list[Event]:
        return [event for event in self.events if event.level == "failure"]

    @property
    def uncertainty(self) -> Uncertainty:
        mse = np.full(self.estimates.shape, np.nan) if self.mse is None else self.mse
        return Uncertainty(mse, self.interval, self.stages)

    def within(self, columns: slice) -> "Outcome":
        """The figures of one breakdown. What is added to its events is added to these."""
        mse, interval = (None if values is None else values[..., columns] for values in (self.mse, self.interval))
        return Outcome(self.estimates[:, columns], mse, interval, events=self.events)


def one_by_one(
    function: Callable[..., Any], sample: Any, estimator: ConfiguredMethod, blocks: Sequence[range]
) -> Iterator[Any]:
    return (function(sample, estimator, block) for block in blocks)


def evaluate(
    sample: Sample, estimator: BoundEstimator, with_mse: bool, escaping: Escaping = (), spread: Spread = one_by_one
) -> Outcome:
    started = working_seconds()
    events = sample.context.events
    events.clear()
    outcome = Outcome(
        np.full((len(sample.targets.indicators), sum(len(view.areas) for view in sample.frame.views)), np.nan)
    )
    assessor = None
    with recording(estimator.name, events, "estimate", escaping):
        estimate = estimate_of(sample, estimator.name)
        outcome.parameters = {str(name): float(value) for name, value in estimate.parameters.items()}
        outcome.estimates = estimates_by_cell(sample, estimator)
        assessor = _assessor(sample, estimator, estimate, with_mse)
        _note_blanks(sample, outcome.estimates)
    outcome.seconds = working_seconds() - started
    if assessor:
        with recording(estimator.name, events, "mse", escaping):
            found = assessor.assess(sample, estimator, outcome.estimates, spread)
            outcome.mse = np.where(np.isnan(outcome.estimates), np.nan, found.mse)
            outcome.interval, outcome.stages = found.interval, found.stages
        outcome.mse_seconds = working_seconds() - started - outcome.seconds
    outcome.events = list(dict.fromkeys(events))
    return outcome


def _note_blanks(sample: Sample, estimates: Array) -> None:
    if not np.isnan(estimates).any():
        return
    areas = sample.frame.areas
    is_blank = np.isnan(estimates[:, : len(areas)]).any(axis=0) & (sample.areas.sizes * areas.sizes > 0)
    if is_blank.any():
        sample.warn("no_estimate", f"no estimate for the sampled domains {listing(np.array(areas.labels)[is_blank])}")


def _assessor(sample: Sample, estimator: BoundEstimator, estimate: Estimate, with_mse: bool) -> MseEstimator | None:
    """An MSE or an interval that the estimator has worked out is kept, even if the config asks for none."""
    if estimator.mse:
        return estimator.mse if with_mse else None
    if all(given is None or callable(given) for given in (estimate.mse, estimate.interval)):
        return None
    if estimator.own_mse_misfit:
        sample.warn("no_mse", f"its own MSE is left out. {estimator.own_mse_misfit}")
        return None
    return Analytic()


@contextmanager
def recording(name: str, events: list[Event], stage: str, escaping: Escaping) -> Iterator[None]:
    # Overflow needs no warning of its own: a result that is not finite is caught where it is published.
    with np.errstate(all="ignore"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except MemoryError:  # it says nothing of the estimator, and must not be stored as its failure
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
