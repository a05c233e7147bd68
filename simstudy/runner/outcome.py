"""One estimator on one sample, with whatever goes wrong turned into events."""

import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from simstudy.base.arrays import Array
from simstudy.base.compiled import working_seconds
from simstudy.design.sample import Event, Sample
from simstudy.errors import FitError, SimstudyError, listing
from simstudy.plugins.bound import BoundEstimator, own_mse, published
from simstudy.plugins.interface import estimate_of
from simstudy.uncertainty.bootstrap import Stage, block_errors, blocks_of, summarise
from simstudy.uncertainty.replication import replicate_variance

Blocks: TypeAlias = Callable[[Sample, BoundEstimator], Iterable[list[Array | str]]]
Escaping: TypeAlias = tuple[type[BaseException], ...]
"""Exceptions to let through rather than record."""


@dataclass
class Outcome:
    """Arrays are indicators by areas, NaN where there is no figure."""

    estimates: Array
    mse: Array | None = None
    interval: Array | None = None
    """The lower and the upper ends, unless they are the estimate less and plus 1.96 root MSE."""
    stages: list[Stage] = field(default_factory=list)
    parameters: dict[str, float] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    seconds: float = 0.0
    mse_seconds: float = 0.0

    @property
    def failures(self) -> list[Event]:
        return [event for event in self.events if event.level == "failure"]


def one_by_one(sample: Sample, estimator: BoundEstimator) -> Iterator[list[Array | str]]:
    return (block_errors(sample, estimator, first) for first in blocks_of(estimator))


def evaluate(
    sample: Sample, estimator: BoundEstimator, with_mse: bool, escaping: Escaping = (), blocks: Blocks = one_by_one
) -> Outcome:
    areas, started = sample.frame.areas, working_seconds()
    outcome = Outcome(np.full((len(sample.targets.indicators), len(areas)), np.nan))
    sample.events.clear()
    estimate = None
    with _recording(sample, "estimate", escaping):
        answer = estimate_of(sample, estimator.name)
        outcome.parameters = {str(name): float(value) for name, value in answer.parameters.items()}
        outcome.estimates, estimate = published(sample, answer), answer
        if (blank := np.isnan(outcome.estimates).any(axis=0) & (sample.areas.sizes * areas.sizes > 0)).any():
            sample.warn("no_estimate", f"no estimate for the sampled domains {listing(np.array(areas.labels)[blank])}")
    outcome.seconds = working_seconds() - started
    if estimate and (with_mse if estimator.mse else estimate.mse is not None and not callable(estimate.mse)):
        with _recording(sample, "mse", escaping):
            if estimator.mse and estimator.mse.method != "analytic":
                outcome.stages, mse, outcome.interval = summarise(
                    sample, estimator, outcome.estimates, blocks(sample, estimator)
                )
            elif sample.selection.replicates and estimator.method.design_variance == "mse":
                mse = replicate_variance(sample, estimator.name)
            else:
                mse = own_mse(sample, estimate)
            outcome.mse = np.where(np.isnan(outcome.estimates), np.nan, mse)
        outcome.mse_seconds = working_seconds() - started - outcome.seconds
    outcome.events = list(dict.fromkeys(sample.events))
    return outcome


@contextmanager
def _recording(sample: Sample, stage: str, escaping: Escaping) -> Iterator[None]:
    # Overflow needs no warning of its own: a result that is not finite is caught where it is published.
    with np.errstate(all="ignore"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except MemoryError:  # it says nothing of the estimator, and must not be stored as its failure
            raise
        except escaping:
            raise
        except (Exception, SystemExit) as error:
            cause = str(error) if isinstance(error, SimstudyError) else f"{type(error).__name__}: {error}"
            trace = traceback.format_exc() if not isinstance(error, FitError) or "infinite" in cause else ""
            sample.events.append(Event(f"{stage}_failed", cause, "failure", trace))
    sample.events.extend(Event(warning.category.__name__, str(warning.message)) for warning in caught)
