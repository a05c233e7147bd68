"""Every kind of claim that a study's report makes, with a study in which it is false and one in which it is true.

`python -m tests.report.claims` prints the table of docs/validation.md. test_claims.py tests the rates.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from simstudy.report.findings import advice, overall, ranking, recommendation, sample_size
from simstudy.report.measures.overall import Overall
from simstudy.report.measures.sample_size import SizeCurve
from simstudy.report.sections.sample_size import Requirement, stuck_findings
from tests.report.theory import TRUTH, errors, part, performance, rrmse_under_srs

REPLICATES = (30, 1000)
RUNS_IF_FALSE, RUNS_IF_TRUE = 200, 20
DOMAINS = 20
EQUAL = np.full(DOMAINS, 10.0)
SPREAD = np.linspace(6, 14, DOMAINS)


def said(study):
    return [*advice.advice(study), *(["wild"] if len(study.wild_replicates()) else [])]


def two(factor, domains=EQUAL):
    """A's errors are skewed and B's are normal. A's true RRMSE is `factor` times B's."""
    return lambda rng, count: said(
        performance({"B": errors(rng, count, domains, "normal"), "A": errors(rng, count, factor * domains)})
    )


def five_equal(rng, count):
    return said(performance({name: errors(rng, count, EQUAL[:3]) for name in "ABCDE"}))


def nearly_the_same(factor, noise):
    """B's errors are mostly A's, and its true RRMSE is `factor` times as large."""

    def study(rng, count):
        shared = errors(rng, count, EQUAL)
        mixed = np.sqrt(1 - noise**2) * shared + noise * errors(rng, count, EQUAL)
        return said(performance({"A": shared, "B": factor * mixed}))

    return study


def one(rrmse, bias=0.0, shape="skewed"):
    return lambda rng, count: said(performance({"A": errors(rng, count, rrmse, shape) + bias * TRUTH / 100}))


def with_wild_replicate(rng, count):
    values = errors(rng, count, EQUAL)
    values[3, 0] = 300 * values.std()
    return said(performance({"A": values}))


def incomplete(share, factor):
    """B gives this share of its estimates, and its true RRMSE is `factor` times A's."""

    def study(rng, count):
        values = np.where(rng.random((count, DOMAINS)) < share, errors(rng, count, factor * EQUAL), np.nan)
        return said(performance({"A": errors(rng, count, EQUAL, "normal"), "B": values}))

    return study


def repeated(rng, count):
    return said(performance({name: errors(rng, 1, EQUAL).repeat(count, axis=0) for name in "AB"}))


def redrawn(mean):
    """The true values have this mean and a standard deviation of 1."""
    return lambda rng, count: said(
        performance({name: errors(rng, count, EQUAL) for name in "AB"}, truths=rng.normal(mean, 1, (count, DOMAINS)))
    )


def pseudo(factor):
    """A's true RRMSE is `factor` times that of the recommended method."""
    return lambda rng, count: said(
        performance(
            {"robust_ratio": errors(rng, count, EQUAL, "normal"), "A": errors(rng, count, factor * EQUAL)},
            pseudo_populations=10,
        )
    )


def parts(*factors):
    """Scenarios or variables, in each of which A's true RRMSE is its factor times B's."""

    def study(rng, count):
        summaries = [
            part({"B": errors(rng, count, EQUAL, "normal"), "A": errors(rng, count, factor * EQUAL)}, str(number))
            for number, factor in enumerate(factors)
        ]
        return overall.overall_advice(Overall(summaries), "all", "parts")

    return study


def over_sizes(first_sizes, bias, target):
    """Each domain's sample grows from 10 to 30, except that the first has these sizes and this bias (%)."""

    def study(rng, count):
        by_size = {}
        for size, first in zip((10, 30), first_sizes, strict=True):
            sizes = np.array([first, *[size] * (DOMAINS - 1)])
            values = errors(rng, count, rrmse_under_srs(0.5, sizes), size=size)
            values[:, 0] += bias * TRUTH / 100
            by_size[float(sizes.sum())] = part({"A": values}, sample_sizes=sizes)
        return stuck_findings([Requirement("A", target, {}, by_size, SizeCurve.of("A", by_size), True)])

    return study


def has(kind, holds=lambda finding: True):
    return lambda findings: any(isinstance(finding, kind) and holds(finding) for finding in findings)


def recommends(name):
    return has(
        recommendation.Recommendation, lambda finding: finding.estimator == name and not finding.has_unranked_rival
    )


def within(bounds, value):
    return bounds.lower <= value <= bounds.upper


class Claim(NamedTuple):
    words: str
    is_made: Callable
    false_in: list[Callable]
    true_in: Callable
    is_right: Callable | None = None
    """For a claim that gives numbers: it is false if they are wrong, and true if they are right."""


TIE, TIE_IN_MANY, CLEAR, SLIGHTLY_WORSE = two(1), two(1, np.full(200, 10.0)), two(0.5), two(1.03)
UNEQUAL, EQUAL_ALONE = one(SPREAD), one(EQUAL)
TIED_PARTS, SLIGHTLY_WORSE_PARTS, CLEAR_PARTS = parts(1, 1, 1), parts(1.03, 1.03, 1.03), parts(0.5, 0.5, 0.5)
UNBIASED_OVER_SIZES = over_sizes((10, 30), 0, 5)
CLAIMS = [
    Claim("Use this estimator.", recommends("A"), [SLIGHTLY_WORSE], CLEAR),
    Claim(
        "One estimator is worse than the best, or the lead is beyond Monte Carlo error.",
        has(ranking.LowestError, lambda finding: finding.has_worse_rival),
        [TIE, TIE_IN_MANY, five_equal],
        CLEAR,
    ),
    Claim("The replicates cannot decide.", has(recommendation.Undecided), [CLEAR], five_equal),
    Claim(
        "A difference is real, but under 2%.",
        has(ranking.NegligibleDifferences),
        [nearly_the_same(1.021, 0.05), nearly_the_same(1, 0.05)],
        nearly_the_same(1.01, 0.005),
    ),
    Claim("The error differs from the baseline's.", has(advice.DifferenceFromBaseline), [TIE, TIE_IN_MANY], CLEAR),
    Claim(
        "Two estimators give the same numbers.",
        has(ranking.IdenticalEstimators),
        [nearly_the_same(1, 0.05)],
        nearly_the_same(1, 0),
    ),
    Claim(
        "The worst domain's RRMSE lies in this range, and the median is within 20% of this value.",
        has(advice.ExpectedError),
        [UNEQUAL],
        UNEQUAL,
        has(advice.ExpectedError, lambda item: within(item.worst_rrmse, 14) and abs(item.median_rrmse / 10 - 1) < 0.2),
    ),
    Claim(
        "The number of domains within the target lies in this range.",
        has(advice.DomainsWithinTarget),
        [UNEQUAL],
        UNEQUAL,
        has(advice.DomainsWithinTarget, lambda finding: within(finding.count, DOMAINS / 2)),
    ),
    Claim(
        "One domain dominates the mean.",
        has(ranking.DominantDomain),
        [EQUAL_ALONE, one([75, *EQUAL[1:]])],
        one([1000, *EQUAL[1:]], shape="normal"),
    ),
    Claim(
        "The grand total is biased.", has(advice.GrandTotalBias), [one([60, 60]), one(5 * EQUAL)], one(EQUAL, bias=5)
    ),
    Claim("Two replicates make up most of an MSE.", lambda findings: "wild" in findings, [TIE], with_wild_replicate),
    Claim(
        "An estimator gives too few estimates to be ranked.",
        has(recommendation.LeftOut),
        [incomplete(0.97, 1)],
        incomplete(0.7, 1),
    ),
    Claim(
        "An estimator that is not ranked is better where it has an estimate.",
        has(recommendation.LeftOut, lambda finding: finding.better),
        [incomplete(0.7, 1)],
        incomplete(0.7, 0.5),
    ),
    Claim("Every replicate had the same data.", has(recommendation.NothingVaries), [TIE], repeated),
    Claim("True values vary round 0.", has(recommendation.TruthNearZero), [redrawn(2)], redrawn(0)),
    Claim("On pseudo-populations, leave the recommended method.", recommends("A"), [pseudo(1)], pseudo(0.3)),
    Claim("Use this estimator over all scenarios or variables.", recommends("A"), [SLIGHTLY_WORSE_PARTS], CLEAR_PARTS),
    Claim(
        "It is as good as any other in some scenarios or variables.",
        has(overall.PartsWon, lambda finding: finding.estimator == "A" and finding.wins),
        [SLIGHTLY_WORSE_PARTS],
        CLEAR_PARTS,
    ),
    Claim("It is beaten in one scenario or variable.", has(overall.PartsLost), [TIED_PARTS], parts(0.4, 0.4, 2)),
    Claim(
        "A domain misses the target, and gets no more units.",
        has(sample_size.NoMoreUnits),
        [UNBIASED_OVER_SIZES, over_sizes((10, 10), 0, 15.5)],
        over_sizes((10, 10), 0, 5),
    ),
    Claim(
        "A domain misses the target, and its error hardly falls with its sample.",
        has(sample_size.ErrorHardlyFalls),
        [UNBIASED_OVER_SIZES],
        over_sizes((10, 30), 300, 5),
    ),
]


@cache
def _run(study, replicates, seed):
    return study(np.random.default_rng([replicates, seed]), replicates)


def rate_if_false(claim, replicates):
    """The share of the runs that make the claim, in the study where that is largest."""

    def is_falsely_made(findings):
        return claim.is_made(findings) and not (claim.is_right and claim.is_right(findings))

    runs = [map(partial(_run, study, replicates), range(RUNS_IF_FALSE)) for study in claim.false_in]
    return max(np.mean([bool(is_falsely_made(findings)) for findings in study]) for study in runs)


def rate_if_true(claim, replicates):
    return np.mean([bool(claim.is_made(_run(claim.true_in, replicates, seed))) for seed in range(RUNS_IF_TRUE)])


def table_row(claim):
    rates = [rate(claim, replicates) for rate in (rate_if_false, rate_if_true) for replicates in REPLICATES]
    return f"| {claim.words} | {' | '.join(f'{100 * rate:g}%' for rate in np.round(rates, 3))} |"


if __name__ == "__main__":
    for item in CLAIMS:
        print(table_row(item), flush=True)
