"""The features of a study, each as the settings that switch it on. test_feature_pairs.py combines them."""

from pathlib import Path

import numpy as np
import pandas as pd

from tests.helpers import config, drawn, make_register

PLUGIN = """
import numpy as np
import simstudy

@simstudy.estimator("noisy_ratio")
def noisy_ratio(sample, *, auxiliary: simstudy.Column):
    rate = sample.weights @ sample.y / (sample.weights @ sample.column(auxiliary)) * sample.rng.uniform(0.99, 1.01)
    predictions = rate * sample.frame.column(auxiliary)
    return simstudy.Estimate(sample.frame.domain_sum(predictions), predictions=predictions)

def from_hours(sample, *, column: simstudy.Column):
    predictions = np.full(sample.frame.size, np.average(sample.column(column), weights=sample.weights))
    return simstudy.Estimate(sample.frame.domain_sum(predictions), predictions=predictions)

def draw(frame, rng):
    probability = np.where(frame.column("y") > np.median(frame.column("y")), 0.4, 0.2)
    row = np.flatnonzero(rng.random(frame.size) < probability)
    return {"row": row, "weight": 1 / probability[row]}

@simstudy.measure("median_error")
def median_error(estimates, truths):
    return np.median(abs(estimates - truths))
"""
SCRIPT = """
noisy_ratio <- function(sample, population) {
  rate <- sum(sample$weight * sample$y) / sum(sample$weight * sample$x) * runif(1, 0.99, 1.01)
  aggregate(list(total = rate * population$x), population["domain"], sum)
}
two_ratios <- function(sample, population) {
  totals <- noisy_ratio(sample, population)
  rbind(cbind(totals, variant = "plain"), cbind(transform(totals, total = 1.1 * total), variant = "raised"))
}
draw_population <- function(population) {
  y <- population$x * exp(0.3 * rnorm(nrow(population)))
  data.frame(y = y, z = y * runif(length(y)))[if ("z" %in% names(population)) "y" else c("y", "z")]
}
draw <- function(population, size) data.frame(row = sample(nrow(population), size), weight = nrow(population) / size)
largest_error <- function(estimates, truths) max(abs(estimates - truths))
"""
EBP = {"name": "model", "method": "ebp", "model": "log", "transform": "log", "draws": 3}
FEATURES = {
    "breakdowns": {"breakdowns": {"size": ["sc"], "all": []}},
    "variables": {"variables": {"y": "y", "z": "z"}, "ratios": {"share": "z / y"}},
    "scenarios": {"scenarios": {"population.derive.x": ["x * 1", "x + 1"]}},
    "aggregate_to": {"population.aggregate_to": "region"},
    "population weights": {"population.weights": "wp"},
    "poverty": {"indicators": ["total", "head_count", "median"]},
    "contaminate": {"population.contaminate": {"share": 0.02}},
    "redraw": {"population.redraw": {"y": "x * exp(0.2 * normal(ind) + 0.3 * normal())"}},
    "redraw in R": {"population.redraw": {"file": "script.R", "function": "draw_population"}},
    "pseudo_population": {
        "pseudo_population": {"match": ["x"], "count": 2},
        "sample": {"file": "survey.csv", "weights": "weight", "strata": ["ind", "sc"]},
    },
    "pps": {"design.pps": "wp"},
    "clusters": {"design.clusters": {"column": "town", "units": 3}, "design.strata": ["ind"], "design.size": 30},
    "poisson": {"design.selection": "poisson"},
    "own design": {"design": {"file": "plugin.py", "function": "draw", "columns": ["y"], "variance": "poisson"}},
    "own design in R": {"design": {"file": "script.R", "function": "draw", "size": 150, "variance": "stratified"}},
    "sample_only": {
        "population.sample_only": ["hours"],
        "more estimators": [{"file": "plugin.py", "function": "from_hours", "column": "hours"}],
    },
    "redrawn predictors": {
        "population.redraw": {"u": "uniform()", "y": "x * exp(u + 0.3 * normal())"},
        "population.redrawn_predictors": ["u"],
        "more estimators": [{"name": "with u", "method": "ebp", "model": "u + I(u**2)", "draws": 3}],
    },
    "by": {"report.by": ["region", "sample_size"]},
    "scenarios of options": {"scenarios": {"report.level": [90, 95], "estimators.model.draws": [2]}},
    "nonresponse": {"design.nonresponse": {"probability": 0.8}},
    "take_all": {"design.take_all": "wp > 14"},
    "unsampled anew": {"design.unsampled": {"count": 1}},
    "unsampled": {"design.unsampled": ["d2"]},
    "fixed": {"design.fixed": True},
    "stored samples": {"design": {"samples": "samples.csv", "strata": ["ind", "sc"]}},
    "precision": {"design.allocation": "precision", "design.cv": 12, "design.size": None},
    "student": {"report.intervals": "student"},
    "analytic": {"estimators.direct.mse": "analytic"},
    "parametric_bootstrap": {"estimators.model.mse": {"method": "parametric_bootstrap", "draws": 2}},
    "population_bootstrap": {"estimators.direct.mse": {"method": "population_bootstrap", "draws": 2}},
    "neighbour_bootstrap": {"estimators.model.mse": {"method": "neighbour_bootstrap", "match": ["x"], "draws": 4}},
    "measure": {"plugins": ["plugin.py"], "report.measures": ["median_error"]},
    "plugin": {"plugins": ["plugin.py"], "more estimators": [{"method": "noisy_ratio", "auxiliary": "x"}]},
    "r": {"more estimators": [{"method": "r", "file": "script.R", "function": "noisy_ratio", "columns": ["x"]}]},
    "variants": {
        "more estimators": [
            {
                "method": "r",
                "file": "script.R",
                "function": "two_ratios",
                "columns": ["x"],
                "variants": ["plain", "raised"],
            }
        ]
    },
    "measure in R": {"report.measures": [{"file": "script.R", "function": "largest_error"}]},
    "benchmark": {"more estimators": [{"method": "benchmark", "estimator": "model", "to": "direct"}]},
    "sweep": {
        "more estimators": [{"name": "MQ {b_psi}", "method": "mquantile", "model": "x", "sweep": {"b_psi": [1, 2]}}]
    },
}
IN_R = {"r", "variants", "redraw in R", "measure in R", "own design in R"}
ALTERNATIVES = [
    {"redraw", "redraw in R", "redrawn predictors"},
    {"measure", "measure in R"},
    {"stored samples", "own design", "own design in R"},
    {"scenarios", "scenarios of options"},
]
"""Groups of features that set the same key, so that no two of them can be in one config."""


def write_inputs():
    """Write every file that a feature names into the working folder, and return the register."""
    register = make_register(size=600, domains=6)
    register["z"] = (register["y"] * np.random.default_rng(1).uniform(0.2, 0.8, len(register))).round(4)
    register["hours"] = register["id"] % 7 + 30
    register["region"] = np.where(register["ind"] < "d4", "north", "south")
    register["town"] = register["ind"] + "-" + (register["id"] // 6 % 10).astype(str)
    samples = [drawn(register, number, size=120).assign(replicate=number) for number in range(1, 5)]
    pd.concat(samples)[["replicate", "id", "weight"]].to_csv("samples.csv", index=False)
    samples[0].drop(columns="replicate").to_csv("survey.csv", index=False)
    Path("plugin.py").write_text(PLUGIN)
    Path("script.R").write_text(SCRIPT)
    return register


def study_with(register, *features):
    """Return a config, and the settings that add these features to it. A whole block is set before its keys."""
    settings = {key: value for name in features for key, value in FEATURES[name].items() if key != "more estimators"}
    if "variables" in features and {"redraw", "redrawn predictors"}.intersection(features):
        settings["population.redraw.z"] = "y * uniform()"
    more = [estimator for name in features for estimator in FEATURES[name].get("more estimators", [])]
    study = config(register, {"name": "direct", "method": "ht"}, EBP, *more, design={"size": 120})
    return study, dict(sorted(settings.items(), key=lambda setting: "." in setting[0]))
