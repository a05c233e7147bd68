import numpy as np
import pytest
from scipy import optimize

from simstudy import FitError, fit_nested_error
from simstudy.models.least_squares import cooks_distances, orthonormal_basis
from simstudy.models.mixed.nested_error import NestedErrorDesign
from simstudy.models.transformations.families import BoxCoxFamily, DualPowerFamily, LambdaProfile, LogShiftFamily
from simstudy.models.transformations.response_curve import ResponseCurve
from tests import dense
from tests.helpers import groups


def data(domains, effect, size=260, seed=0):
    rng = np.random.default_rng(seed)
    codes = np.sort(np.append(np.arange(domains), rng.integers(domains, size=size - domains)))
    x = np.column_stack([np.ones(size), rng.lognormal(size=size), rng.random(size)])
    y = x @ [1, 2, 3] + effect * rng.standard_normal(domains)[codes] + rng.standard_normal(size)
    return x, y, codes, rng.uniform(0.3, 3, size)


@pytest.mark.parametrize(("domains", "effect"), [(6, 0.7), (6, 300.0), (140, 1.0)])
@pytest.mark.parametrize("weighted", [False, True])
def test_fit_is_the_dense_reml_optimum(domains, effect, weighted):
    x, y, codes, weights = data(domains, effect)
    basis = orthonormal_basis(x).weighted(weights) if weighted else orthonormal_basis(x)
    design = NestedErrorDesign(basis, groups(codes))
    fit, parts = design.fit(y), [dense.same_domain(codes), np.diag(1 / weights) if weighted else np.eye(len(y))]
    v = fit.sigma2_u * parts[0] + fit.sigma2_e * parts[1]
    p = dense.projection(x, v)
    for part in parts:  # the REML score equations
        assert y @ p @ part @ p @ y == pytest.approx(np.trace(p @ part), rel=1e-5)
    assert fit.beta == pytest.approx(dense.gls(x, y, v), rel=1e-6)
    assert fit.domain_effect == pytest.approx(fit.sigma2_u * np.bincount(codes, p @ y), rel=1e-5)
    root = design.beta_covariance_root(fit)
    assert root @ root.T == pytest.approx(np.linalg.inv(x.T @ np.linalg.solve(v, x)), rel=1e-5)
    if effect < 10:
        assert design.component_covariance(fit) == pytest.approx(
            np.linalg.inv(dense.information(x, v, parts)), rel=1e-6
        )


def test_no_domain_variance_is_exactly_zero_and_gives_least_squares():
    x, y, codes, _ = data(6, 0.0)
    residuals = orthonormal_basis(np.column_stack([x, codes[:, None] == np.arange(6)])).residuals(y)
    fit = fit_nested_error(x, x @ [1, 2, 3] + residuals, groups(codes))
    assert fit.sigma2_u == 0
    assert fit.beta == pytest.approx([1, 2, 3])


def test_a_variance_that_the_data_cannot_identify_is_zero():
    x, y, codes, _ = data(6, 1.0)
    assert fit_nested_error(np.column_stack([x, codes[:, None] == np.arange(1, 6)]), y, groups(codes)).sigma2_u == 0
    assert fit_nested_error(x, y, groups(np.arange(len(y)))).sigma2_u == 0


def test_aliased_columns_are_dropped_from_the_right():
    x, y, codes, _ = data(6, 1.0)
    padded = np.column_stack([x[:, :2], np.zeros(len(y)), 2 * x[:, 1] + 1, x[:, 2]])
    fit = fit_nested_error(padded, y, groups(codes))
    assert fit.dropped == (2, 3)
    assert fit.beta[[0, 1, 4]] == pytest.approx(fit_nested_error(x, y, groups(codes)).beta)


def test_too_few_units_fail_with_the_cause():
    with pytest.raises(FitError, match="3 sampled units"):
        fit_nested_error(np.eye(3), np.ones(3), groups([0, 0, 1]))


@pytest.mark.parametrize(
    ("family", "forward", "slope"),
    [
        (BoxCoxFamily, lambda y, v: (y**v - 1) / v, lambda y, v: y ** (v - 1)),
        (DualPowerFamily, lambda y, v: (y**v - y**-v) / (2 * v), lambda y, v: (y ** (v - 1) + y ** (-v - 1)) / 2),
        (LogShiftFamily, lambda y, v: np.log(y + v), lambda y, v: 1 / (y + v)),
    ],
)
def test_lambda_maximises_the_dense_likelihood_of_the_scaled_response(family, forward, slope):
    x, linear, codes, _ = data(5, 0.7, size=70)
    y = (3 + linear / 2) ** 3
    design, chosen = NestedErrorDesign(orthonormal_basis(x), groups(codes)), family(y, ResponseCurve(y, 0.0))
    best = LambdaProfile(
        chosen, design.criterion_of_combinations(chosen.curve.polynomials), design.degrees, chosen.default_interval()
    ).best()

    def criterion(value):
        scaled = forward(y, value) / np.exp(np.log(slope(y, value)).mean())
        fit = design.fit(scaled)
        return dense.criterion(x, scaled, fit.sigma2_u * dense.same_domain(codes) + fit.sigma2_e * np.eye(len(y)))

    direct = optimize.minimize_scalar(criterion, bounds=chosen.default_interval(), options={"xatol": 1e-7}).x
    assert best == pytest.approx(direct, rel=1e-4)


def test_cooks_distance_is_the_effect_of_leaving_a_unit_out():
    x, y, _, _ = data(3, 0.0, size=20)
    beta, squares = np.linalg.lstsq(x, y, rcond=None)[:2]
    moves = [x @ (np.linalg.lstsq(np.delete(x, i, 0), np.delete(y, i), rcond=None)[0] - beta) for i in range(20)]
    assert cooks_distances(orthonormal_basis(x), y) == pytest.approx(np.square(moves).sum(axis=1) / (3 * squares / 17))


@pytest.mark.parametrize("unit", [1.0, 1e5])
@pytest.mark.parametrize(
    ("family", "value"),
    [(BoxCoxFamily, -1.0), (BoxCoxFamily, 0.2), (BoxCoxFamily, 2.0), (DualPowerFamily, 0.3), (LogShiftFamily, 40.0)],
)
def test_the_response_curve_gives_each_transformation_at_every_unit(family, value, unit):
    y = unit * np.append(np.zeros(50), np.random.default_rng(0).lognormal(1, 2, 500))
    chosen = family(y, curve := ResponseCurve(y, 1.0))
    exact = chosen.at(value).forward(y)
    assert curve.interpolation_matrix @ chosen.transformed(value)[0] @ curve.polynomials == pytest.approx(
        exact, abs=1e-7 * np.ptp(exact)
    )
