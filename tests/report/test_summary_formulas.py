"""The summaries of a study, worked out again from its stored replicates."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from simstudy.report.measures import metrics
from simstudy.report.measures.bounds import critical_value
from tests.helpers import EBLUP, config, make_register, run

REGISTER = make_register(400, 4).query("id < 100 or ind != 'd1'")


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    method = EBLUP | {"mse": {"method": "parametric_bootstrap", "draws": 8}}
    study = config(REGISTER, method, design={"size": 60}, indicators=["mean"], replicates=4)
    return run(study, tmp_path_factory.mktemp("summaries"))


def test_the_bias_of_the_grand_total_weights_the_means_by_the_domains_sizes(results):
    means = results.estimates.pivot(index="replicate", columns="domain", values="estimate")
    totals = means.to_numpy() @ REGISTER.groupby("ind").size().to_numpy()
    assert results.ranking["grand_total_bias"].item() == pytest.approx(100 * (totals.mean() / REGISTER["y"].sum() - 1))


def test_the_spread_of_a_parameter_is_its_sample_standard_deviation(results):
    found = results.tables["parameters"].set_index("parameter").loc["sigma2_e", "sd"]
    assert found == pytest.approx(results.parameters.query("parameter == 'sigma2_e'")["value"].std(ddof=1))


def test_the_ratio_of_standard_errors_uses_all_the_bootstrap_draws(results):
    estimated = pd.read_parquet(results.folder / "bootstrap").query("draws == 8").groupby("domain")["variance"].mean()
    empirical = results.estimates.groupby("domain")["estimate"].var(ddof=0)
    expected = np.sqrt(estimated.to_numpy() / empirical.to_numpy())
    assert results.tables["mse_quality"]["se_ratio"].to_numpy() == pytest.approx(expected)


def test_over_a_few_populations_the_monte_carlo_error_is_the_standard_error_of_their_means():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((500, 4)) + rng.standard_normal(4)  # the replicates take four populations in turn
    found = metrics.average(values.reshape(-1, 1)).by_population(4).mcse
    assert found == pytest.approx([stats.sem(values.mean(axis=0))], rel=1e-3)


@pytest.mark.parametrize(("comparisons", "replicates", "from_tables"), [(1, 11, 2.228), (5, 21, 2.845)])
def test_the_ranking_s_critical_value_is_two_sided_with_bonferroni_s_correction(comparisons, replicates, from_tables):
    assert critical_value(comparisons, replicates, 0.05) == pytest.approx(from_tables, abs=1e-3)
