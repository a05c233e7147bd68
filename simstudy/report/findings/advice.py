"""The recommendation for one indicator: which estimator to use, and how accurate it will be."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simstudy.report.findings.ranking import lowest_error, ranking_cautions
from simstudy.report.findings.recommendation import (
    FEW_REPLICATES,
    FewReplicates,
    described_estimator,
    limits_of_parts,
    recommendation,
)
from simstudy.report.measures.bounds import Bounds, critical_value, domain_bounds
from simstudy.report.measures.metrics import Measure
from simstudy.report.measures.part_summary import PartSummary, summarise_part
from simstudy.report.measures.performance import Performance
from simstudy.report.parts import Finding
from simstudy.report.wording.names import indicator_in_words, percent
from simstudy.report.wording.study_kinds import StudyKind, kind_of
from simstudy.store.records import Manifest

_DEFAULT_TARGET = 10.0
_BIAS_LEVEL = 0.001
"""The level of the test of the grand total's bias. It is strict because rare large units make a mean's test lax."""
_NOTABLE_BIAS = 1.0
"""The advice mentions a bias of the grand total from this size (%), if it is beyond Monte Carlo error."""


@dataclass(frozen=True)
class ExpectedError(Finding):
    estimator: str
    median_rrmse: float
    worst_domain: str
    """The domain with the largest observed RRMSE, which need not be the one with the largest true RRMSE."""
    worst_rrmse: Bounds

    def sentence(self) -> str:
        worst = self.worst_rrmse
        return (
            f"The RRMSE of {self.estimator} is about {percent(self.median_rrmse)} in a typical domain, and between "
            f"{percent(worst.lower)} and {percent(worst.upper)} in its worst. The largest value observed is "
            f"{percent(worst.value)}, in domain {self.worst_domain}."
        )


@dataclass(frozen=True)
class DomainsWithinTarget(Finding):
    target: float
    domains: int
    count: Bounds
    baseline: str | None
    """None if the estimator that is described is the baseline."""
    baseline_count: Bounds
    has_zero_truths: bool
    """Whether further domains have a true value of 0, and therefore no RRMSE."""

    def sentence(self) -> str:
        domains = f"{self.domains:,} domains" + (" whose true value is not 0" if self.has_zero_truths else "")
        text = f"Of the {domains}, it has an RRMSE of {self.target:g}% or less in {self._words(self.count)}"
        if self.baseline is not None:
            text += f", and {self.baseline} in {self._words(self.baseline_count)}"
        is_open = any(count.lower < count.upper for count in (self.count, self.baseline_count))
        return f"{text}. The ranges allow for Monte Carlo error." if is_open else f"{text}."

    def _words(self, count: Bounds) -> str:
        if count.lower < count.upper:
            return f"{count.value:,.0f} ({count.lower:,.0f} to {count.upper:,.0f})"
        return "all" if count.value == self.domains else f"{count.value:,.0f}" if count.value else "none"


@dataclass(frozen=True)
class DifferenceFromBaseline(Finding):
    """The replicates show that the estimator's mean RRMSE differs from the baseline's."""

    mean_rrmse: float
    baseline: str
    baseline_rrmse: float

    def sentence(self) -> str:
        change = 1 - self.mean_rrmse / self.baseline_rrmse
        return (
            f"Its mean RRMSE is {percent(self.mean_rrmse)}, against {percent(self.baseline_rrmse)} for "
            f"{self.baseline}: about {percent(100 * abs(change))} {'less' if change >= 0 else 'more'}."
        )


@dataclass(frozen=True)
class GrandTotalBias(Finding):
    bias: float

    def sentence(self) -> str:
        side = "low" if self.bias < 0 else "high"
        return f"It is biased: the sum of its domains is on average about {percent(abs(self.bias))} too {side}."


@dataclass(frozen=True)
class LimitOfStudyKind(Finding):
    is_essential = True
    kind: StudyKind

    def sentence(self) -> str:
        return self.kind.caveat


def advice(performance: Performance) -> list[Finding]:
    """Return the recommendation for one indicator, followed by the findings that support or qualify it."""
    study = performance.study
    part = summarise_part(performance)
    scope = f"the {indicator_in_words(performance.subject)}"
    findings = recommendation(part.contest if part.supports_ranking else None, scope, [part])
    described = described_estimator(part.contest, [part]) if part.supports_ranking else None
    if not part.has_truth_near_zero:
        findings.insert(1, lowest_error(performance))
    findings += limits_of_parts([part])
    if described:
        findings += accuracy(performance, described)
    if not part.has_truth_near_zero:
        findings += ranking_cautions(performance)
    return findings + caveats(study.about, [part])


def accuracy(performance: Performance, name: str) -> list[Finding]:
    """Describe the errors of one estimator: by domain, against the baseline, and in the grand total."""
    study, comparison = performance.study, performance.comparison
    baseline = study.about.baseline
    rrmse = comparison.own_rrmse(name)
    known = ~np.isnan(rrmse.value)
    replicates = min(study.replicates, study.population_count or study.replicates)
    simultaneous = critical_value(int(known.sum()), replicates)
    lower, upper = domain_bounds(rrmse, simultaneous)
    findings: list[Finding] = []
    if known.sum() > 1 and np.isfinite(upper[known]).all():
        worst = int(np.nanargmax(rrmse.value))
        # Only the bound of the truly worst domain has to hold for the largest upper bound to be right.
        highest = np.nanmax(domain_bounds(rrmse, critical_value(1, replicates))[1])
        bounds = Bounds(rrmse.value[worst], np.nanmax(lower), highest)
        findings.append(ExpectedError(name, float(np.nanmedian(rrmse.value)), study.domains["domain"][worst], bounds))
        is_compared = name != baseline and baseline in comparison.ranked
        of_baseline = comparison.own_rrmse(baseline) if is_compared else rrmse
        has_truth = np.nan_to_num(performance.truth) != 0
        for target in study.about.report.target_rrmse or [_DEFAULT_TARGET]:
            counts = [_count_within(item, target, simultaneous) for item in (rrmse, of_baseline)]
            compared = baseline if is_compared else None
            findings.append(
                DomainsWithinTarget(target, int(has_truth.sum()), counts[0], compared, counts[1], not has_truth.all())
            )
    means = performance.ranking.set_index("estimator")["mean_rrmse"]
    if means[baseline] > 0 and baseline in comparison.ranked:
        ratio = comparison.ratio(name, baseline)
        if ratio.upper < 1 or ratio.lower > 1:
            findings.append(DifferenceFromBaseline(means[name], baseline, means[baseline]))
    bias = performance.grand_total_bias(name)
    if bias and abs(bias.value[0]) >= np.maximum(
        _NOTABLE_BIAS, critical_value(1, replicates, _BIAS_LEVEL) * bias.mcse[0]
    ):
        findings.append(GrandTotalBias(bias.value[0]))
    return findings


def _count_within(rrmse: Measure, target: float, critical: float) -> Bounds:
    """Count the domains whose RRMSE is at most the target: as observed, for certain, and possibly."""
    lower, upper = domain_bounds(rrmse, critical)
    return Bounds(*(int((values <= target).sum()) for values in (rrmse.value, upper, lower)))


def caveats(about: Manifest, parts: Sequence[PartSummary]) -> list[Finding]:
    """List the limits of any advice from this kind of study, and from this number of replicates."""
    kind = kind_of(about)
    findings: list[Finding] = [LimitOfStudyKind(kind)] if kind.caveat else []
    counts = [part.contest.replicates for part in parts if not part.contest.has_one_sample]
    return [*findings, FewReplicates(min(counts))] if counts and min(counts) < FEW_REPLICATES else findings
