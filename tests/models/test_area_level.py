import numpy as np
import pytest
from scipy import stats

from simstudy.models.mixed.area_level import fit_fay_herriot, from_scale, smooth_variances, to_scale


@pytest.mark.parametrize(("scale", "back"), [("log", np.exp), ("arcsine", lambda t: np.sin(t) ** 2)])
def test_the_way_back_is_the_expectation(scale, back):
    posterior = stats.norm(0.6, 0.2)
    value, _, variance = from_scale(scale, *np.array([[0.6], [0.04], [0.04]]))
    assert value[0] == pytest.approx(posterior.expect(back, lb=-3, ub=4))
    assert variance[0] == pytest.approx(posterior.expect(lambda t: (back(t) - value[0]) ** 2, lb=-3, ub=4))


def test_shares_on_the_arcsine_scale_are_unbiased_and_covered():
    rng, x = np.random.default_rng(1), np.column_stack([np.ones(3000), np.linspace(0, 1, 3000)])
    truth = np.sin(x @ [0.3, 0.4] + rng.normal(0, 0.1, 3000)) ** 2
    direct = rng.binomial(60, truth) / 60
    fit = fit_fay_herriot(x, to_scale("arcsine", direct, direct)[0], np.full(3000, 1 / 240))
    value, _, mse = from_scale("arcsine", fit.means, fit.g1, fit.g1)
    assert np.mean(value - truth) == pytest.approx(0, abs=0.004)
    assert np.mean((value - truth) ** 2 < 1.96**2 * mse) == pytest.approx(0.95, abs=0.02)


def test_smoothing_finds_the_variance_behind_noisy_ones():
    rng = np.random.default_rng(1)
    scarcity, level = 1 / rng.integers(5, 200, 4000), rng.lognormal(0, 1, 4000)
    truth = 3 * scarcity * level**2
    noisy = np.where(np.arange(4000) % 9 == 0, 0, truth * rng.chisquare(4, 4000) / 4)
    assert smooth_variances(noisy, scarcity, level) == pytest.approx(truth, rel=0.1)
