"""Every kind of study ends on the terminal with its answer and one short table."""

import pytest

from tests.helpers import EBLUP, HT, write_config

MANY = [
    HT,
    EBLUP,
    {"name": "MQ {b_psi}", "method": "robust_synthetic", "model": "x", "sweep": {"b_psi": list(range(1, 11))}},
]
KINDS = {
    "one indicator": {},
    "several indicators": {"indicators": ["total", "mean"]},
    "several variables": {"variables": ["y", "wp"], "ratios": {"per_head": "y / wp"}, "breakdowns": {"size": ["sc"]}},
    "model-based": {"population": {"redraw": {"y": "x * exp(0.3 * normal())"}}},
    "scenarios": {"scenarios": {"design.minimum": [2, 3, 4]}},
    "sizes": {"scenarios": {"design.size": [100, 300]}, "report": {"target_rrmse": 8}},
    "sizes and more": {
        "scenarios": {"design.size": [100, 300], "design.minimum": [2, 3]},
        "report": {"target_rrmse": [8, 9]},
    },
}


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=() if kind == "sizes" else pytest.mark.slow) for kind in KINDS]
)
def test_the_answer_comes_first_and_fits_thirty_lines(register, cli, kind):
    lines = (
        cli("run", write_config(register, *MANY, **KINDS[kind]), "--no-report", "--jobs", 1).out.strip().splitlines()
    )
    assert lines[0].startswith(("Use ", "The replicates cannot decide between "))
    assert len(lines) <= 30
    assert max(map(len, lines)) <= 100
    assert sum(line.startswith("─") for line in lines) == 1
    assert ("needs a sample of" in " ".join(lines)) == kind.startswith("sizes")
