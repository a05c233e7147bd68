"""What an MSE estimator declares, and what it returns. They are in `simstudy.mse`, one to a file."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from simstudy.base.arrays import Array
from simstudy.config.fields import Section
from simstudy.indicators.definitions import Indicator
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import Method, Revision
from simstudy.plugins.requirements import Requirement
from simstudy.sample.sample import Sample

Spread: TypeAlias = Callable[[Callable[..., Any], Any, ConfiguredMethod, Sequence[range]], Iterable[Any]]
"""Calls function(sample or pair, estimator, block) for each block of draws, here or on workers, and yields in order."""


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

    @staticmethod
    def joined(parts: Sequence[Uncertainty], axis: int = -1) -> Uncertainty:
        """Side by side, or with the axis -2 one below the other. What a part lacks is NaN."""
        if len(parts) == 1:
            return parts[0]
        blanks = [np.full(part.mse.shape, np.nan) for part in parts]
        ends = [
            np.array([blank, blank]) if part.interval is None else part.interval
            for part, blank in zip(parts, blanks, strict=True)
        ]
        stages = []
        for number, stage in enumerate(next((part.stages for part in parts if part.stages), [])):
            own = [
                part.stages[number] if part.stages else Stage(0, blank, blank)
                for part, blank in zip(parts, blanks, strict=True)
            ]
            bias, variance = (
                np.concatenate([getattr(item, name) for item in own], axis) for name in ("bias", "variance")
            )
            stages.append(Stage(stage.draws, bias, variance))
        interval = np.concatenate(ends, axis) if any(part.interval is not None for part in parts) else None
        return Uncertainty(np.concatenate([part.mse for part in parts], axis), interval, stages)


class Pair(NamedTuple):
    """The samples of a ratio's two variables."""

    top: Sample
    bottom: Sample

    def release(self) -> None:
        self.top.release()
        self.bottom.release()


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

    def objection(
        self, estimator: ConfiguredMethod, indicators: Sequence[Indicator], has_replicates: bool
    ) -> str | None:
        """Why it cannot serve this estimator for these indicators, beside what it needs."""
        return None

    def rests_on_design(self, method: Method) -> bool:
        """Whether it sees only how the sampled clusters differ, and so needs degrees of freedom in a domain."""
        return self.is_design_variance(method)

    def is_design_variance(self, method: Method) -> bool:
        """Whether it sees the variance under the design alone, and no bias."""
        return False

    @abstractmethod
    def assess(self, sample: Sample, estimator: ConfiguredMethod, estimates: Array, spread: Spread) -> Uncertainty:
        """How wrong these estimates of the estimator may be."""

    def assess_ratio(
        self, pair: Pair, estimator: ConfiguredMethod, totals: Array, spread: Spread
    ) -> Uncertainty | None:
        """The same for the ratio of the two rows of `totals`; None if it does not know how their errors go together."""
        return None

    def described(self) -> dict[str, Any]:
        """Options that are not set are left out, so that a new one leaves stored fingerprints as they are."""
        return {"method": self.name} | {key: value for key, value in self if value != ()}
