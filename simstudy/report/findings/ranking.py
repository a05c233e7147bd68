"""Findings about the ranking of the estimators for one indicator."""

import math
from dataclasses import dataclass

from simstudy.errors import listing
from simstudy.report.measures.contest import NEGLIGIBLE_DIFFERENCE
from simstudy.report.measures.performance import Performance
from simstudy.report.measures.ranking import TIED
from simstudy.report.parts import Finding
from simstudy.report.wording.names import indicator_in_words

_MAX_NAMED = 8


@dataclass(frozen=True)
class NoRanking(Finding):
    indicator: str

    def sentence(self) -> str:
        return f"No estimator has an RRMSE for the {indicator_in_words(self.indicator)}."


@dataclass(frozen=True)
class LowestError(Finding):
    """The estimator with the lowest mean RRMSE, and whether the replicates separate it from the others."""

    is_essential = True
    estimator: str
    indicator: str
    mean_rrmse: float
    tied_with: list[str]
    has_worse_rival: bool
    replicates: int
    is_from_one_sample: bool
    has_one_sample: bool
    has_contenders: bool

    def sentence(self) -> str:
        indicator = indicator_in_words(self.indicator)
        opening = f"{self.estimator} has the lowest mean RRMSE for the {indicator}: {self.mean_rrmse:.2f}%."
        if self.tied_with and self.has_one_sample:
            return opening
        if self.tied_with and not self.has_contenders:
            return (
                f"{opening} It cannot be told from {listing(self.tied_with, _MAX_NAMED)}, but no estimator can be more "
                f"than {NEGLIGIBLE_DIFFERENCE:.0%} better than {self.estimator}."
            )
        if self.tied_with:
            cause = (
                "Given how the pseudo-populations differ"
                if self.is_from_one_sample
                else f"At {self.replicates:,} replicates"
            )
            return f"{opening} {cause}, it cannot be told from {listing(self.tied_with, _MAX_NAMED)}."
        if not self.has_worse_rival:
            return opening
        if self.is_from_one_sample:
            return f"{opening} That is on the pseudo-populations; on the true one, another good estimator may lead."
        return f"{opening} Its lead is beyond Monte Carlo error."


@dataclass(frozen=True)
class NegligibleDifferences(Finding):
    mean_rrmses: dict[str, float]

    def sentence(self) -> str:
        names = listing(f"{name} ({value:.2f})" for name, value in self.mean_rrmses.items())
        return (
            f"The difference from {names} is real, but too small to matter: under {NEGLIGIBLE_DIFFERENCE:.0%} of the "
            "best one's error. Choose among these on other grounds, such as bias or simplicity."
        )


@dataclass(frozen=True)
class DominantDomain(Finding):
    """One domain makes up much of an estimator's mean RRMSE."""

    estimator: str
    domain: str
    units: float
    rrmse: float
    mean_rrmse: float
    mean_without: float
    others: dict[str, str]
    """The other estimators whose mean one domain dominates, each with that domain."""

    def sentence(self) -> str:
        size = "" if math.isnan(self.units) else f", with {self.units:,.0f} units,"
        text = (
            f"One domain dominates the mean of {self.estimator}: {self.domain}{size} is at "
            f"{self.rrmse:,.0f}%. Without it the mean is {self.mean_without:.2f}%, not {self.mean_rrmse:.2f}%."
        )
        if self.others:
            others = listing(f"{name} (domain {domain})" for name, domain in self.others.items())
            text += f" A single domain also dominates the mean of {others}."
        return text


@dataclass(frozen=True)
class IdenticalEstimators(Finding):
    originals: dict[str, str]
    """For each estimator that repeats the numbers of an earlier one, that earlier estimator."""

    def sentence(self) -> str:
        pairs = (f"{name} repeats {original}" for name, original in self.originals.items())
        return f"The same numbers stand twice: {listing(pairs, _MAX_NAMED)}."


@dataclass(frozen=True)
class RankedOnShared(Finding):
    is_essential = True
    incomplete: list[str]
    share: float

    def sentence(self) -> str:
        verb = "lacks" if len(self.incomplete) == 1 else "lack"
        return (
            f"Because {listing(self.incomplete)} {verb} some estimates, all are ranked on the "
            f"{min(self.share, 0.999):.1%} of domains and replicates that they share."
        )


def lowest_error(performance: Performance) -> Finding:
    """Find the estimator that leads the ranking."""
    ranking, comparison = performance.ranking.set_index("estimator"), performance.comparison
    if comparison.best is None:
        return NoRanking(performance.indicator)
    tied = [name for name in ranking.index[ranking["verdict"] == TIED] if name not in comparison.twins]
    return LowestError(
        comparison.best,
        performance.indicator,
        ranking["mean_rrmse"][comparison.best],
        tied,
        bool((ranking["verdict"] == "worse").any()),
        performance.study.replicates,
        performance.study.about.is_from_one_sample,
        comparison.has_one_sample,
        bool(comparison.contest.contenders),
    )


def ranking_cautions(performance: Performance) -> list[Finding]:
    """List what a reader should know before relying on the order of the ranking."""
    comparison = performance.comparison
    ranking = performance.ranking.set_index("estimator")
    findings: list[Finding] = []
    if comparison.slight_gaps:
        findings.append(NegligibleDifferences({name: ranking["mean_rrmse"][name] for name in comparison.slight_gaps}))
    findings += _dominant_domain(performance)
    if comparison.twins:
        findings.append(IdenticalEstimators(comparison.twins))
    is_explained = (comparison.shared == comparison.shared.any(axis=0)).all() and comparison.omitted_domains
    if comparison.ranked and comparison.shared_share < 1 and not is_explained:
        incomplete = [name for name in comparison.ranked if comparison.shares[name] < 1]
        findings.append(RankedOnShared(incomplete or comparison.ranked, comparison.shared_share))
    return findings


def _dominant_domain(performance: Performance) -> list[Finding]:
    domains = performance.study.domains
    means = performance.ranking.set_index("estimator")["mean_rrmse"]
    dominated = {name: found for name in means.index if (found := performance.comparison.dominant_domain(name))}
    if not dominated:
        return []
    (name, (place, rrmse, without)), *others = dominated.items()
    other_domains = {other: domains["domain"][found[0]] for other, found in others}
    label, units = domains["domain"][place], domains["population_size"][place]
    return [DominantDomain(name, label, units, rrmse, means[name], without, other_domains)]
