"""The base class of the MSE estimators, and the types of their results.

The MSE estimators themselves are in `simstudy.mse`, one in each file.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from simstudy.base.arrays import Array
from simstudy.config.fields import Section
from simstudy.indicators.definitions import RATIO, Indicator
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import Method, Revision
from simstudy.plugins.requirements import Requirement
from simstudy.sample.sample import Sample

BlockRunner: TypeAlias = Callable[[Callable[..., Any], Any, ConfiguredMethod, Sequence[range]], Iterable[Any]]
"""A function that runs the blocks of a bootstrap's draws, in this process or on workers.

It is called as `spread(function, sample, estimator, blocks)`, and yields `function(sample, estimator, block)` for each
block in order. For a ratio, `sample` is a `RatioSamples`.
"""


@dataclass(frozen=True)
class BootstrapStage:
    """A bootstrap's estimates of bias and variance after its first `draws` draws, each of shape (indicators, areas)."""

    draws: int
    bias: Array
    variance: Array

    @property
    def mse(self) -> Array:
        return np.asarray(self.variance + self.bias**2)


@dataclass(frozen=True)
class Uncertainty:
    """The result of an MSE estimator: the estimated MSEs, and any intervals and intermediate bootstrap results."""

    mse: Array
    """The estimated MSEs, with shape (indicators, areas)."""
    interval: Array | None = None
    """The lower and the upper ends of the confidence intervals, with shape (2, indicators, areas).

    Where there are none, the usual intervals are computed from the MSE.
    """
    stages: list[BootstrapStage] = field(default_factory=list)
    """A bootstrap's results after increasing numbers of draws. It is empty for other MSE estimators."""

    @staticmethod
    def joined(parts: Sequence[Uncertainty], axis: int = -1) -> Uncertainty:
        """Concatenate several results along the areas (axis -1) or along the indicators (axis -2).

        If only some parts have intervals or stages, the others are filled with NaN.
        """
        if len(parts) == 1:
            return parts[0]
        all_missing = [np.full(part.mse.shape, np.nan) for part in parts]
        ends = [
            np.array([missing, missing]) if part.interval is None else part.interval
            for part, missing in zip(parts, all_missing, strict=True)
        ]
        stages = []
        first_stages = next((part.stages for part in parts if part.stages), [])
        for number, stage in enumerate(first_stages):
            part_stages = [
                part.stages[number] if part.stages else BootstrapStage(0, missing, missing)
                for part, missing in zip(parts, all_missing, strict=True)
            ]
            bias = np.concatenate([part_stage.bias for part_stage in part_stages], axis)
            variance = np.concatenate([part_stage.variance for part_stage in part_stages], axis)
            stages.append(BootstrapStage(stage.draws, bias, variance))
        interval = np.concatenate(ends, axis) if any(part.interval is not None for part in parts) else None
        return Uncertainty(np.concatenate([part.mse for part in parts], axis), interval, stages)


class RatioSamples(NamedTuple):
    """The two samples behind a ratio: the same units, with the numerator and the denominator as their responses."""

    top: Sample
    """The sample of the numerator."""
    bottom: Sample
    """The sample of the denominator."""

    def release(self) -> None:
        """Free the fits that are cached on both samples."""
        self.top.release()
        self.bottom.release()


def as_ratio(sample: Sample) -> Sample:
    """Return the sample of one of a ratio's sides, with the ratio as its only indicator."""
    return replace(sample, targets=replace(sample.targets, indicators=(RATIO,)))


class MseEstimator(Section, ABC):
    """The base class of the MSE estimators. Its fields are the keys that a config may give under `mse`."""

    name: ClassVar[str]
    """The MSE estimator's name in configs."""
    supports_any: ClassVar[bool] = False
    """Whether it works for any method, because it needs only the sample.

    The other MSE estimators need the estimator's model, and a method must list them in its declaration.
    """
    resamples: ClassVar[bool] = False
    """Whether it applies the estimator again to other data, as a bootstrap does."""
    gives_intervals: ClassVar[bool] = False
    """Whether it may give intervals that are not derived from the MSE, so that its results depend on their level."""
    depends_on_weight_scale: ClassVar[bool] = False
    """Whether it treats a weight as a number of population units, so that the weights' scale always matters."""
    revisions: ClassVar[tuple[Revision, ...]] = ()
    """The corrections to this MSE estimator that make older stored results stale."""

    draws: int = 200
    """The number of bootstrap draws."""
    replicates: int | None = None
    """The number of a study's replicates, from the first, that get an MSE estimate. None means all of them."""

    @classmethod
    def supports(cls, method: Method) -> bool:
        """Whether this MSE estimator can be used with the method."""
        return cls.supports_any or cls.name in method.mse

    @abstractmethod
    def needs(self, method: Method) -> list[Requirement]:
        """Return what this MSE estimator requires of the data and the design, when it is used with the method."""

    def incompatibility(
        self, estimator: ConfiguredMethod, indicators: Sequence[Indicator], has_replicates: bool
    ) -> str | None:
        """Return the reason why this MSE estimator cannot be used for the estimator and indicators, or None.

        This covers the reasons that `needs` cannot express. `has_replicates` says whether the sample has replicate
        weights.
        """
        return None

    def gives_intervals_for(self, method: Method) -> bool:
        """Whether it may give this method intervals of its own, so that the stored results depend on their level."""
        return self.gives_intervals

    def needs_degrees_of_freedom(self, method: Method) -> bool:
        """Whether the MSE is estimated only from the variation between the sampled clusters or units.

        A domain then gets an MSE only if it has degrees of freedom.
        """
        return self.is_design_variance(method)

    def is_design_variance(self, method: Method) -> bool:
        """Whether, for this method, the estimated MSE is only the variance under the design, and includes no bias."""
        return False

    @abstractmethod
    def assess(self, sample: Sample, estimator: ConfiguredMethod, estimates: Array, spread: BlockRunner) -> Uncertainty:
        """Estimate the MSE of `estimates`, which the estimator gave for this sample.

        The rows of `estimates` are the indicators. Its columns are the areas, followed by the cells of any breakdowns.
        `spread` runs the blocks of a bootstrap's draws.
        """

    def assess_ratio(
        self, pair: RatioSamples, estimator: ConfiguredMethod, totals: Array, spread: BlockRunner
    ) -> Uncertainty | None:
        """Estimate the MSE of a ratio of two estimated totals, in each area.

        The two rows of `totals` are the numerators and the denominators. The result is None if this MSE estimator
        cannot estimate how their errors are correlated.
        """
        return None

    def described(self) -> dict[str, Any]:
        """Return the MSE estimator's name and options as plain data, for the manifest and the fingerprint.

        An option whose value is the empty tuple is not set, and is left out. Adding such an option therefore does not
        change stored fingerprints.
        """
        return {"method": self.name} | {key: value for key, value in self if value != ()}
