"""`estimate` against R's survey package, over random designs, patterns of missing values, ratios and breakdowns."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import t

import simstudy
from tests.helpers import require_r
from tests.survey_data.random_surveys import random_survey

KEYS = ["variable", "indicator", "breakdown", "domain"]
CLUSTERED = ("clusters", "hidden clusters", "two stages")


@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 205), marks=pytest.mark.slow)], ids=["few", "many"])
def test_every_standard_error_equals_that_of_r_or_is_withheld_with_a_reason(seeds):
    require_r("survey")
    surveys = {seed: random_survey(seed) for seed in seeds}
    for seed, (sample, _, _) in surveys.items():
        sample.to_csv(f"sample_{seed}.csv", index=False)
    facts = pd.DataFrame([{"seed": seed, **survey[2]} for seed, survey in surveys.items()])
    facts.replace({True: "TRUE", False: "FALSE"}).assign(seed=list(seeds)).to_csv("facts.csv", index=False)
    subprocess.run(["Rscript", Path(__file__).with_name("random_surveys.R")], check=True)
    compared = 0
    for seed, in_r in pd.read_csv("in_r.csv").groupby("seed"):
        sample, config, design = surveys[seed]
        results = simstudy.estimate(config, jobs=1, debug=True)
        table = in_r.merge(results.estimates, on=KEYS, how="left", validate="one_to_one")
        about = f"seed {seed}: {design}"
        has_estimate, has_mse = table["estimate"].notna(), table["mse"].notna()
        assert_close(table["estimate"][has_estimate], table["expected"][has_estimate], about)
        assert (~np.isfinite(table["expected"]) | (table["expected"] == 0))[~has_estimate].all(), about
        # For a mean inside one cluster, simstudy gives the variance given that cluster.
        is_comparable = has_mse & ((table["indicator"] != "mean") | spans_clusters(table, sample, design))
        assert_close(table["mse"][is_comparable] ** 0.5, table["se"][is_comparable], about)
        withheld = table[has_estimate & ~has_mse]
        reasons = results.events.query("kind == 'no_mse'")
        assert set(withheld["variable"]) <= set(reasons["variable"]), about
        is_undefined = ~(withheld["se"] > 1e-9 * withheld["expected"].abs())
        is_few = withheld["sample_size"] <= (12 if "clusters" in config["sample"] else 3)
        assert (is_undefined | is_few | withheld["variable"].isin(replicate_trouble(reasons))).all(), about
        if design["design"] in ("simple", "stratified", "hidden clusters", "jackknife"):
            totals = table[has_mse & (table["degrees"] > 0) & (table["variable"] == "a")]
            assert_close(totals["upper"] - totals["estimate"], t.ppf(0.975, totals["degrees"]) * totals["se"], about)
        compared += is_comparable.sum()
    assert compared > 40 * len(seeds)


def assert_close(ours, in_r, about):
    np.testing.assert_allclose(ours, in_r, rtol=1e-7, atol=1e-9, err_msg=about)


def replicate_trouble(reasons):
    return reasons.loc[reasons["message"].str.contains("in some replicate"), "variable"]


def spans_clusters(table, sample, design):
    """Whether each row's cell certainly has units in several clusters, because it has more than any one cluster."""
    return table["sample_size"] > (sample.groupby("psu").size().max() if design["design"] in CLUSTERED else 0)
