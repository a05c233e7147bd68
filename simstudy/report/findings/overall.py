"""The estimator that does best over all scenarios, or over all the variables and breakdowns of one study."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from simstudy.report.parts import Finding


@dataclass(frozen=True)
class BestOverScenarios(Finding):
    estimator: str
    subject: str
    mean_ratio: float
    worst_ratio: float
    safest: str
    """The estimator whose worst ratio is the smallest."""
    safest_ratio: float

    def sentence(self) -> str:
        text = f"Over all scenarios, {self.estimator} does best for the {self.subject}."
        if self.worst_ratio > 1:
            text += (
                f" Its mean RRMSE is {self.mean_ratio:.2f} times the best one's on average, and "
                f"{self.worst_ratio:.2f} times at worst."
            )
        else:
            text += " It is the best in each of them."
        if self.safest != self.estimator:
            text += f" {self.safest} has the best worst case, at {self.safest_ratio:.2f} times."
        return text


@dataclass(frozen=True)
class RecommendationForAllParts(Finding):
    estimator: str

    def sentence(self) -> str:
        return f"Use {self.estimator} for the whole table."


@dataclass(frozen=True)
class PartsWon(Finding):
    wins: int
    parts: int
    mean_ratio: float
    worst_ratio: float
    worst_part: str

    def sentence(self) -> str:
        if self.wins == self.parts:
            return "It is the best in every part."
        return (
            f"It is the best in {self.wins} of the table's {self.parts} parts. Its mean RRMSE is {self.mean_ratio:.2f} "
            f"times the best one's on average, and {self.worst_ratio:.2f} times at worst, for the {self.worst_part}."
        )


@dataclass(frozen=True)
class OneEstimatorAddsUp(Finding):
    def sentence(self) -> str:
        return "Estimates add up only if they all come from one estimator."


@dataclass(frozen=True)
class NoEstimatorForAllParts(Finding):
    def sentence(self) -> str:
        return "No estimator gives nearly all the estimates of every part of the table."


def contenders(ratios: pd.DataFrame, oracles: Sequence[str]) -> pd.DataFrame:
    """Return the geometric mean and the worst ratio of each estimator that can be recommended, best first."""
    return ratios.iloc[:, :2].drop(index=list(oracles)).dropna()


def best_over_scenarios(ratios: pd.DataFrame, oracles: Sequence[str], subject: str) -> list[Finding]:
    if not len(rows := contenders(ratios, oracles)):
        return []
    mean, worst = rows.iloc[0]
    return [BestOverScenarios(rows.index[0], subject, mean, worst, str(rows["worst"].idxmin()), rows["worst"].min())]
