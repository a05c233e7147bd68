"""Every kind of study ends on the terminal with its answer and one short table."""

import re

import numpy as np
import pytest

import simstudy
from tests.helpers import EBLUP, HT, config, write_config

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


def test_an_estimator_that_needs_a_larger_sample_to_work_at_all_is_not_advised(register, cli):
    @simstudy.estimator("needs_many")
    def needs_many(sample, *, model: simstudy.Formula):
        if sample.size < 300:
            raise simstudy.FitError("too small")
        return simstudy.get_method("greg")(sample, model=model).totals

    estimators = HT, {"method": "needs_many", "model": "x"}
    study = write_config(register, *estimators, scenarios={"design.size": [100, 300]}, report={"target_rrmse": 13})
    said = cli("run", study, "--no-report", "--jobs", 1).out
    assert int(re.match(r"Use HT for the total, with a sample of about (\d+)", said.strip())[1]) in range(175, 300)
    assert "needs_many is left out of the comparison in the scenario 'size = 100'" in said


def test_an_mse_that_is_given_for_only_some_estimates_is_pointed_out(register):
    @simstudy.estimator("partly")
    def partly(sample):
        totals = sample.domain_sum(sample.weights * sample.y)
        return simstudy.Estimate(totals, mse=np.where(np.arange(8) < 2, np.nan, totals))

    results = simstudy.run(config(register, HT | {"mse": "analytic"}, {"method": "partly"}), "out", jobs=1)
    assert "only part of their estimates: partly for 75%." in (results.folder / "report.html").read_text("utf-8")
