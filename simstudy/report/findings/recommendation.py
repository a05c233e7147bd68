"""The headline of every answer: which estimator to use, or why the study cannot say."""

from collections.abc import Sequence
from dataclasses import dataclass

from simstudy.errors import listing
from simstudy.report.measures.contest import NEGLIGIBLE_DIFFERENCE, Contest
from simstudy.report.measures.part_summary import Cause, PartSummary
from simstudy.report.parts import Finding
from simstudy.report.wording.names import indicator_in_words, joined, rough_count

FEW_REPLICATES = 50
GAIN_TO_SWITCH = 0.25
"""On pseudo-populations, an estimator must have this much less error than the recommended one to replace it.

Taking the apparent winner does worse than keeping a good default; see docs/validation.md.
"""
_MAX_USEFUL_REPLICATES = 1_000_000
_CAUSES = {
    Cause.FAILED: "it failed",
    Cause.NO_DENOMINATOR: "its estimate of the denominator was 0 or missing in the others",
    Cause.NO_SAMPLE: "it has none for a domain without a sample",
    Cause.NOT_RETURNED: "it returned none for some sampled domains",
}


@dataclass(frozen=True)
class Recommendation(Finding):
    """The replicates show that no other estimator is materially better than this one."""

    is_essential = True
    estimator: str
    scope: str
    """What it is recommended for, as in "the total"."""
    has_unranked_rival: bool = False
    """Whether an estimator that gives too few estimates to be ranked may be better where it gives one."""

    def sentence(self) -> str:
        if self.has_unranked_rival:
            return f"Of the estimators that give nearly every estimate, {self.estimator} is the best for {self.scope}."
        return f"Use {self.estimator} for {self.scope}."


@dataclass(frozen=True)
class Undecided(Finding):
    is_essential = True
    estimators: list[str]
    """The leader, and then the estimators that may be materially better than it."""
    scope: str
    is_from_one_sample: bool

    def sentence(self) -> str:
        evidence = "The pseudo-populations" if self.is_from_one_sample else "The replicates"
        return f"{evidence} cannot decide between {joined(self.estimators)} for {self.scope}."


@dataclass(frozen=True)
class ReplicatesToDecide(Finding):
    is_essential = True
    done: int
    needed: int

    def sentence(self) -> str:
        if self.needed > _MAX_USEFUL_REPLICATES:
            return "No feasible number of replicates would decide, so choose among them on other grounds."
        return (
            f"If the differences stay as they are, about {rough_count(self.needed - self.done)} more replicates "
            f"than these {self.done:,} would decide."
        )


@dataclass(frozen=True)
class OnlyCandidate(Finding):
    is_essential = True
    estimator: str
    scope: str

    def sentence(self) -> str:
        return f"{self.estimator} is the only estimator that is ranked for {self.scope}, so there is no comparison."


@dataclass(frozen=True)
class NoRecommendation(Finding):
    is_essential = True
    scope: str

    def sentence(self) -> str:
        return f"This study supports no recommendation for {self.scope}."


@dataclass(frozen=True)
class NothingVaries(Finding):
    is_essential = True
    where: str = ""

    def sentence(self) -> str:
        return (
            f"Every replicate had the same data{self.where}, so the errors are those of one sample. They have no Monte "
            "Carlo errors, and no difference between estimators can be told from chance."
        )


@dataclass(frozen=True)
class TruthNearZero(Finding):
    is_essential = True
    where: str = ""

    def sentence(self) -> str:
        return (
            f"Some true values vary round 0{self.where}, so relative measures and the ranking mean little. Go by the "
            "MSE."
        )


@dataclass(frozen=True)
class LeftOut(Finding):
    """Estimators that give too few estimates to be ranked, for one and the same reason."""

    is_essential = True
    shares: dict[str, float]
    """The smallest share of the estimates that each of them gives."""
    cause: Cause
    where: str
    better: list[str]
    """Those of them that are materially better than the best ranked estimator, where they give an estimate."""

    def sentence(self) -> str:
        names = joined(list(self.shares))
        if len(self.shares) == 1:
            share = next(iter(self.shares.values()))
            amount = f"only {share:.0%} of the estimates" if share else "no estimates"
            text = f"{names} is left out of the comparison{self.where}, because it gives {amount}: "
        else:
            text = f"{names} are left out of the comparison{self.where}, because each gives too few estimates: "
        text += f"{_CAUSES[self.cause]}."
        if self.better:
            text += f" Where there is an estimate, {joined(self.better)} did better than the best ranked estimator."
        return text


@dataclass(frozen=True)
class DomainsOmitted(Finding):
    """Ranked estimators that never estimate some domains, which therefore count for no estimator in the ranking."""

    is_essential = True
    estimators: list[str]
    domains: list[str]
    where: str

    def sentence(self) -> str:
        verb = "gives" if len(self.estimators) == 1 else "give"
        noun = "domain" if len(self.domains) == 1 else "domains"
        return (
            f"{joined(self.estimators)} {verb} no estimate for the {noun} {listing(self.domains, 3)}{self.where}, so "
            "the ranking uses only the other domains."
        )


@dataclass(frozen=True)
class FewReplicates(Finding):
    is_essential = True
    replicates: int

    def sentence(self) -> str:
        return f"This is provisional: {self.replicates:,} samples are few, and may have missed rare large errors."


@dataclass(frozen=True)
class RecommendedMethodMissing(Finding):
    is_essential = True

    def sentence(self) -> str:
        return "Do not take that on trust. Add the recommended `robust_ratio`, and see if it is clearly beaten."


@dataclass(frozen=True)
class AgainstRecommended(Finding):
    """On pseudo-populations, the comparison of the leading estimator with the one that simstudy recommends."""

    is_essential = True
    recommended: str
    best: str
    gain: float
    """The fraction of the recommended estimator's error that the best one saves."""
    is_beaten: bool

    def sentence(self) -> str:
        if self.is_beaten:
            return (
                f"The error of {self.best} is {self.gain:.0%} below that of the recommended "
                f"{self.recommended}, and reliably so."
            )
        text = f"Keep to the recommended {self.recommended}."
        if self.gain:
            text += (
                f" The lead of {self.best}, {self.gain:.0%}, is no reason to leave it: it takes {GAIN_TO_SWITCH:.0%}, "
                "in nearly every pseudo-population."
            )
        return text


def _against_recommended(contest: Contest, parts: Sequence[PartSummary]) -> AgainstRecommended | None:
    """Compare the leader with the best ranked of the recommended methods, in a study on pseudo-populations."""
    recommended = [name for name in contest.order if name in parts[0].recommended]
    if not (contest.populations and recommended):
        return None
    name, leader = recommended[0], contest.order[0]
    gain = 1 - contest.ratio(leader, name).value
    return AgainstRecommended(name, leader, gain, contest.is_worse(name, leader) and gain >= GAIN_TO_SWITCH)


def described_estimator(contest: Contest, parts: Sequence[PartSummary]) -> str | None:
    """Return the estimator that the answer is about: the leader, unless a recommended method is to be kept."""
    comparison = _against_recommended(contest, parts)
    return comparison.recommended if comparison and not comparison.is_beaten else contest.leader


def recommendation(contest: Contest | None, scope: str, parts: Sequence[PartSummary]) -> list[Finding]:
    """Return the headline for a contest over these parts, and what it would take to decide an open one."""
    if contest is None or contest.leader is None:
        return [NoRecommendation(scope)]
    comparison = _against_recommended(contest, parts)
    if comparison and not comparison.is_beaten:
        return [Recommendation(comparison.recommended, scope), comparison]
    findings = _by_the_replicates(contest, contest.leader, scope, parts)
    return [*findings, comparison or RecommendedMethodMissing()] if contest.populations else findings


def _by_the_replicates(contest: Contest, leader: str, scope: str, parts: Sequence[PartSummary]) -> list[Finding]:
    if contest.contenders:
        findings: list[Finding] = [Undecided([leader, *contest.contenders], scope, bool(contest.populations))]
        needed = contest.replicates_to_decide()
        return [*findings, ReplicatesToDecide(contest.replicates, needed)] if needed else findings
    ratios = [item.ratio_to_best for part in parts for item in part.excluded.values() if item.ratio_to_best]
    has_unranked_rival = any(not ratio.lower >= 1 / (1 + NEGLIGIBLE_DIFFERENCE) for ratio in ratios)
    if any(leader in part.omitted_domains for part in parts):
        scope += ", but only in the domains that it estimates"
    if len(contest.order) == 1 and (has_unranked_rival or not ratios):
        return [OnlyCandidate(leader, scope)]
    return [Recommendation(leader, scope, has_unranked_rival)]


def limits_of_parts(parts: Sequence[PartSummary]) -> list[Finding]:
    """List the parts that cannot support a ranking, and the estimators that were left out of any part."""

    def where(some: Sequence[PartSummary]) -> str:
        return "" if len(some) == len(parts) else f" in {joined([part_in_words(part, parts) for part in some], 2)}"

    findings: list[Finding] = []
    if same := [part for part in parts if part.contest.has_one_sample]:
        findings.append(NothingVaries(where(same)))
    if near_zero := [part for part in parts if part.has_truth_near_zero]:
        findings.append(TruthNearZero(where(near_zero)))
    if incomplete := [part for part in parts if part.omitted_domains]:
        omissions = [pair for part in incomplete for pair in part.omitted_domains.items()]
        domains = dict.fromkeys(domain for _, omitted in omissions for domain in omitted)
        findings.append(DomainsOmitted(list(dict(omissions)), list(domains), where(incomplete)))
    for cause in Cause:
        exclusions = [
            (part, name, item) for part in parts for name, item in part.excluded.items() if item.cause is cause
        ]
        if exclusions:
            names = dict.fromkeys(name for _, name, _ in exclusions)
            shares = {name: min(item.share for _, other, item in exclusions if other == name) for name in names}
            better = [name for _, name, item in exclusions if item.ratio_to_best and item.ratio_to_best.upper < 1]
            affected = list({id(part): part for part, _, _ in exclusions}.values())
            findings.append(LeftOut(shares, cause, where(affected), list(dict.fromkeys(better))))
    return findings


def part_in_words(part: PartSummary, among: Sequence[PartSummary]) -> str:
    """Name a part by what tells it from the others: its indicator, its scenario, or both."""
    words = []
    if len({other.subject for other in among}) > 1 or not part.scenario:
        words.append(f"the {indicator_in_words(part.subject)}")
    if part.scenario:
        words.append(f"the scenario '{part.scenario}'")
    return " in ".join(words)
