"""A study scores and ranks fairly."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import simstudy
from simstudy import ConfigError
from tests.helpers import EBLUP, HT, config, prepared, run

UNSTRATIFIED = {"strata": [], "allocation": "proportional", "size": 12, "minimum": 1}


def test_ht_and_its_variance_are_unbiased_in_a_domain_that_is_often_unsampled():
    register = pd.DataFrame({"id": range(100), "ind": ["small"] * 6 + ["big"] * 94, "y": 2.0})
    results = run(config(register, HT | {"mse": "analytic"}, design=UNSTRATIFIED, replicates=1500))
    small = results.performance.set_index("domain").loc["small"]
    count = stats.hypergeom(100, 6, 12)
    assert small["replicates"] == 1500
    assert abs(small["relative_bias"]) < 3 * small["relative_bias_mcse"]
    assert small["rrmse"] == pytest.approx(100 * count.std() / count.mean(), abs=3 * small["rrmse_mcse"])
    quality = results.tables["mse_quality"].set_index("domain").loc["small"]
    assert quality["rmse_ratio"] == pytest.approx(1, abs=3 * quality["rmse_ratio_mcse"])


@simstudy.estimator("picky")
def picky(sample, *, worst: int = 0, share: float = 0.0):
    """HT, without its worst errors or without some domains."""
    totals = sample.domain_sum(sample.weights * sample.y)
    totals[: round(share * len(totals))] = np.nan
    if worst and sample.seed[1] % worst == 0:
        totals[totals.argmax()] = np.nan
    return totals


def test_withholding_estimates_gains_nothing_and_too_few_are_listed_apart(register):
    methods = {"some": {"worst": 2}, "few": {"share": 0.5}, "none": {"share": 1}}
    study = config(register, HT, *({"name": name, "method": "picky", **options} for name, options in methods.items()))
    results = run(study | {"replicates": 20})
    ranking = results.ranking.set_index("estimator")
    assert ranking["verdict"].tolist() == ["best", "cannot be told from the best", "too few estimates", "no figure"]
    assert ranking["rank"].isna().tolist() == [False, False, True, True]
    assert ranking["gap_to_best"][:3].tolist() == [0, 0, 0]
    wide = results.estimates.merge(results.truth).pivot(
        index=["domain", "replicate", "truth"], columns="estimator", values="estimate"
    )
    shared = wide.dropna(subset="some").reset_index()
    by_hand = ((100 * (shared["HT"] / shared["truth"] - 1)) ** 2).groupby(shared["domain"]).mean() ** 0.5
    assert ranking.loc["HT", "mean_rrmse"] == pytest.approx(by_hand.mean())
    sentences = " ".join(results.page.sections[0].parts[0].sentences)
    for words in ("93.8% of domains and replicates", "are left out of the comparison", "it returned none for some"):
        assert words in sentences


@simstudy.estimator("by_pandas")
def by_pandas(sample, *, index: str):
    terms = pd.Series(sample.weights * sample.y)
    by_label = terms.groupby(sample.column("ind")).sum()
    return {
        "labels": lambda: by_label[::-1],
        "numbers": lambda: terms.groupby(sample.domain).sum()[::-1],
        "integers": lambda: by_label.rename(int),
        "positions": lambda: pd.Series(sample.domain_sum(terms.to_numpy())),
        "strangers": lambda: by_label.add_prefix("x"),
        "unclear": lambda: by_label.rename(int).drop(12),
    }[index]()


def test_a_series_is_matched_by_label_or_fails(register):
    register["ind"] = np.resize(np.arange(1, 13), len(register))
    indices = ["labels", "numbers", "integers", "positions", "strangers", "unclear"]
    results = run(config(register, HT, {"name": "{index}", "method": "by_pandas", "sweep": {"index": indices}}))
    wide = results.estimates.pivot(index=["replicate", "domain"], columns="estimator", values="estimate")
    for index in indices[:5]:
        assert wide[index].to_numpy() == pytest.approx(wide["HT"].to_numpy())
    assert set(results.events.query("level == 'failure'")["estimator"]) == {"unclear"}
    assert set(results.events.query("kind == 'SeriesInOrder'")["estimator"]) == {"strangers"}


def test_what_is_derived_from_the_response_serves_the_design_and_no_estimator(register):
    derive = {"k": "y / 1000", "band": "cut(k + 0 * x, [0, 0.005, inf])"}
    design = {"variable": "k", "strata": ["ind", "band"], "take_all": "k > 0.06"}
    frame = prepared(config(register, population={"derive": derive}, design=design)).population.frame
    assert {*frame.numbers, *frame.codes} == {"id", "ind", "sc", "wp", "x"}
    for method in (EBLUP | {"model": "log(k)"}, {"method": "greg", "model": "x", "by": "band"}):
        with pytest.raises(ConfigError, match="gives away the response 'y'"):
            prepared(config(register, method, population={"derive": derive}))


def test_the_parts_of_a_response_are_marked_unless_the_study_names_them(register):
    population = {"response": "per_head", "derive": {"per_head": "y / wp", "double": "2 * y"}}
    frame = prepared(config(register, EBLUP | {"model": "wp"}, population=population)).population.frame
    assert frame.components == {"y", "double"}
    assert {*frame.numbers, *frame.codes} - frame.components == {"id", "ind", "sc", "wp", "x"}
