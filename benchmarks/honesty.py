"""What one sample can say of its own errors, against the truth of the real registers."""

import math
import time
from pathlib import Path

import numpy as np
import pandas as pd

import simstudy
from benchmarks.measuring import Row, build_study, median_seconds
from benchmarks.registers import (
    NEIGHBOUR,
    RATIO,
    RECOMMENDED,
    SKIPPED,
    geometric_mean,
    index,
    read,
    study_of_all,
    study_of_one,
)
from simstudy.config.yaml_text import read_yaml
from simstudy.report.findings.recommendation import GAIN_TO_SWITCH
from simstudy.report.measures.mse_quality import MseQuality
from simstudy.simulation.experiment import one_thread
from simstudy.simulation.outcome import evaluate

_BOOTSTRAPPED = 20
_SEEDS = 16
_SAMPLES = 4


def _quality(results):
    performance = results.by_indicator["total"]
    rows = MseQuality(performance).by_domain.merge(results.truth)
    rows = rows.assign(
        estimated=np.sqrt(rows["estimated_mse"]) / rows["truth"], true=np.sqrt(rows["empirical_mse"]) / rows["truth"]
    )
    means = rows.groupby("estimator", sort=False)[["coverage", "estimated", "true", "interval_score"]].mean()
    return means.assign(ratio=means["estimated"] / means["true"])


def errors(scratch):
    if (registers := index()) is None:
        yield SKIPPED
        return
    field = read_yaml(Path(__file__).with_name("errors.yaml"))
    results = simstudy.run(study_of_all(registers, field, replicates=100), scratch / "out", report=False)
    table = pd.concat({name: _quality(item) for name, item in results.scenarios.items()}, names=["register"])
    coverage, ratios, scores = (table[name].unstack(0, sort=False) for name in ("coverage", "ratio", "interval_score"))
    summary = {
        "coverage": coverage.mean(axis=1),
        "lowest": coverage.min(axis=1),
        "rrmse_ratio": geometric_mean(ratios),
        "from": ratios.min(axis=1),
        "to": ratios.max(axis=1),
        "interval_score": geometric_mean(scores),
    }
    yield pd.DataFrame(summary).round(2).to_string()


def intervals(scratch):
    """The neighbour bootstrap of `robust_ratio`, with its default draws."""
    for folder in ("", "validation"):
        if (registers := index(folder)) is None:
            yield SKIPPED
            return
        table = pd.DataFrame({name: _intervals(about, scratch / name) for name, about in registers.iterrows()}).T
        yield table.round(2).to_string()
        yield Row(f"Coverage (%) on the {folder or 'nine'} registers", table["coverage"].mean(), at_least=92)
        yield Row("  in the worst tenth of their domains", table["worst_tenth"].mean())
        yield Row("  of their grand totals", table["grand_total"].mean())
        yield Row("  estimated over true mean RRMSE, the lowest", table["ratio"].min(), at_least=0.7)
        yield Row("  and the highest", table["ratio"].max(), at_most=1.7)
        yield Row("  Monte Carlo error of a CV (%) in nine domains of ten, at worst", table["noise"].max(), at_most=10)


def _intervals(about, out):
    register = read(about).assign(whole="all")
    study = study_of_one(register, about, [RATIO | {"mse": NEIGHBOUR | {"replicates": _BOOTSTRAPPED}}])
    results = simstudy.run(study, out / "domains", replicates=100, report=False)
    coverage = MseQuality(results.by_indicator["total"]).by_domain["coverage"].sort_values()
    summed = {"population.aggregate_to": "whole", "estimators.1.mse": NEIGHBOUR | {"draws": 40}}
    whole = simstudy.run(study, out / "whole", replicates=40, report=False, settings=summed)
    experiment = build_study(study).experiment
    with one_thread():
        reseeded = (experiment.sample(1).in_context(seed=(seed,)) for seed in range(_SEEDS))
        roots = np.sqrt([evaluate(sample, experiment.estimators[0], True).mse[0] for sample in reseeded])
    roots = roots[:, roots.all(axis=0)]
    return {
        **_quality(results).iloc[0][["coverage", "ratio"]],
        "worst_tenth": coverage[: math.ceil(len(coverage) / 10)].mean(),
        "grand_total": _quality(whole).iloc[0]["coverage"],
        "noise": 100 * np.quantile(roots.std(axis=0, ddof=1) / roots.mean(axis=0), 0.9),
    }


def fay_herriot(scratch):
    if (registers := index()) is None:
        yield SKIPPED
        return
    models = {"none": "previous", "log": "log(previous + 1)"}
    estimators = [
        {
            "name": f"scale {scale}, {{smooth}}",
            "method": "fay_herriot",
            "model": model,
            "transform": scale,
            "mse": "analytic",
        }
        | {"sweep": {"smooth": [False, True]}}
        for scale, model in models.items()
    ]
    results = simstudy.run(
        study_of_all(registers, {"estimators": estimators}, replicates=200), scratch / "out", report=False
    )
    table = pd.concat({name: _quality(item) for name, item in results.scenarios.items()}, names=["register"])
    for measure in ("coverage", "true", "ratio"):
        yield f"{measure}\n{table[measure].unstack(sort=False).round(2).to_string()}"


def bootstrap_cost(scratch):
    mse = {"method": "neighbour_bootstrap", "match": ["t2018", "wp"], "draws": 200}
    estimators = [{"method": "robust_ratio", "auxiliary": "t2018", "size": "wp", "mse": mse}]
    experiment = build_study("aida", estimators=estimators, report={}).experiment
    sample, costs = experiment.sample(1), []
    for _ in range(3):
        with one_thread():
            fit = median_seconds(lambda: evaluate(sample.with_response(sample.y), experiment.estimators[0], False), 30)
            started = time.perf_counter()
            evaluate(sample.with_response(sample.y), experiment.estimators[0], True)
        costs.append((time.perf_counter() - started) / fit)
    detail = f"a fit takes {1000 * fit:.1f} ms"
    yield Row("200 neighbour draws on 5,000 of 71,568 units, in fits", np.median(costs), at_most=400, detail=detail)


def one_sample(scratch):
    """The ranking of a study from one sample, against that of the study on the register itself."""
    if (registers := index()) is None:
        yield SKIPPED
        return
    field = read_yaml(Path(__file__).with_name("league.yaml"))
    left_out = ("forest", "gamma", "HT ", "GREG c", "log EB,", "log EBP a", "REBLUP b", "M-q")  # slow, or twins
    left_out += ("ratio estimator w", "robust synthetic s", "robust ratio b")
    field["estimators"] = [item for item in field["estimators"] if not item["name"].startswith(left_out)]
    trials = []
    for name in registers.index:
        study = study_of_all(registers.loc[[name]], field, replicates=100)
        true = simstudy.run(study, scratch / name, report=False).ranking.set_index("estimator")["mean_rrmse"]
        known = build_study(study)
        units = known.population.table.to_pandas()
        for number in range(1, _SAMPLES + 1):
            selection = known.experiment.sample(number).selection
            config = field | {
                "population": study["population"] | {"file": units.drop(columns="current")},
                "sample": {
                    "file": units.iloc[selection.rows].assign(w=selection.weights),
                    "weights": "w",
                    "strata": ["domain", "sc"],
                },
                "pseudo_population": {"match": ["previous", "size"]},
            }
            results = simstudy.run(config, scratch / f"{name}{number}", replicates=60, report=False)
            built = results.ranking.set_index("estimator")
            winner, default = built.index[0], built.loc[RECOMMENDED]
            trials.append(
                {
                    "register": name,
                    "correlation": built["mean_rrmse"].corr(true, method="spearman"),
                    "apparent_gain": default["gap_to_best"] / default["mean_rrmse"],
                    "is_beyond_spread": default["verdict"] == "worse",
                    "true_gain": 1 - true[winner] / true[RECOMMENDED],
                    "winner_cost": true[winner] / true.min(),
                    "default_cost": true[RECOMMENDED] / true.min(),
                }
            )
    table = pd.DataFrame(trials)
    switches = table["is_beyond_spread"] & (table["apparent_gain"] >= GAIN_TO_SWITCH)
    table["advised_cost"] = table["winner_cost"].where(switches, table["default_cost"])
    yield table.groupby("register").mean().round(2).to_string()
    yield table.query("apparent_gain > 0").round(2).to_string()
    yield table.filter(like="cost").mean().round(3).to_string()
    yield Row(
        "Rank correlation of a study from one sample with the true one", table["correlation"].mean(), at_least=0.8
    )
