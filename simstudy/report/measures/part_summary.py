"""What the conclusions across scenarios and variables need from one indicator, without its replicates' errors."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.report.measures import metrics
from simstudy.report.measures.bounds import Bounds
from simstudy.report.measures.contest import Contest
from simstudy.report.measures.metrics import Measure
from simstudy.report.measures.performance import Performance

_REPLICATE_GROUPS = 100
"""The influences by domain are summed into this many groups of replicates, so that many scenarios fit in memory."""


class Cause(Enum):
    """Why an estimator has no estimate in some domains or replicates."""

    FAILED = auto()
    NO_DENOMINATOR = auto()
    NO_SAMPLE = auto()
    NOT_RETURNED = auto()


class Exclusion(NamedTuple):
    """An estimator that gives too few estimates to be ranked."""

    share: float
    """Its number of estimates, as a share of that of the most complete estimator."""
    cause: Cause
    ratio_to_best: Bounds | None
    """The comparison with the best estimator where both have estimates, if there are any such."""


@dataclass(frozen=True)
class PartSummary:
    """One indicator of one variable in one breakdown and one scenario."""

    subject: str
    indicator: str
    labels: dict[str, str]
    """Its variable and its breakdown, if the study has several."""
    contest: Contest
    excluded: dict[str, Exclusion]
    has_truth_near_zero: bool
    domains: pd.DataFrame
    """The rows of the study's `domains` whose true value is not 0."""
    relative_mse: dict[str, Measure]
    """The squared RRMSE in those domains of each ranked estimator that omits none. It is filled only on request."""
    recommended: frozenset[str]
    """The estimators whose method is one that a study on pseudo-populations keeps unless it is clearly beaten."""
    omitted_domains: dict[str, list[str]]
    """For each ranked estimator that has any, the domains that it never estimates although another does."""
    scenario: str = ""

    @property
    def supports_ranking(self) -> bool:
        """Whether its order of the estimators can count towards a recommendation."""
        return bool(self.contest.leader) and not (self.has_truth_near_zero or self.contest.has_one_sample)

    def without(self, names: Collection[str]) -> "PartSummary":
        """Return the summary with these estimators taken out of its contest."""
        scores = {name: score for name, score in self.contest.scores.items() if name not in names}
        return replace(self, contest=replace(self.contest, scores=scores))


def summarise_part(performance: Performance, with_domains: bool = False) -> PartSummary:
    study, ranking = performance.study, performance.comparison
    has_truth = np.nan_to_num(performance.truth) != 0
    relative_mse = {}
    complete = [name for name in ranking.ranked if name not in ranking.omitted_domains]
    for name in complete if with_domains else ():
        with np.errstate(over="ignore", invalid="ignore"):
            relative = (performance.errors[name] * metrics.percent_factors(performance.truth))[:, has_truth]
            relative_mse[name] = metrics.average(relative**2).by_population(study.population_count or _REPLICATE_GROUPS)
    return PartSummary(
        performance.subject,
        performance.indicator,
        study.labels,
        ranking.contest,
        exclusions(performance),
        performance.has_truth_near_zero,
        study.domains[has_truth],
        relative_mse,
        frozenset(item.name for item in study.about.estimators if item.method in study.about.recommended),
        {name: study.domains["domain"][mask].tolist() for name, mask in ranking.omitted_domains.items()},
    )


def exclusions(performance: Performance) -> dict[str, Exclusion]:
    """Return the estimators that are not ranked, each with the reason. Oracles are never recommended, so none is."""
    ranking = performance.comparison
    names = [name for name in ranking.errors if name not in ranking.ranked and name not in ranking.oracles]
    if not (names and ranking.best):
        return {}
    events = performance.study.dataset("events", ["estimator", "level", "kind"], as_categories=True)
    excluded = {}
    for name in names:
        share = ranking.shares[name]
        cause = _cause(performance, name, events[events["estimator"] == name])
        excluded[name] = Exclusion(share, cause, ranking.ratio(name, ranking.best) if share else None)
    return excluded


def _cause(performance: Performance, name: str, events: pd.DataFrame) -> Cause:
    """Find the main cause of an estimator's missing estimates, from their pattern and from its events."""
    is_missing = np.isnan(performance.errors[name][:, np.nan_to_num(performance.truth) != 0])
    is_mostly_whole_replicates = is_missing.all(axis=1).mean() > is_missing.mean() / 2
    if (events["kind"] == "estimate_failed").any() and is_mostly_whole_replicates:
        return Cause.FAILED
    # An estimator gets this event whenever it lacks an estimate for a domain that has sampled units.
    if (events["kind"] == "no_estimate").any():
        return Cause.NOT_RETURNED
    return Cause.NO_DENOMINATOR if performance.indicator == "ratio" else Cause.NO_SAMPLE
