"""The recommended estimator in a bad year, and whether one sample tells when an estimator is wrong."""

import numpy as np
import pandas as pd

import simstudy
from benchmarks.measuring import Row, build_study
from benchmarks.registers import NEIGHBOUR, RATIO, SKIPPED, index, read, study_of_one
from simstudy.estimation.difference_estimator import comparisons
from simstudy.simulation.experiment import one_thread
from simstudy.simulation.outcome import Outcome, evaluate

_SHOCKED = ["br_municipal_gdp", "eu_ets", "us_county_farms", "us_hospitals"]
_GREG = {"name": "GREG", "method": "greg", "model": "previous"}


def _bad_years(register):
    """Each one's name, response, the domains that it hits, and the most of GREG's error that is allowed there."""
    y, luck = register["current"], np.random.default_rng(1).random(len(register))
    by_size = register["domain"].value_counts().index
    three = by_size[[0, len(by_size) // 8, len(by_size) // 4]]
    is_hit = register["domain"].isin(three)
    return [
        ("A quarter close in three domains", y * ~(is_hit & (luck < 0.25)), three, 0.8),
        ("Large units fall 40% in three domains", y * np.where(is_hit & (register["sc"] >= 3), 0.6, 1), three, 1.15),
        ("A tenth close everywhere", y * (luck >= 0.1), by_size, 0.55),
        ("Seven in ten are zero", y * (luck >= 0.7), by_size, 0.55),
        ("Yes or no", 1.0 * (luck < 0.05 + 0.05 * register["sc"]), by_size[: len(by_size) // 2], 0.55),
    ]


def shocks(scratch):
    if (registers := index()) is None:
        yield SKIPPED
        return
    rows = []
    for name in _SHOCKED:
        register = read(registers.loc[name])
        for number, (shock, y, hit, limit) in enumerate(_bad_years(register)):
            estimators = [RATIO | {"mse": NEIGHBOUR | {"draws": 48}}, _GREG]
            study = study_of_one(register.assign(current=y), registers.loc[name], estimators)
            results = simstudy.run(study, scratch / f"{name}{number}", replicates=60, report=False)
            truth = results.truth[results.truth["domain"].isin(hit) & (results.truth["truth"] > 0)]
            rrmse = results.performance.merge(truth[["domain"]]).groupby("estimator")["rrmse"].mean()
            ends = results.dataset("intervals").merge(truth)
            rows.append(
                {
                    "shock": shock,
                    "limit": limit,
                    "log_ratio": np.log(rrmse[RATIO["name"]] / rrmse["GREG"]),
                    "bias": results.ranking.set_index("estimator").loc[RATIO["name"], "grand_total_bias"],
                    "coverage": 100 * ends["truth"].between(ends["lower"], ends["upper"]).mean(),
                }
            )
    for shock, row in pd.DataFrame(rows).groupby("shock", sort=False).mean().iterrows():
        yield Row(f"{shock}: RRMSE over GREG's", np.exp(row["log_ratio"]), at_most=row["limit"])
        yield Row("  the total's absolute bias (%)", abs(row["bias"]), at_most=3)
        yield Row("  coverage in the domains that are hit (%)", row["coverage"], at_least=85)


def alarms(scratch):
    """The truth and the estimator that is too high are checked as a plugin that gives totals alone would be."""
    if (registers := index()) is None:
        yield SKIPPED
        return
    rows = []
    for name, about in registers.iterrows():
        experiment = build_study(
            study_of_one(read(about), about, [RATIO | {"mse": NEIGHBOUR | {"draws": 24}}])
        ).experiment
        truth = experiment.table.truth(1)
        for number in range(1, 51):
            sample = experiment.sample(number)
            with one_thread():
                found = evaluate(sample, experiment.estimators[0], with_mse=True)
                cases = {
                    "robust_ratio": (simstudy.estimate_of(sample, RATIO["name"]), found),
                    "15% too high": (simstudy.Estimate(), Outcome(1.15 * found.estimates, found.mse)),
                    "the truth": (simstudy.Estimate(), Outcome(truth, 0 * truth)),
                }
                for case, (estimate, outcome) in cases.items():
                    (check,) = comparisons(sample, estimate, outcome, ["previous", "size"])
                    marked = 1.0 if check.is_sum_contradicted else check.contradicted.mean()
                    rows.append((name, case, 100 * (check.row()["alarm"] != "none"), 100 * marked))
    table = pd.DataFrame(rows, columns=["register", "case", "alarm", "marked"]).groupby(["register", "case"]).mean()
    raised, marked = table["alarm"].unstack(), table["marked"].unstack()["robust_ratio"]
    yield raised.assign(marked=marked).round(1).to_string()
    yield Row("Samples with an alarm for robust_ratio (%)", raised["robust_ratio"].mean(), at_most=10)
    yield Row("  for an estimator that is 15% too high", raised["15% too high"].mean(), at_least=80)
    yield Row("  for the true totals", raised["the truth"].mean(), at_most=10)
    yield Row("Domains that are marked for robust_ratio (%), on the worst register", marked.max(), at_most=5)
