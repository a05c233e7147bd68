"""A whole table: what a breakdown costs, and whether the intervals of ratios and margins hold."""

import os
import statistics
from functools import partial

import simstudy
from benchmarks.measuring import Row, build_study, median_seconds
from simstudy.simulation.experiment import Task, run_task

_KINDS = ("total", "premises", "drugs", "quality", "locums")


def breakdown(scratch):
    ratio = [{"method": "robust_ratio", "auxiliary": "t2018", "size": "wp"}]
    for what, settings in (("robust_ratio", {"estimators": ratio}), ("the starter's estimators", {})):
        calls = []
        for more in ({}, {"breakdowns": {"cell": ["ind", "sc"]}}):
            experiment = build_study("starter", **settings, **more, report={}).experiment
            task = Task(range(1, 6), tuple(item.name for item in experiment.estimators))
            calls.append(partial(run_task, experiment, task))
        turns = [[median_seconds(call, 1) for call in calls] for _ in range(9)]
        ratio_of_times = statistics.median(finer / without for without, finer in turns)
        yield Row(f"A replicate of {what}, with a finer breakdown over without", ratio_of_times, at_most=1.2)


def practices(scratch):
    """SIMSTUDY_PRACTICES names a register of general practices, with five kinds of payment in 2022 and 2023."""
    if not (file := os.environ.get("SIMSTUDY_PRACTICES")):
        yield "Skipped: set SIMSTUDY_PRACTICES to the register of general practices."
        return
    mse = {"method": "neighbour_bootstrap", "match": ["previous", "patients"], "draws": 24}
    study = {
        "population": {"file": file, "id": "id", "domain": "board"},
        "design": {"strata": ["board", "sc"], "variable": "total_2022", "size": 650, "minimum": 2},
        "variables": {kind: {"response": f"{kind}_2023", "previous": f"{kind}_2022"} for kind in _KINDS},
        "ratios": {f"{kind} share": f"{kind} / total" for kind in _KINDS[1:]} | {"growth": "total / total_2022"},
        "breakdowns": {"size": ["sc"], "all": []},
        "estimators": [{"method": "robust_ratio", "auxiliary": "previous", "size": "patients", "mse": mse}],
    }
    table = simstudy.run(study, scratch / "out", replicates=30, report=False).tables["summary_mse"]
    yield table.pivot(index="variable", columns="breakdown", values="coverage").round(0).to_string()
    is_ratio = table["indicator"] == "ratio"
    national = table[~is_ratio & (table["breakdown"] == "all")]
    yield Row("Coverage of the ratios on the practices (%)", table.loc[is_ratio, "coverage"].mean(), at_least=88)
    yield Row("  and of the national totals", national["coverage"].mean(), at_least=88)
