import numpy as np
import pytest

from simstudy.paper.claims import FAILS, HOLDS, INCONCLUSIVE, Claim, agree, below, between
from simstudy.report.measures import metrics

NAN = np.nan


def test_a_worked_example():
    truth = np.array([200.0, -50, 0])
    errors = np.array([[10, 5, 1], [-10, 5, 2], [30, 5, 3], [NAN, 5, 4]])
    baseline = np.array([[20, 10, 1], [NAN, -10, 1], [40, 10, 1], [20, -10, 1]])
    bias = metrics.relative_bias(errors, truth)
    assert bias.value == pytest.approx([5, 10, NAN], nan_ok=True)
    assert bias.mcse == pytest.approx([10 / np.sqrt(3), 0, NAN], nan_ok=True)
    assert metrics.relative_se(errors, truth).value == pytest.approx([10, 0, NAN], nan_ok=True)
    assert metrics.rrmse(errors, truth).value == pytest.approx([np.sqrt(1100 / 3) / 2, 10, NAN], nan_ok=True)
    assert metrics.efficiency(errors, baseline, truth).value == pytest.approx([50, 25, NAN], nan_ok=True)
    assert bias.mean().value == pytest.approx(7.5)


def test_monte_carlo_errors_match_the_spread_over_independent_runs():
    rng, truth, values, errors = np.random.default_rng(0), np.array([100.0, 40, 10]), [], []
    for _ in range(800):
        shared = rng.standard_normal((400, 1))
        first = (shared + rng.gamma(4, 0.5, (400, 3)) - 1.5) * truth / 10
        second = first + rng.standard_normal((400, 3)) * truth / 20
        first[rng.random(400) < 0.1] = NAN
        measures = [function(first, truth) for function in (metrics.relative_bias, metrics.relative_se, metrics.rrmse)]
        measures.append(metrics.efficiency(first, second, truth))
        measures += [measures[2].mean(), metrics.rrmse(second, truth).mean().minus(measures[2].mean())]
        values.append(np.hstack([measure.value for measure in measures]))
        errors.append(np.hstack([measure.mcse for measure in measures]))
    # A standard deviation over 800 runs is itself good to 2.5%.
    assert np.mean(errors, axis=0) == pytest.approx(np.std(values, axis=0), rel=0.1)


def figure(scale, replicates=400, seed=0):
    errors = scale * np.random.default_rng(seed).standard_normal((replicates, 5))
    return str(scale), metrics.rrmse(errors, np.full(5, 100.0)).mean()


@pytest.mark.parametrize(
    ("inequalities", "verdict"),
    [
        (below(figure(1), [figure(2, seed=1), figure(1.001)]), HOLDS),  # paired, so even a tiny gap is clear
        (below(figure(1), [figure(2), figure(0.5)]), FAILS),
        (below(figure(1), [figure(1.001, seed=1)]), INCONCLUSIVE),
        (below(figure(1), [figure(1)]), INCONCLUSIVE),
        (agree(figure(1), [figure(1), figure(1.03)]), HOLDS),
        (agree(figure(1), [figure(0.9)]), FAILS),
        (agree(figure(1, 5), [figure(1, 5, seed=1)]), INCONCLUSIVE),
        (between(figure(1), 0.9, np.inf), HOLDS),
        (between(figure(1), 0.5, 0.8), FAILS),
    ],
)
def test_verdicts_on_claims(inequalities, verdict):
    assert Claim("", "", inequalities).verdict == verdict
