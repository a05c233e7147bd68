"""Testing a paper's conclusion against paired Monte Carlo errors."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from simstudy.report.measures.metrics import Measure
from simstudy.report.measures.ranking import critical_value
from simstudy.report.output.formats import number

HOLDS = "holds"
FAILS = "does not hold"
OPEN = "cannot tell"
AGREEMENT = 0.05
"""Two figures agree when they differ by less than this share of the second."""

Figure = tuple[str, Measure]
"""A measure and its name."""


@dataclass(frozen=True)
class Inequality:
    """The statement that `excess` is below 0."""

    excess: Measure
    evidence: str

    @property
    def z(self) -> float:
        value, mcse = float(self.excess.value), float(self.excess.mcse)
        if mcse:
            return value / mcse
        return float(np.copysign(np.inf, value)) if value else 0.0


@dataclass(frozen=True)
class Claim:
    """A conclusion that holds if all its inequalities do, and fails if any is contradicted."""

    source: str
    text: str
    inequalities: list[Inequality]

    @property
    def verdict(self) -> str:
        replicates = min(len(item.excess.influence) for item in self.inequalities)
        critical = critical_value(len(self.inequalities), replicates)
        if any(item.z > critical for item in self.inequalities):
            return FAILS
        return HOLDS if all(item.z < -critical for item in self.inequalities) else OPEN

    @property
    def evidence(self) -> str:
        """The comparison that is least in the claim's favour."""
        return max(self.inequalities, key=lambda item: np.nan_to_num(item.z)).evidence


def _pair(first: Figure, second: Figure) -> str:
    first_name, first_measure = first
    second_name, second_measure = second
    error = number(float(first_measure.minus(second_measure).mcse), decimals=3)
    first_value, second_value = number(float(first_measure.value)), number(float(second_measure.value))
    return f"{first_name} {first_value}, {second_name} {second_value} (MCSE {error})"


def below(figure: Figure, others: Iterable[Figure]) -> list[Inequality]:
    return [Inequality(figure[1].log().minus(other[1].log()), _pair(figure, other)) for other in others]


def agree(figure: Figure, others: Iterable[Figure], share: float = AGREEMENT) -> list[Inequality]:
    """State that each of the others lies within this share of the figure, from above and from below."""
    inequalities = []
    for other in others:
        for sign in (1, -1):
            limit = figure[1].times(1 + sign * share)
            excess = other[1].log().minus(limit.log()).times(sign)
            inequalities.append(Inequality(excess, _pair(other, figure)))
    return inequalities


def between(figure: Figure, low: float, high: float) -> list[Inequality]:
    name, measure = figure
    evidence = f"{name} {number(float(measure.value))} (MCSE {number(float(measure.mcse), decimals=3)})"
    over_high = measure._replace(value=measure.value - high)
    under_low = measure.times(-1)._replace(value=low - measure.value)
    excesses = [over_high, under_low]
    # An infinite end is no condition.
    return [Inequality(excess, evidence) for excess in excesses if np.isfinite(excess.value) or np.isnan(measure.value)]
