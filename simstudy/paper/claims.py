"""Testing a paper's conclusion against paired Monte Carlo errors."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from simstudy.report.measures.metrics import Measure
from simstudy.report.measures.ranking import critical_value
from simstudy.report.output.formats import number

HOLDS, FAILS, OPEN = "holds", "does not hold", "cannot tell"
AGREEMENT = 0.05
"""Two figures agree when they differ by less than this share of the second."""

Figure = tuple[str, Measure]
"""A measure and its name."""


@dataclass(frozen=True)
class Inequality:
    """Says that `excess` is below 0."""

    excess: Measure
    evidence: str

    @property
    def z(self) -> float:
        value, mcse = float(self.excess.value), float(self.excess.mcse)
        return value / mcse if mcse else float(np.copysign(np.inf, value)) if value else 0.0


@dataclass(frozen=True)
class Claim:
    """Holds if all its inequalities do, and fails if any is contradicted."""

    source: str
    text: str
    inequalities: list[Inequality]

    @property
    def verdict(self) -> str:
        critical = critical_value(len(self.inequalities), min(len(item.excess.influence) for item in self.inequalities))
        if any(item.z > critical for item in self.inequalities):
            return FAILS
        return HOLDS if all(item.z < -critical for item in self.inequalities) else OPEN

    @property
    def evidence(self) -> str:
        """The comparison that is least in the claim's favour."""
        return max(self.inequalities, key=lambda item: np.nan_to_num(item.z)).evidence


def _pair(first: Figure, second: Figure) -> str:
    error = number(float(first[1].minus(second[1]).mcse), decimals=3)
    return f"{first[0]} {number(float(first[1].value))}, {second[0]} {number(float(second[1].value))} (MCSE {error})"


def below(figure: Figure, others: Iterable[Figure]) -> list[Inequality]:
    return [Inequality(figure[1].log().minus(other[1].log()), _pair(figure, other)) for other in others]


def agree(figure: Figure, others: Iterable[Figure], share: float = AGREEMENT) -> list[Inequality]:
    return [
        Inequality(other[1].log().minus(figure[1].times(1 + sign * share).log()).times(sign), _pair(other, figure))
        for other in others
        for sign in (1, -1)
    ]


def between(figure: Figure, low: float, high: float) -> list[Inequality]:
    name, measure = figure
    evidence = f"{name} {number(float(measure.value))} (MCSE {number(float(measure.mcse), decimals=3)})"
    excesses = [measure._replace(value=measure.value - high), measure.times(-1)._replace(value=low - measure.value)]
    return [Inequality(excess, evidence) for excess in excesses if np.isfinite(excess.value) or np.isnan(measure.value)]
