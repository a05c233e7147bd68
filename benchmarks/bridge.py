"""What it costs to call R."""

import time

import numpy as np
import pandas as pd
import psutil

import simstudy
from benchmarks.measuring import Row, build_study, median_seconds
from simstudy.base.child_processes import stopping_child_processes
from simstudy.simulation.experiment import one_thread

_CODE = """
nothing <- function(sample, population) list(domain = levels(sample$domain), total = rep(1, nlevels(sample$domain)))
eblup <- function(sample, population) {
  fit <- nlme::lme(y ~ x1 + x2, sample, ~ 1 | domain)
  data.frame(domain = levels(sample$domain), total = tapply(predict(fit, population), population$domain, sum))
}
"""
_DRAWS = 50


@simstudy.estimator("nothing")
def nothing(sample):
    return np.ones(len(sample.domains))


def _study(scratch, *estimators):
    rng = np.random.default_rng(1)
    units = pd.DataFrame({"area": np.arange(25_000) % 50, "x1": rng.random(25_000), "x2": rng.random(25_000)})
    units["y"] = units["x1"] + rng.normal(size=50)[units["area"]] + rng.normal(size=25_000)
    (scratch / "code.R").write_text(_CODE)
    in_r = {"file": scratch / "code.R", "columns": ["x1", "x2"]}
    return {
        "population": {"file": units, "response": "y", "domain": "area"},
        "design": {"strata": ["area"], "allocation": "equal", "size": 1000},
        "estimators": [item | in_r if item["method"] == "r" else item for item in estimators],
    }


def r_bridge(scratch):
    """An R function that does nothing, against the same in Python, on 1,000 of 25,000 synthetic units."""
    for what, mse in (("A call of R", None), ("  in a bootstrap that copies the register", "population_bootstrap")):
        extra = {"mse": {"method": mse, "draws": _DRAWS}} if mse else {}
        pair = [{"method": "r", "function": "nothing", **extra}, {"method": "nothing", **extra}]
        with stopping_child_processes(), one_thread():
            experiment = build_study(_study(scratch, *pair)).experiment
            numbers = iter(range(1, 10**6))
            in_r, in_python = (
                median_seconds(
                    lambda name=name, e=experiment, k=numbers: e.replicate(next(k), [name]), 9 if mse else 300
                )
                for name in ("r", "nothing")
            )
        calls = 1 + _DRAWS * bool(mse)
        yield Row(f"{what}: added milliseconds", 1000 * (in_r - in_python) / calls, at_most=3)
    with stopping_child_processes():
        build_study(_study(scratch, pair[0])).experiment.replicate(1, ["r"])
        process = next(child for child in psutil.Process().children(recursive=True) if child.name() == "R")
        yield Row("The R process of one script, with that population: megabytes", process.memory_info().rss / 2**20)


def r_workers(scratch):
    study = _study(scratch, {"method": "r", "function": "eblup"})
    seconds = {}
    for jobs in (1, 2):
        started = time.perf_counter()
        simstudy.run(study, scratch / str(jobs), jobs, replicates=600, report=False)
        seconds[jobs] = time.perf_counter() - started
    detail = f"{seconds[1]:.0f} s against {seconds[2]:.0f} s"
    yield Row(
        "An lme in R, 600 replicates: two workers against one", seconds[1] / seconds[2], at_least=1.7, detail=detail
    )
