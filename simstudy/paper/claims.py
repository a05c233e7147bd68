"""Testing a paper's conclusions on our results, with paired Monte Carlo errors."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from simstudy.report.measures.bounds import critical_value
from simstudy.report.measures.metrics import Measure
from simstudy.report.output.formats import number

HOLDS = "holds"
FAILS = "does not hold"
INCONCLUSIVE = "cannot tell"
AGREEMENT = 0.05
"""Two values agree if they differ by less than this share of the reference value."""

NamedMeasure = tuple[str, Measure]
"""A label for the report, and a measure with a single value."""


@dataclass(frozen=True)
class Inequality:
    """The statement that the measure `excess` is below 0. `evidence` quotes the compared values for the report."""

    excess: Measure
    evidence: str

    @property
    def z(self) -> float:
        """The value of `excess` in Monte Carlo standard errors. A negative value supports the statement."""
        value, mcse = float(self.excess.value), float(self.excess.mcse)
        if mcse:
            return value / mcse
        return float(np.copysign(np.inf, value)) if value else 0.0


@dataclass(frozen=True)
class Claim:
    """A paper's conclusion, expressed as inequalities. `source` is where the paper states it."""

    source: str
    text: str
    inequalities: list[Inequality]

    @property
    def verdict(self) -> str:
        """The result of testing the claim: `HOLDS`, `FAILS` or `INCONCLUSIVE`.

        It holds if all its inequalities are significant, and fails if any is significantly reversed.
        """
        replicates = min(len(inequality.excess.influence) for inequality in self.inequalities)
        critical = critical_value(len(self.inequalities), replicates, level=0.05)
        if any(inequality.z > critical for inequality in self.inequalities):
            return FAILS
        return HOLDS if all(inequality.z < -critical for inequality in self.inequalities) else INCONCLUSIVE

    @property
    def evidence(self) -> str:
        """The evidence of the inequality that supports the claim least."""
        return max(self.inequalities, key=lambda inequality: np.nan_to_num(inequality.z)).evidence


def _describe_pair(first: NamedMeasure, second: NamedMeasure) -> str:
    """Quote two named values, with the Monte Carlo standard error of their difference."""
    first_name, first_measure = first
    second_name, second_measure = second
    error = number(float(first_measure.minus(second_measure).mcse), decimals=3)
    first_value, second_value = number(float(first_measure.value)), number(float(second_measure.value))
    return f"{first_name} {first_value}, {second_name} {second_value} (MCSE {error})"


def below(named: NamedMeasure, rivals: Iterable[NamedMeasure]) -> list[Inequality]:
    """Return the inequalities which state that the measure `named` is smaller than each of `rivals`."""
    return [Inequality(named[1].log().minus(rival[1].log()), _describe_pair(named, rival)) for rival in rivals]


def agree(reference: NamedMeasure, candidates: Iterable[NamedMeasure], share: float = AGREEMENT) -> list[Inequality]:
    """Return the inequalities which state that each candidate differs from `reference` by less than `share` of it."""
    inequalities = []
    for candidate in candidates:
        for sign in (1, -1):
            limit = reference[1].times(1 + sign * share)
            excess = candidate[1].log().minus(limit.log()).times(sign)
            inequalities.append(Inequality(excess, _describe_pair(candidate, reference)))
    return inequalities


def between(named: NamedMeasure, low: float, high: float) -> list[Inequality]:
    """Return the inequalities which state that a measure lies between `low` and `high`, which may be infinite."""
    name, measure = named
    evidence = f"{name} {number(float(measure.value))} (MCSE {number(float(measure.mcse), decimals=3)})"
    over_high = measure._replace(value=measure.value - high)
    under_low = measure.times(-1)._replace(value=low - measure.value)
    excesses = [over_high, under_low]
    # An infinite limit sets no condition.
    return [Inequality(excess, evidence) for excess in excesses if np.isfinite(excess.value) or np.isnan(measure.value)]
