"""The recommendation for one indicator: which estimator to use, and how accurate it will be."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from simstudy.errors import listing
from simstudy.report.findings.ranking import lowest_error, ranking_cautions
from simstudy.report.measures.performance import Performance
from simstudy.report.measures.ranking import critical_value
from simstudy.report.parts import Finding
from simstudy.report.wording.names import indicator_in_words
from simstudy.report.wording.study_kinds import StudyKind, kind_of
from simstudy.store.reader import StoredStudy

FEW_REPLICATES = 50
GAIN_TO_SWITCH = 0.25
"""On pseudo-populations, an estimator must have this much less error than the recommended one to replace it.

Taking the apparent winner does worse than keeping a good default; see docs/validation.md.
"""
_DEFAULT_TARGET = 10.0
_NOTABLE_BIAS = 1.0
"""The advice mentions a bias of the grand total from this size (%), if it is beyond Monte Carlo error."""


@dataclass(frozen=True)
class Recommendation(Finding):
    estimator: str
    indicator: str

    def sentence(self) -> str:
        return f"Use {self.estimator} for the {indicator_in_words(self.indicator)}."


@dataclass(frozen=True)
class ExpectedError(Finding):
    median_rrmse: float
    worst_domain: str
    worst_rrmse: float

    def sentence(self) -> str:
        return (
            f"In a typical domain its estimate will be off by about {_percent(self.median_rrmse)}. In its worst "
            f"domain, {self.worst_domain}, it will be off by about {_percent(self.worst_rrmse)}."
        )


@dataclass(frozen=True)
class DomainsWithinTarget(Finding):
    target: float
    domains: int
    count: int
    baseline: str | None
    """None if the recommended estimator is the baseline."""
    baseline_count: int

    def sentence(self) -> str:
        count = self._words(self.count)
        text = f"Its error (RRMSE) is {self.target:g}% or less in {count} of the {self.domains:,} domains"
        if self.baseline is None:
            return f"{text}."
        if self.baseline_count == self.count:
            return f"{text}, as with {self.baseline}."
        return f"{text}, and that of {self.baseline} in {self._words(self.baseline_count)}."

    def _words(self, count: int) -> str:
        return "all" if count == self.domains else f"{count:,}" if count else "none"


@dataclass(frozen=True)
class GainOverBaseline(Finding):
    mean_rrmse: float
    baseline: str
    baseline_rrmse: float

    def sentence(self) -> str:
        change = 1 - self.mean_rrmse / self.baseline_rrmse
        return (
            f"Its average error is {_percent(self.mean_rrmse)}, against {_percent(self.baseline_rrmse)} for "
            f"{self.baseline}: {abs(change):.0%} {'less' if change >= 0 else 'more'}."
        )


@dataclass(frozen=True)
class GrandTotalBias(Finding):
    bias: float

    def sentence(self) -> str:
        side = "low" if self.bias < 0 else "high"
        return f"The price is that the sum of its domains is on average {_percent(abs(self.bias))} too {side}."


@dataclass(frozen=True)
class LimitOfStudyKind(Finding):
    kind: StudyKind

    def sentence(self) -> str:
        return self.kind.caveat


@dataclass(frozen=True)
class FewReplicates(Finding):
    replicates: int

    def sentence(self) -> str:
        return f"This advice is provisional: it rests on only {self.replicates:,} samples."


@dataclass(frozen=True)
class TruthNearZero(Finding):
    def sentence(self) -> str:
        return "But some true values vary round 0, so relative measures and the ranking mean little. Go by the MSE."


@dataclass(frozen=True)
class RecommendedMethodMissing(Finding):
    methods: list[str]

    def sentence(self) -> str:
        methods = listing(f"`{method}`" for method in self.methods)
        remedy = f" Add the recommended {methods}, and see if it is clearly beaten." if methods else ""
        return f"Do not take that winner on trust.{remedy}"


@dataclass(frozen=True)
class AgainstRecommended(Finding):
    """On pseudo-populations, the comparison of the leading estimator with the one that simstudy recommends."""

    recommended: str
    best: str
    gain: float
    """The fraction of the recommended estimator's error that the best one saves."""
    is_beaten: bool

    def sentence(self) -> str:
        if self.is_beaten:
            return (
                f"Advice: use {self.best}. Its error is {self.gain:.0%} below that of the recommended "
                f"{self.recommended}, and reliably so."
            )
        text = f"Advice: keep to the recommended {self.recommended}."
        if self.gain:
            text += (
                f" The lead of {self.best}, {self.gain:.0%}, is no reason to leave it: it takes {GAIN_TO_SWITCH:.0%}, "
                "in nearly every pseudo-population."
            )
        return text


def advised_estimator(performance: Performance) -> str | None:
    """Return the estimator to recommend, or None if the study supports no recommendation."""
    if has_truth_near_zero(performance):
        return None
    if (contest := _against_recommended(performance)) and not contest.is_beaten:
        return contest.recommended
    return performance.comparison.best


def advice(performance: Performance) -> list[Finding]:
    """Return the recommendation with its supporting findings, or nothing if there is no recommendation."""
    study, comparison = performance.study, performance.comparison
    if (name := advised_estimator(performance)) is None:
        return []
    baseline = study.about.baseline
    rrmse = comparison.domain_rrmse(name)
    worst = int(np.nanargmax(rrmse))
    findings: list[Finding] = [
        Recommendation(name, performance.indicator),
        ExpectedError(float(np.nanmedian(rrmse)), study.domains["domain"][worst], rrmse[worst]),
    ]
    for target in study.about.report.target_rrmse or [_DEFAULT_TARGET]:
        count, baseline_count = (int((comparison.domain_rrmse(item) <= target).sum()) for item in (name, baseline))
        findings.append(
            DomainsWithinTarget(target, len(rrmse), count, None if name == baseline else baseline, baseline_count)
        )
    means = performance.ranking.set_index("estimator")["mean_rrmse"]
    if name != baseline and means[baseline] > 0 and baseline in comparison.ranked:
        findings.append(GainOverBaseline(means[name], baseline, means[baseline]))
    bias = performance.grand_total_bias(name)
    if bias and abs(bias.value[0]) >= max(_NOTABLE_BIAS, critical_value(1, study.replicates) * bias.mcse[0]):
        findings.append(GrandTotalBias(bias.value[0]))
    return findings + caveats(study)


def caveats(study: StoredStudy) -> list[Finding]:
    """List the limits of any advice from this study."""
    kind = kind_of(study.about)
    findings: list[Finding] = [LimitOfStudyKind(kind)] if kind.caveat else []
    if study.replicates < FEW_REPLICATES or study.is_partial:
        findings.append(FewReplicates(study.replicates))
    return findings


def verdicts(performance: Performance) -> list[Finding]:
    """Return the leader of the ranking, followed by everything that qualifies its lead."""
    about = performance.study.about
    findings = [lowest_error(performance)]
    if has_truth_near_zero(performance):
        findings.append(TruthNearZero())
    if about.is_from_one_sample and performance.comparison.best:
        findings.append(_against_recommended(performance) or RecommendedMethodMissing(about.recommended))
    return findings + ranking_cautions(performance)


def has_truth_near_zero(performance: Performance) -> bool:
    """Whether some domain's true value changes sign between replicates, and varies by more than its mean."""
    if not performance.study.about.redraw:
        return False
    truths = pd.DataFrame(performance.study.truth_by_replicate(performance.indicator))
    return bool(((truths.mean().abs() < truths.std()) & (truths < 0).any()).any())


def _against_recommended(performance: Performance) -> AgainstRecommended | None:
    """Compare the leader with the best ranked of the recommended methods, in a study on pseudo-populations."""
    about, comparison = performance.study.about, performance.comparison
    if not (about.is_from_one_sample and comparison.best):
        return None
    candidates = {item.name for item in about.estimators if item.method in about.recommended} & {*comparison.ranked}
    ranking = performance.ranking.set_index("estimator")
    if (name := next((name for name in ranking.index if name in candidates), None)) is None:
        return None
    difference = ranking["gap_to_best"][name]
    gain = float(difference / ranking["mean_rrmse"][name]) if difference else 0.0
    return AgainstRecommended(
        name, comparison.best, gain, ranking["verdict"][name] == "worse" and gain >= GAIN_TO_SWITCH
    )


def _percent(value: float) -> str:
    return f"{value:,.0f}%" if value >= 10 else f"{value:.1f}%"
