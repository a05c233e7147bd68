"""The checks and diagnostics of `estimate`, against their textbook formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import simstudy
from tests import dense
from tests.helpers import make_register, survey

REGISTER = make_register(400, 4)
SAMPLE = REGISTER[:60].assign(weight=400 / 60)


@simstudy.estimator("ten_everywhere", area_level=True)
def ten_everywhere(sample):
    sizes = sample.frame.domain_sizes
    return simstudy.Estimate(10.0 * sizes, mse=4.0 * sizes**2)


def test_the_overlap_is_the_share_of_areas_whose_two_intervals_meet():
    """The intervals are those of Brown et al. (2001), which meet in 95% of the areas if both estimators are right."""
    areas = pd.DataFrame({"area": range(20), "direct": np.linspace(10, 18, 20), "se": 1.5})
    study = {
        "areas": {"file": areas, "domain": "area", "estimate": "direct", "standard_error": "se"},
        "estimators": [{"method": "ten_everywhere"}],
    }
    z = stats.norm.ppf(0.975) * np.hypot(1.5, 2) / (1.5 + 2)
    expected = 100 * np.mean(areas["direct"] - z * 1.5 <= 10 + z * 2)
    assert simstudy.estimate(study, jobs=1).checks["overlap"].item() == pytest.approx(expected)


@simstudy.estimator("weighted_sum_of_x", indicators=["total"])
def weighted_sum_of_x(sample, *, auxiliary: simstudy.Column):
    x = sample.frame.column(auxiliary)
    return simstudy.Estimate(indicators={"total": sample.frame.areas.sum(sample.frame.weights * x)}, predictions=x)


def test_the_difference_estimator_uses_the_population_weights():
    study = survey(REGISTER, SAMPLE, {"method": "weighted_sum_of_x", "auxiliary": "x"}, population={"weights": "wp"})
    predicted = REGISTER["wp"] @ REGISTER["x"]
    reference = predicted + (SAMPLE["weight"] * SAMPLE["wp"]) @ (SAMPLE["y"] - SAMPLE["x"])
    assert simstudy.estimate(study, jobs=1).checks["total_gap"].item() == pytest.approx(
        100 * (predicted / reference - 1)
    )


def test_the_profile_of_lambda_is_the_reml_log_likelihood_of_the_scaled_response():
    study = survey(REGISTER, SAMPLE, {"method": "ebp", "model": "log(x)", "transform": "box_cox"})
    profile = next(table for table in simstudy.estimate(study, jobs=1).diagnosis if "log_likelihood" in table)
    x, y = np.column_stack([np.ones(60), np.log(SAMPLE["x"])]), SAMPLE["y"].to_numpy()
    same = dense.same_domain(np.arange(60) % 4)

    def log_likelihood(power):
        scaled = special.boxcox(y, power) / stats.gmean(y) ** (power - 1)

        def criterion(variance_ratio):
            shape = np.eye(60) + variance_ratio * same
            return dense.criterion(x, scaled, shape * (scaled @ dense.projection(x, shape) @ scaled) / 58)

        return -optimize.minimize_scalar(criterion, bounds=(0, 10)).fun / 2

    best = log_likelihood(profile.query("is_best")["lambda"].item())
    for power, found in profile[["lambda", "log_likelihood"]].to_numpy()[[10, 40]]:
        assert found == pytest.approx(log_likelihood(power) - best, abs=1e-3)


def test_the_checks_of_a_subpopulation_do_not_depend_on_the_scale_of_the_weights():
    register = make_register(1200, 4)
    inside = register["wp"] > 1
    raising = inside.sum() / inside[:240].sum()
    checks = []
    for weight in (raising, 1.0):
        model = {"method": "robust_synthetic", "model": "0 + x", "b_psi": 0.5}
        study = survey(register, register[:240].assign(weight=weight), model, population={"keep": "wp > 1"})
        study["sample"] |= {"strata": ["ind"], "keep": "wp > 1"}
        checks.append(simstudy.estimate(study, jobs=1).checks[["total_gap", "total_p", "line_p"]].to_numpy())
    assert 0 < checks[0][0, 1] < 1
    assert checks[1] == pytest.approx(checks[0], rel=1e-6)
