"""Every pair of features either runs and keeps the invariants, or is refused with its reason."""

import itertools
import random

import pandas as pd
import pytest

import simstudy
from tests.feature_pairs import ALTERNATIVES, FEATURES, IN_R, study_with, write_inputs
from tests.helpers import in_order, require_r, run

DRAWING = ["pps", "clusters", "nonresponse", "take_all", "unsampled anew", "unsampled", "fixed", "precision", "poisson"]
REDRAWN = ["redraw", "redraw in R", "redrawn predictors"]
REFUSALS = [
    (["variables"], ["contaminate", "pseudo_population"], "one response"),
    (["contaminate"], [*REDRAWN, "pseudo_population"], "population.contaminate: .*response"),
    (REDRAWN, ["pseudo_population"], "cannot be combined with `population.redraw`"),
    (["pseudo_population"], ["fixed", "stored samples"], "new samples"),
    (["population weights"], ["plugin", "sweep", "sample_only"], "cannot use `population.weights`"),
    (["poverty"], ["analytic"], "median has no analytic MSE"),
    (
        ["poverty"],
        ["plugin", "r", "variants", "benchmark", "sweep", "sample_only"],
        "cannot give .*median|no column .*head_count",
    ),
    (["stored samples"], DRAWING, "`samples` .*already"),
    (
        ["precision"],
        ["pps", "clusters", "nonresponse", "unsampled anew", "unsampled", "poisson"],
        "`allocation: precision`",
    ),
    (
        ["own design", "own design in R"],
        [name for name in DRAWING if name not in ("nonresponse", "fixed")],
        "draws the",
    ),
    (["pseudo_population"], ["sample_only"], "no values of these columns"),
    (["clusters"], ["parametric_bootstrap", "neighbour_bootstrap"], "does not fit `design.clusters`"),
    (["nonresponse"], ["analytic", "population_bootstrap"], "assumes full response"),
    (["breakdowns"], ["r", "variants"], "cells of the breakdown 'size'"),
]
"""Two groups of features, and the reason why none of the first can be combined with any of the second."""
REASONS = {frozenset(pair): reason for first, second, reason in REFUSALS for pair in itertools.product(first, second)}
PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if not any(map(set(pair).issubset, ALTERNATIVES))]
QUICK = random.Random(1).sample(PAIRS, 2)


def assert_margins_add_up(estimates):
    totals = estimates[estimates["indicator"] == "total"]
    keys = [key for key in ("scenario", "replicate", "estimator", "variable") if key in totals]
    sums = totals.groupby([*keys, "breakdown"])["estimate"].sum().unstack()
    assert sums.notna().all(axis=None)
    for breakdown in sums:
        assert sums[breakdown].to_numpy() == pytest.approx(sums["domain"].to_numpy(), rel=1e-9)


def ordered(estimates):
    keys = [key for key in ("scenario", "variable", "breakdown") if key in estimates]
    return in_order(estimates).sort_values(keys, kind="stable", ignore_index=True)


@pytest.mark.parametrize(
    "pair",
    [pytest.param(pair, id=" and ".join(pair), marks=() if pair in QUICK else pytest.mark.slow) for pair in PAIRS],
)
def test_two_features_work_together_or_are_refused(pair):
    if IN_R.intersection(pair):
        require_r()
    study, settings = study_with(write_inputs(), *pair)
    if reason := REASONS.get(frozenset(pair)):
        with pytest.raises(simstudy.InputError, match=reason):
            run(study, replicates=3, settings=settings)
        return
    results = run(study, replicates=3, settings=settings)
    estimates = ordered(results.estimates)
    assert estimates.groupby("estimator")["estimate"].count().min() > 0
    for single in getattr(results, "scenarios", {"": results}).values():
        assert single.events.query("level == 'failure'")["message"].tolist() == []
        assert "ranking" in " ".join(single.tables)
    if "breakdown" in estimates:
        assert_margins_add_up(estimates)

    run(study, "resumed", replicates=1, settings=settings)
    resumed = run(study, "resumed", replicates=3, settings=settings, jobs=2)
    pd.testing.assert_frame_equal(ordered(resumed.estimates), estimates, check_exact=True)


ONLY_FOR_STUDIES = {
    "redrawn predictors": "population.redrawn_predictors: .*simulation",
    "contaminate": "population.contaminate: .*response",
}


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_works_in_estimate_or_is_refused(feature):
    if feature in IN_R:
        require_r()
    study, settings = study_with(write_inputs(), feature)
    settings["sample"] = FEATURES["pseudo_population"]["sample"]
    if reason := ONLY_FOR_STUDIES.get(feature):
        with pytest.raises(simstudy.InputError, match=reason):
            simstudy.estimate(study, jobs=1, settings=settings)
        return
    alone, shared = (simstudy.estimate(study, jobs=jobs, settings=settings) for jobs in (1, 2))
    assert alone.events.query("level == 'failure'")["message"].tolist() == []
    pd.testing.assert_frame_equal(shared.estimates, alone.estimates, check_exact=True)
    if "breakdown" in alone.estimates:
        assert_margins_add_up(alone.estimates)
