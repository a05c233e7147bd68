"""`robust_ratio` and the neighbour bootstrap against slow, plain versions of their documented formulas."""

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.base.randomness import random_stream
from simstudy.simulation.outcome import evaluate
from tests.helpers import config, make_register, prepared
from tests.mse import plain_neighbours, plain_ratio

RATIO = {"name": "ratio", "method": "robust_ratio", "auxiliary": "x", "size": "wp"}


def rough_register(seed):
    """With births, deaths and a wild value."""
    register = make_register(600, 5, seed)
    rng = np.random.default_rng(seed)
    register["x"] *= rng.random(600) > 0.08
    register["wp"] *= (register["x"] > 0) | (rng.random(600) > 0.5)
    register["y"] *= rng.random(600) > np.where(register["ind"] == "d2", 0.4, 0.05)
    register["y"] *= np.where(rng.random(600) < 0.02, 30, 1)
    return register


def plain_table(frame, selection, y):
    table = pd.DataFrame({"domain": frame.domain, "x": frame.column("x"), "z": frame.column("wp")})
    table.loc[selection.rows, ["y", "w"]] = np.column_stack([y, selection.weights])
    return table.assign(t=plain_ratio.typical_auxiliary(table))


@pytest.mark.parametrize("seed", range(4))
def test_robust_ratio_is_its_definition(seed):
    sample = prepared(config(rough_register(seed), RATIO, design={"size": 150})).experiment.sample(1)
    table = plain_table(sample.frame, sample.selection, sample.y)
    totals = simstudy.estimate_of(sample, "ratio").totals
    assert totals == pytest.approx(plain_ratio.totals(table), rel=1e-7)
    unweighted = table.assign(w=table["w"] * 0 + table["w"].mean())
    assert totals != pytest.approx(plain_ratio.totals(unweighted), rel=1e-3)


def test_the_neighbour_bootstrap_is_its_definition():
    method = RATIO | {"mse": {"method": "neighbour_bootstrap", "match": ["x", "wp"], "draws": 16}}
    experiment = prepared(config(rough_register(1), method, design={"size": 150})).experiment
    sample, frame = experiment.sample(1), experiment.frame
    table = plain_table(frame, sample.selection, sample.y)
    builder = plain_neighbours.Builder(table)
    assert min(map(builder.credence, builder.donors)) < 1

    estimates, truths = [], []
    for first in (0, 8):
        rng = random_stream(*sample.seed, "bootstrap", "ratio", first)
        for draw in range(8):
            if draw != 1:
                population = builder.population(rng, doubt=2)
            selection = experiment.sampler.draw(rng)
            estimates.append(plain_ratio.totals(plain_table(frame, selection, population[selection.rows])))
            truths.append(np.bincount(frame.domain, population))
    found = evaluate(sample, experiment.estimators[0], with_mse=True)
    expected = plain_neighbours.summary(table, np.array(estimates), np.array(truths))
    assert np.array([found.mse[0], *found.interval[:, 0]]) == pytest.approx(expected, rel=1e-6)
