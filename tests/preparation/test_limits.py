import numpy as np
import pytest

import simstudy
from tests.helpers import HT, LOG_EBP, config, prepared, write_config


@pytest.mark.parametrize(
    ("estimator", "top", "words"),
    [
        (HT, {"replicates": 1_000_001}, "replicates: 1000001 is past the limit of 1,000,000"),
        (HT, {"replicates": 1e30}, "replicates: .* is past the limit"),
        (HT, {"replicates": {"precision": 0.1, "max": 10**9}}, "replicates.max: .* limit of 1,000,000"),
        (HT | {"mse": {"method": "population_bootstrap", "draws": 10**7}}, {}, "mse.draws: .* limit of 100,000"),
        (LOG_EBP | {"sweep": {"draws": [5, 10**7]}}, {}, "draws: .* limit of 100,000"),
        ({"method": "mixed_forest", "model": "x", "trees": 10**6}, {}, "trees: .* limit of 10,000"),
        ({"method": "mixed_forest", "model": "x", "rounds": 10**6}, {}, "rounds: .* limit of 100"),
    ],
)
def test_absurd_sizes_are_refused_before_any_work(register, estimator, top, words):
    with pytest.raises(simstudy.ConfigError, match=words):
        prepared(config(register, estimator, **top))


@simstudy.estimator("greedy")
def greedy(sample):
    return np.empty(2**58)


def test_running_out_of_memory_is_one_line_and_no_stored_failure(register, cli):
    result = cli("run", write_config(register, HT, {"method": "greedy"}), "--out", "out", "--jobs", 1)
    assert (result.status, result.err.count("\n"), "memory ran out" in result.err) == (1, 1, True)
    assert simstudy.load("out").events.empty
