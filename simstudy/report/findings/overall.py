"""The answer over several parts: scenarios, indicators, variables or breakdowns."""

from dataclasses import dataclass

from simstudy.report.findings.recommendation import part_in_words, recommendation
from simstudy.report.measures.overall import Overall
from simstudy.report.parts import Finding
from simstudy.report.wording.names import joined

_MAX_NAMED = 2


@dataclass(frozen=True)
class PartsWon(Finding):
    """The number of parts in which the replicates show that no estimator is materially better than this one."""

    estimator: str
    wins: int
    parts: int
    noun: str

    def sentence(self) -> str:
        if self.wins == self.parts:
            return f"{self.estimator} is as good as any other in each of the {self.parts:,} {self.noun} compared."
        return (
            f"{self.estimator} has the lowest RRMSE on average over the {self.parts:,} {self.noun} compared, and is "
            f"shown to be as good as any other estimator in {self.wins or 'none'} of them."
        )


@dataclass(frozen=True)
class PartsLost(Finding):
    """The number of parts in which another estimator is materially better, and the worst of them."""

    is_essential = True
    estimator: str
    losses: int
    worst_part: str
    winner: str
    ratio: float

    def sentence(self) -> str:
        text = (
            f"For {self.worst_part}, the mean RRMSE of {self.estimator} is about {self.ratio:,.2f} times that of "
            f"{self.winner}."
        )
        return text if self.losses == 1 else f"{text} It is also beaten in {self.losses - 1:,} more."


@dataclass(frozen=True)
class OneEstimatorAddsUp(Finding):
    def sentence(self) -> str:
        return "The estimates of a table add up only if they all come from one estimator."


def overall_advice(overall: Overall, scope: str, noun: str) -> list[Finding]:
    """Return the recommendation over all the parts, and how the leader does in each of them.

    `scope` says in words what all the parts are, and `noun` is the plural for them, such as "scenarios".
    """
    parts, common, contest = overall.parts, overall.common, overall.contest
    if 0 < len(common) < len(parts):
        included = [part_in_words(part, parts) for part in common]
        others = [words for part in parts if (words := part_in_words(part, parts)) not in included]
        scope = joined(included) if len(included) <= _MAX_NAMED else f"everything but {joined(others, _MAX_NAMED)}"
    findings = recommendation(contest, scope, common)
    if contest and contest.leader and len(contest.order) > 1 and len(common) > 1:
        findings.append(PartsWon(contest.leader, overall.parts_won(contest.leader), len(common), noun))
        if losses := overall.parts_lost(contest.leader):
            part, winner, ratio = losses[0]
            findings.append(PartsLost(contest.leader, len(losses), part_in_words(part, parts), winner, ratio))
    return findings
