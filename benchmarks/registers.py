"""Estimators on real registers, which are not shipped. SIMSTUDY_REGISTERS names their folder.

It holds NAME.csv.gz for each, and index.csv with `name`, `sample_size` and `yardstick`: the lowest mean RRMSE that
any of 23 settings of the first release reached there.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import simstudy
from benchmarks.measuring import Row
from simstudy.config.yaml_text import read_yaml
from simstudy.fits.ratio import corrected_predictions, fit_two_part_model
from simstudy.models.robust.ratio import TuningConstants

RECOMMENDED = "robust ratio"
RATIO = {"name": RECOMMENDED, "method": "robust_ratio", "auxiliary": "previous", "size": "size"}
NEIGHBOUR = {"method": "neighbour_bootstrap", "match": ["previous", "size"]}
SKIPPED = "Skipped: set SIMSTUDY_REGISTERS to the folder of real registers."


def index(subfolder=""):
    """None if there are no registers."""
    if not (home := os.environ.get("SIMSTUDY_REGISTERS")):
        return None
    folder = Path(home, subfolder)
    table = pd.read_csv(Path(folder, "index.csv"), index_col="name")
    return table.assign(file=[str(Path(folder, f"{name}.csv.gz").resolve()) for name in table.index])


def read(about):
    return pd.read_csv(about["file"], dtype={"domain": str})


def study_of_one(register, about, estimators):
    return {
        "population": {"file": register, "id": "id", "response": "current", "domain": "domain"},
        "design": {"strata": ["domain", "sc"], "variable": "previous", "minimum": 2, "size": int(about["sample_size"])},
        "estimators": estimators,
    }


def study_of_all(registers, field, **top):
    return {
        "population": {"id": "id", "response": "current", "domain": "domain"},
        "design": {"strata": ["domain", "sc"], "variable": "previous", "minimum": 2},
        "scenarios": [
            {"name": row.Index, "population": {"file": row.file}, "design": {"size": row.sample_size}}
            for row in registers.itertuples()
        ],
        **field,
        **top,
    }


def _scores(results, registers):
    """Estimators by registers: the mean RRMSE over the yardstick. One that lacks over 1% of its estimates has none."""
    rows = results.performance.groupby(["estimator", "scenario"])
    is_complete = rows["replicates"].mean() >= 0.99 * results.manifest["config"]["replicates"]
    return rows["rrmse"].mean().where(is_complete).unstack()[registers.index] / registers["yardstick"]


def geometric_mean(table):
    return np.exp(np.log(table).mean(axis=1, skipna=False))


def league(scratch):
    yield from _league(index(), scratch)


def validation(scratch):
    """The same on the registers of the folder validation/, on which nothing is tuned."""
    yield from _league(index("validation"), scratch, is_validation=True)


def _league(registers, scratch, is_validation=False):
    if registers is None:
        yield SKIPPED
        return
    field = read_yaml(Path(__file__).with_name("league.yaml"))
    results = simstudy.run(study_of_all(registers, field, replicates=100), scratch / "out", report=False)
    scores = _scores(results, registers)
    bias = results.ranking.pivot(index="estimator", columns="scenario", values="grand_total_bias")
    table = scores.assign(worst=scores.max(axis=1, skipna=False), geometric_mean=geometric_mean(scores))
    yield (
        table.assign(median_abs_total_bias=bias.abs().median(axis=1)).sort_values("geometric_mean").round(2).to_string()
    )
    events = pd.concat(item.events for item in results.scenarios.values()).query("level == 'failure'")
    yield f"Failures in {100 * len(registers)} samples: {events.groupby('estimator').size().to_dict()}"
    yield f"Bias of its grand total (%): {bias.loc[RECOMMENDED].round(1).to_dict()}"
    totals = pd.DataFrame({name: _total_rrmse(item) for name, item in results.scenarios.items()})
    yield f"RRMSE of its grand total (%): {totals.loc[RECOMMENDED].round(1).to_dict()}"
    best_rival = scores[~scores.index.str.startswith(RECOMMENDED)].min().clip(upper=1)
    yield Row("robust_ratio in the league: geometric mean", table.loc[RECOMMENDED, "geometric_mean"], at_most=0.92)
    yield Row("  its worst register", table.loc[RECOMMENDED, "worst"], at_most=1.1)
    if is_validation:
        for name, part in {"the first four": slice(4), "those found later": slice(4, None)}.items():
            yield Row(f"  on {name}", geometric_mean(scores.iloc[:, part])[RECOMMENDED])
            yield Row("    over their best rivals", geometric_mean((scores / best_rival).iloc[:, part])[RECOMMENDED])
    yield Row(
        "  over the best rival of each register, the fair ones too", geometric_mean(scores / best_rival)[RECOMMENDED]
    )
    yield Row(
        "  its grand total's absolute bias (%), on the median register", bias.loc[RECOMMENDED].abs().median(), at_most=1
    )
    yield Row("  its grand total's RMSE over GREG's", geometric_mean(totals / totals.loc["GREG"])[RECOMMENDED])


def _total_rrmse(results):
    sums = results.estimates.groupby(["estimator", "replicate"], observed=True)["estimate"].sum()
    return 100 * np.sqrt(((sums / results.truth["truth"].sum() - 1) ** 2).groupby("estimator", observed=True).mean())


@simstudy.estimator("tuned_ratio")
def tuned_ratio(sample, *, power: float, weight_power: float, curve_bound: float, effect_bound: float):
    constants = TuningConstants(power, weight_power, curve_bound, effect_bound)
    return corrected_predictions(sample, fit_two_part_model(sample, "previous", "size", constants)).totals


def tuning(scratch):
    """Each register is scored with the constants that do best on the other eight, on samples of another seed."""
    if (registers := index()) is None:
        yield SKIPPED
        return
    grid = {
        "power": [0.5, 0.75, 1],
        "weight_power": [0, 1 / 3, 2 / 3],
        "curve_bound": [1, 2],
        "effect_bound": [1.5, 2, 3],
    }
    field = {"estimators": [{"name": "ratio", "method": "tuned_ratio", "sweep": grid}]}
    results = simstudy.run(study_of_all(registers, field, replicates=50, seed=2), scratch / "out", report=False)
    scores = _scores(results, registers)
    chosen = {name: geometric_mean(scores.drop(columns=name)).idxmin() for name in scores}
    left_out = pd.Series({name: scores.loc[setting, name] for name, setting in chosen.items()})
    yield pd.DataFrame({"chosen": chosen, "score": left_out.round(3)}).to_string()
    yield geometric_mean(scores).nsmallest(8).round(3).to_string()
    yield Row(
        "robust_ratio, tuned without each register: geometric mean", np.exp(np.log(left_out).mean()), at_most=0.95
    )
    yield Row("  its worst register", left_out.max(), at_most=1.1)
