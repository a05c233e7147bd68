"""Findings about the sample size that a target needs."""

import math
from dataclasses import dataclass

from simstudy.errors import listing
from simstudy.report.measures.sample_size import EXTRAPOLATED, SMALLEST_SUFFICES, RequiredSize
from simstudy.report.parts import Finding


@dataclass(frozen=True)
class SizeNeeded(Finding):
    is_essential = True
    estimator: str
    target: float | None
    """None if the target is what the baseline reaches at the largest size."""
    for_mean: RequiredSize
    for_every_domain: RequiredSize
    scope: str

    def sentence(self) -> str:
        target = (
            "the baseline's RRMSE at the largest size" if self.target is None else f"an RRMSE of {self.target:.3g}%"
        )
        return (
            f"To reach {target}{self.scope} on average over the domains, {self.estimator} needs a sample of "
            f"{size_in_words(self.for_mean)}. To reach it in every domain, it needs "
            f"{size_in_words(self.for_every_domain)}."
        )


@dataclass(frozen=True)
class NoMoreUnits(Finding):
    """Domains above the target, whose own sample is the same at the smallest and at the largest size."""

    is_essential = True
    estimator: str
    domains: list[str]
    sizes: tuple[float, float]

    def sentence(self) -> str:
        return (
            f"With {self.estimator}, the target is missed in {listing(self.domains, 3)}, where the allocation gives no "
            f"more units at a size of {self.sizes[1]:,.0f} than at {self.sizes[0]:,.0f}. To give them more, raise "
            "`design.minimum`, or use `allocation: precision`."
        )


@dataclass(frozen=True)
class ErrorHardlyFalls(Finding):
    """Domains above the target, whose error falls far more slowly than the growth of their sample would explain."""

    is_essential = True
    estimator: str
    domains: list[str]
    sizes: tuple[float, float]

    def sentence(self) -> str:
        return (
            f"With {self.estimator}, the target is missed in {listing(self.domains, 3)}, where the error hardly falls "
            f"from a size of {self.sizes[0]:,.0f} to {self.sizes[1]:,.0f} although the domain gets more units. Either "
            "the estimator is biased there, or the error comes from strata that the allocation neglects."
        )


def size_in_words(required: RequiredSize) -> str:
    """Write a required size with its interval, as in "about 520 (480 to 570)"."""
    size, how, lower, upper, largest = required
    if math.isnan(size):
        return f"more than {largest:,.0f}" if lower >= largest else f"perhaps more than {largest:,.0f}"
    text = f"{size:,.0f} or less" if how == SMALLEST_SUFFICES else f"about {size:,.0f}"
    notes = ["extrapolated"] if how == EXTRAPOLATED else []
    if math.isnan(upper):
        notes.append("no upper bound" if math.isnan(lower) else f"at least {lower:,.0f}")
    elif math.isnan(lower):
        bound = "perhaps up to" if how == SMALLEST_SUFFICES else "at most"
        notes += [f"{bound} {upper:,.0f}"] if upper > size else []
    else:
        notes.append(f"{lower:,.0f} to {upper:,.0f}")
    return f"{text} ({'; '.join(notes)})" if notes else text
