import numpy as np
import pytest
from scipy import optimize

from simstudy import FitError
from simstudy.models.least_squares import orthonormal_basis
from simstudy.models.mixed import random_slopes
from simstudy.models.mixed.random_slopes import RandomSlopesDesign
from tests import dense
from tests.helpers import groups


def case(seed, slope_sd, with_classes=False):
    rng = np.random.default_rng(seed)
    codes, classes = np.repeat(np.arange(10), 9), np.arange(90) % 3 * with_classes
    x, weights = np.column_stack([np.ones(90), rng.standard_normal((90, 2))]), rng.uniform(0.5, 2, 90)
    effects = rng.standard_normal((10, 2)) * [1, slope_sd]
    y = (
        x.sum(axis=1)
        + (x[:, :2] * effects[codes]).sum(axis=1)
        + rng.standard_normal(90) * (1 + classes) / np.sqrt(weights)
    )
    bases = [orthonormal_basis(part).weighted(weights) for part in (x, x[:, :2])]

    def covariance(theta, variances):
        return x[:, :2] @ theta @ x[:, :2].T * dense.same_domain(codes) + np.diag(variances[classes] / weights)

    return RandomSlopesDesign(*bases, groups(codes), groups(classes)), x, y, codes, covariance


@pytest.mark.parametrize(
    ("seed", "slope_sd", "with_classes"), [(0, 0.8, False), (1, 0.0, False), (2, 0.8, True), (3, 0.0, True)]
)
def test_fit_is_at_least_as_good_as_a_general_optimiser(seed, slope_sd, with_classes):
    design, x, y, codes, covariance = case(seed, slope_sd, with_classes)
    fit = design.fit(y)
    v = covariance(fit.effect_covariance, fit.sigma2_e * fit.class_ratios)
    assert fit.criterion == pytest.approx(dense.criterion(x, y, v), abs=1e-7)
    assert fit.beta == pytest.approx(dense.gls(x, y, v))
    scores = groups(codes).sum(x[:, :2] * (dense.projection(x, v) @ y)[:, None])
    assert fit.domain_effects == pytest.approx(scores @ fit.effect_covariance)

    def criterion(point):
        root = np.array([[point[0], 0], point[1:3]])
        return dense.criterion(x, y, covariance(root @ root.T, np.exp(point[3:])))

    general = optimize.minimize(criterion, [1, 0, 1] + [0] * len(fit.class_ratios)).fun
    assert general - 1e-3 < fit.criterion < general + 1e-6


def test_a_singular_optimum_is_reached_and_marked():
    fits = [design.fit(y) for design, _, y, _, _ in (case(seed, 0.0) for seed in range(6))]
    assert any(fit.is_singular for fit in fits)
    assert all(fit.is_singular == (np.linalg.eigvalsh(fit.effect_covariance)[0] < 1e-7) for fit in fits)


def test_prediction_error_is_prasad_and_raos():
    design, x, y, codes, covariance = case(0, 0.8)
    fit, x_sums = design.fit(y), np.random.default_rng(1).uniform(5, 20, (10, 3))
    from_effects, from_beta = design.prediction_error(fit, x_sums, x_sums[:, :2])
    theta = fit.effect_covariance
    point = np.array([theta[0, 0], theta[0, 1], theta[1, 1], fit.sigma2_e])

    def variance(at):
        return covariance(np.array([at[:2], at[1:3]]), at[3:])

    def blup_weights(at, domain):
        return (
            x_sums[domain, :2]
            @ np.array([at[:2], at[1:3]])
            @ (x[:, :2].T * (codes == domain))
            @ np.linalg.inv(variance(at))
        )

    v = variance(point)
    spread = np.linalg.inv(dense.information(x, v, [variance(unit) for unit in np.eye(4)]))
    for domain in range(10):
        b = blup_weights(point, domain)
        g1 = x_sums[domain, :2] @ theta @ x_sums[domain, :2] - b @ v @ b
        g2 = (x_sums[domain] - b @ x) @ np.linalg.solve(x.T @ np.linalg.solve(v, x), x_sums[domain] - b @ x)
        slopes = (
            np.array(
                [blup_weights(point + step, domain) - blup_weights(point - step, domain) for step in 1e-5 * np.eye(4)]
            )
            / 2e-5
        )
        g3 = np.trace(slopes @ v @ slopes.T @ spread)
        assert from_effects[domain] == pytest.approx(g1 + 2 * g3, rel=1e-6)
        assert from_beta[domain] @ from_beta[domain] == pytest.approx(g2)


def test_a_fit_that_does_not_converge_says_so(monkeypatch):
    design, _, y, _, _ = case(0, 0.8)
    monkeypatch.setattr(random_slopes, "_MAX_STEPS", 1)
    with pytest.raises(FitError, match="did not converge"):
        design.fit(y)
