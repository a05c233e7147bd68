"""Expectations on the original scale, against adaptive quadrature."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate

from simstudy.base.arrays import Groups
from simstudy.models.transformations.transforms import BoxCox, DualPower, Log, Root

CASES = {
    "plain": (Root(0, 1), (-2, 9), 2.0),
    "square root": (Root(1, 2), (0, 5), 1.0),
    "cube root": (Root(0, 3), (-1, 4), 0.8),
    "log": (Log(1), (-1, 5), 0.6),
    "nearly log": (BoxCox(1, 1e-5), (-1, 5), 0.6),
    "Box-Cox with its bound in reach": (BoxCox(1, 0.6), (-2, 20), 3.0),
    "Box-Cox above 1": (BoxCox(0, 2.0), (-1, 30), 5.0),
    "Box-Cox with a cap": (BoxCox(1, -0.15, 2e5), (0, 5.5), 0.5),
    "Box-Cox at -1": (BoxCox(1, -1.0, 5e4), (0.2, 1.1), 0.12),
    "Box-Cox in euros": (BoxCox(1, 0.1), (5, 40), 6.0),
    "dual power": (DualPower(1, 0.3), (-1, 12), 0.9),
    "dual power in euros": (DualPower(1, 0.6), (-50, 900), 70.0),
    "a unit far out": (DualPower(1, 0.4), (0, 900), 0.5),
}


def by_quadrature(function, transform, mean, sd, threshold):
    kinks = [threshold] + ([transform.cap - transform.shift] if getattr(transform, "cap", math.inf) < math.inf else [])
    points = [float(transform.forward(np.array(kink))) for kink in kinks]
    points += [-points[0], -1 / getattr(transform, "power", 1), 0.0]
    edges = sorted({*range(-12, 17, 4), *(z for point in points if -12 < (z := (point - mean) / sd) < 16)})

    def integrand(z):
        return function(transform.inverse(np.array([mean + sd * z]))[0]) * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)

    return sum(
        integrate.quad(integrand, *ends, epsabs=1e-11, epsrel=1e-9, limit=200)[0] for ends in itertools.pairwise(edges)
    )


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("sd_range", [1.1, 3.0])
def test_means_shares_and_gaps(name, sd_range):
    transform, ends, smallest_sd = CASES[name]
    means, sds = np.random.default_rng(0).uniform(*ends, 12), smallest_sd * np.geomspace(1, sd_range, 4)
    means[:2] = ends
    groups = Groups(np.arange(12) % 4, tuple("abcd"))
    threshold = float(transform.inverse(np.array([ends[0] + 3 * smallest_sd]))[0])
    ours = {
        (lambda y: y): transform.expected(means, sds, groups),
        (lambda y: min(y, threshold)): transform.expected(means, sds, groups, ceiling=threshold),
        (lambda y: float(y < threshold)): transform.probability_below(threshold, means, sds, groups),
    }
    for function, values in ours.items():
        exact = np.array(
            [
                by_quadrature(function, transform, *pair, threshold)
                for pair in zip(means, groups.spread(sds), strict=True)
            ]
        )
        assert values == pytest.approx(exact, rel=2e-5, abs=2e-5 * min(np.median(np.abs(exact)), 1) + 1e-15)


def test_without_spread_the_expectation_is_the_inverse():
    transform, means = BoxCox(1, 0.5), np.array([-3.0, 0, 4])
    assert transform.expected(means, np.zeros(1), Groups(np.zeros(3, int), ("all",))) == pytest.approx([-1, 0, 8])


@pytest.mark.parametrize("name", CASES)
def test_the_rough_inverse_has_five_digits(name):
    transform, ends, sd = CASES[name]
    t = np.linspace(ends[0] - 3 * sd, ends[1] + 3 * sd, 500)
    assert transform.rough_inverse(t.copy()) + transform.shift == pytest.approx(
        transform.inverse(t) + transform.shift, rel=1e-5
    )
