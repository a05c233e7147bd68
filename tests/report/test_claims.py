"""A conclusion is an inference from the replicates, so each kind is tested where theory gives the answer."""

import inspect

import numpy as np
import pytest
from scipy.stats import binom

from simstudy.report.findings import recommendation
from simstudy.report.findings.weights import bias_of_weight_sums
from simstudy.report.measures.sample_size import SizeCurve
from simstudy.report.parts import Finding
from tests.helpers import ROOT, page
from tests.report import claims
from tests.report.theory import TRUTH, UNITS, errors, part, performance, rrmse_under_srs

DOMAINS = 60
POPULATIONS = {
    "alike": np.full(DOMAINS, 0.3),
    "one is worse": np.array([0.4, *[0.25] * (DOMAINS - 1)]),
    "two kinds": np.repeat([0.3, 0.15], DOMAINS // 2),
    "all differ": np.linspace(0.15, 0.33, DOMAINS),
}


@pytest.mark.slow
@pytest.mark.parametrize("claim", claims.CLAIMS, ids=lambda claim: claim.words)
def test_a_claim_is_rare_where_it_is_false_and_made_where_it_is_true(claim):
    for replicates in claims.REPLICATES:
        assert claims.rate_if_false(claim, replicates) <= 0.05
        assert claims.rate_if_true(claim, replicates) >= 0.95
    assert claims.table_row(claim) in page("validation")


def test_every_finding_of_a_study_is_a_tested_claim_or_a_plain_fact():
    import simstudy.results  # noqa: F401 - defines them all

    def kinds(base):
        return {kind for child in base.__subclasses__() for kind in {child} | kinds(child)}

    facts = {"Failures", "FewReplicates", "KindOfStudy", "LimitOfStudyKind", "NoFailures", "NoRanking", "Notice"}
    facts |= {"NoRecommendation", "NoWildReplicates", "OneEstimatorAddsUp", "OnlyCandidate", "Oracles", "PartialRun"}
    facts |= {"RankedOnShared", "RecommendedMethodMissing", "SeedSetByEstimator", "SlowestEstimator"}
    facts |= {"DomainsOmitted", "IntervalsMissing", "SyntheticPopulation", "ZerosNotStored", "EstimatorsDiffer"}
    tested_here = {"ReplicatesToDecide", "SizeNeeded", "AgainstRecommended", "BiasedWeights"}
    source = (ROOT / "tests" / "report" / "claims.py").read_text()
    names = {kind.__name__ for kind in kinds(Finding) if inspect.getmodule(kind).__name__.startswith("simstudy.report")}
    assert {name for name in names - facts - tested_here if f".{name}" not in source} == set()


@pytest.mark.slow
def test_the_advised_number_of_replicates_usually_decides():
    rng = np.random.default_rng(1)

    def findings(count):
        return claims.two(0.9, claims.EQUAL[:5])(rng, count)

    advised = [
        item.needed for _ in range(60) for item in findings(60) if isinstance(item, recommendation.ReplicatesToDecide)
    ]
    assert len(advised) > 40
    decided = [not claims.has(recommendation.Undecided)(findings(min(count, 5000))) for count in advised]
    assert np.mean(decided) > 0.6


@pytest.mark.slow
@pytest.mark.parametrize("replicates", [30, 1000])
def test_weights_are_called_biased_only_when_they_are(replicates):
    rng = np.random.default_rng(replicates)
    sizes = rng.lognormal(0, 1.2, 1000)
    probabilities = np.minimum(1, 100 * sizes / sizes.sum())
    runs = [(rng.random((replicates, 1000)) < probabilities) @ (1 / probabilities) for _ in range(200)]
    assert np.mean([bool(bias_of_weight_sums(sums, 1000)) for sums in runs]) <= 0.05
    assert np.mean([bool(bias_of_weight_sums(1.5 * sums, 1000)) for sums in runs]) >= 0.95


def curve(rng, cv, replicates, sizes, bias=0.0):
    by_size = {
        float(DOMAINS * size): part(
            {"A": errors(rng, replicates, rrmse_under_srs(cv, size), "normal", size) + bias * TRUTH / 100},
            sample_sizes=size,
        )
        for size in sizes
    }
    return SizeCurve.of("A", by_size)


def size_by_theory(cv, target):
    return DOMAINS / ((target / 100 / cv) ** 2 + 1 / UNITS)


@pytest.mark.slow
@pytest.mark.parametrize("name", POPULATIONS)
@pytest.mark.parametrize("replicates", [30, 100, 1000])
def test_the_required_size_agrees_with_theory_and_its_interval_covers(name, replicates):
    cv, rng, runs = POPULATIONS[name], np.random.default_rng(replicates), 60
    curves = [curve(rng, cv, replicates, (3, 6, 10, 17, 30)) for _ in range(runs)]
    for method, expected in ((SizeCurve.for_mean, cv.mean()), (SizeCurve.for_every_domain, cv.max())):
        theory = size_by_theory(expected, 10)
        sizes, _, lower, upper, _ = map(np.array, zip(*(method(item, 10) for item in curves), strict=True))
        assert np.median(sizes) == pytest.approx(theory, rel=0.1)
        # With few replicates, the RRMSE of one worst domain is itself uncertain by more than 10%.
        if replicates == 1000 or method is SizeCurve.for_mean or name in ("alike", "two kinds"):
            assert np.mean(abs(sizes / theory - 1) < 0.1) >= (0.95 if replicates > 30 else 0.8)
        assert np.sum((lower > theory) | (upper < theory)) <= binom.ppf(0.99, runs, 0.05)


@pytest.mark.parametrize(("bias", "sizes"), [(0, (3, 6)), (6, (3, 10))])
def test_a_size_beyond_the_simulated_ones_is_marked_and_allows_for_bias(bias, sizes):
    found = curve(np.random.default_rng(0), POPULATIONS["alike"], 1000, sizes, bias).for_mean(10)
    assert found.how == "extrapolated"
    assert found.size == pytest.approx(size_by_theory(0.3, np.sqrt(100 - bias**2)), rel=0.05)
    assert found.lower < found.size < found.upper


def test_a_target_below_the_bias_is_not_reached():
    found = curve(np.random.default_rng(0), POPULATIONS["alike"], 300, (10, 30), bias=11).for_every_domain(10)
    assert (found.how, found.lower) == ("not within 1,800", 1800)


def test_a_missing_estimate_never_counts_as_zero_in_the_grand_total():
    rng = np.random.default_rng(0)
    complete = errors(rng, 400, claims.EQUAL) + 0.03 * TRUTH
    rarely, often = (np.where(rng.random(complete.shape) < share, np.nan, complete) for share in (0.002, 0.3))
    study = performance({"complete": complete, "rarely": rarely, "often": often})
    biases = study.overall().set_index("estimator")["relative_bias"]
    assert biases.tolist() == pytest.approx([3, 3, np.nan], abs=0.3, nan_ok=True)
    assert study.ranking.set_index("estimator")["grand_total_bias"][biases.index].equals(biases)


def without_first_domain(values):
    return np.column_stack([np.full(len(values), np.nan), values[:, 1:]])


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_domain_that_one_estimator_omits_is_named_and_still_counts_for_the_others(factor):
    rng = np.random.default_rng(0)
    rrmse = np.array([80, *claims.EQUAL[1:]])
    study = {"A": errors(rng, 400, rrmse), "B": without_first_domain(errors(rng, 400, factor * rrmse))}
    found = {type(item).__name__: item for item in claims.said(performance(study))}
    assert (found["DomainsOmitted"].estimators, found["DomainsOmitted"].domains) == (["B"], ["d0"])
    assert ("only in the domains that it estimates" in found["Recommendation"].sentence()) == (factor < 1)
    assert (found["ExpectedError"].worst_domain == "d0") == (factor > 1)
    assert SizeCurve.of("B", {200.0: part(study)}) is None


def test_estimators_that_always_fail_are_not_said_to_have_had_the_same_data():
    assert not claims.has(recommendation.NothingVaries)(claims.said(performance({"A": np.full((40, 3), np.nan)})))
