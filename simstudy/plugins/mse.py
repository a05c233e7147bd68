"""What an MSE estimator declares, and what it returns. They are in `simstudy.uncertainty`, one to a file."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np

from simstudy.base.arrays import Array
from simstudy.config.fields import Section
from simstudy.design.sample import Sample
from simstudy.indicators.definitions import Indicator
from simstudy.plugins.interface import Method, Revision
from simstudy.plugins.requirements import Requirement

if TYPE_CHECKING:
    from simstudy.plugins.bound import BoundEstimator

Spread: TypeAlias = Callable[[Callable[..., Any], Sample, "BoundEstimator", Sequence[range]], Iterable[Any]]
"""Calls function(sample, estimator, block) for each block of draws, here or on workers, and yields in order."""


@dataclass(frozen=True)
class Stage:
    """A bootstrap after so many draws. Arrays are indicators by areas."""

    draws: int
    bias: Array
    variance: Array

    @property
    def mse(self) -> Array:
        return np.asarray(self.variance + self.bias**2)


@dataclass(frozen=True)
class Uncertainty:
    """An MSE estimator's answer. Arrays are indicators by areas."""

    mse: Array
    interval: Array | None = None
    """The lower and the upper ends. Where there are none, the usual ones follow from the MSE."""
    stages: list[Stage] = field(default_factory=list)


class MseEstimator(Section, ABC):
    """Its fields are the keys under `mse` in a config."""

    name: ClassVar[str]
    serves_any: ClassVar[bool] = False
    """Whether it works from the sample alone. The others need the estimator's model, and the method must list them."""
    resamples: ClassVar[bool] = False
    """Whether it applies the estimator again to other data."""
    gives_intervals: ClassVar[bool] = False
    """Whether it may give intervals that do not follow from the MSE, and so depend on their level."""
    counts_on_weights: ClassVar[bool] = False
    """Whether it takes the weights for numbers of units, so that their scale matters whatever the estimator."""
    revisions: ClassVar[tuple[Revision, ...]] = ()

    draws: int = 200
    replicates: int | None = None
    """In a study, only the first so many replicates get an MSE."""

    @classmethod
    def serves(cls, method: Method) -> bool:
        return cls.serves_any or cls.name in method.mse

    @abstractmethod
    def needs(self, method: Method) -> list[Requirement]:
        """What it needs of the data and the design, when it serves this method."""

    def objection(self, estimator: BoundEstimator, indicators: Sequence[Indicator], has_replicates: bool) -> str | None:
        """Why it cannot serve this estimator for these indicators, beside what it needs."""
        return None

    def rests_on_design(self, method: Method) -> bool:
        """Whether it sees only how the sampled clusters differ, and so needs degrees of freedom in a domain."""
        return self.is_design_variance(method)

    def is_design_variance(self, method: Method) -> bool:
        """Whether it sees the variance under the design alone, and no bias."""
        return False

    @abstractmethod
    def assess(self, sample: Sample, estimator: BoundEstimator, estimates: Array, spread: Spread) -> Uncertainty:
        """How wrong these estimates of the estimator may be."""

    def described(self) -> dict[str, Any]:
        """Options that are not set are left out, so that a new one leaves stored fingerprints as they are."""
        return {"method": self.name} | {key: value for key, value in self if value != ()}
