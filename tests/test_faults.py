"""Inputs that once went wrong, each run by its own command. tests/faults says what is right for each."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import simstudy
from tests.helpers import ROOT, require_r

FAULTS = ROOT / "tests" / "faults"
SAID = {
    "bounds/areas-benchmark-unweighted": (2, "`areas.population_size`"),
    "bounds/auxiliary-x1000": (0, "one unsampled unit has most of 'previous' in d00 .*d06 .*d17"),
    "bounds/benchmark-mean-uncovered-domain": (0, "the weights do not stand for D"),
    "bounds/benchmark-per-cent-head-count": (2, "a head_count lies between 0 and 1"),
    "bounds/census-sentinel-predictor": (0, r"missing_codes: \[-666666666\]"),
    "bounds/fh-floored-se": (0, "the direct variance of a04 is about 4e-10"),
    "design/fay-weights-without-rho": (2, "Set `rho: 0.5`"),
    "design/one-cluster-domain-tiny-se": (0, "without degrees of freedom"),
    "design/precision-cv-as-fraction": (0, "per cent"),
    "design/replicate-flag-column": (2, "'REPWTP' does not look like a replicate weight"),
    "ignored/estimate-ignores-overall": (0, "robust_ratio,all,total,180"),
    "ignored/estimate-ignores-scenarios": (0, "`scenarios` over population.response are not used.*exit 0"),
    "ignored/second-variable-overwrites": (0, "held a table with the response 'y', and this one has 'y2'.*set_aside"),
    "init/case-twins": (0, "there are only 4 if letter case is ignored"),
    "init/count-times-rate": (0, "The auxiliary is the product of staff and usual_pay"),
    "init/init-name-becomes-yaml": (0, "Results: results/s"),
    "init/init-name-normalised": (0, "The auxiliary is nº_ventas"),
    "init/init-picks-cluster-code": (0, "The models use x"),
    "init/init-skips-dirty-auxiliary": (0, "'previous' would explain 63%.*missing_codes"),
    "init/init-total-row": (0, "explains 64%.*row 122 is the sum of the other rows"),
    "init/long-panel": (2, "looks like a panel in long form"),
    "init/size-is-gappy-rank": (0, "The size measure is floor_area:"),
    "inputs/areas-gap-advice": (2, "`missing: drop` under `areas`"),
    "inputs/areas-header-case": (0, "'ESTIMATE' is taken for 'estimate'"),
    "inputs/column-on-other-sheet": (2, "'sales' is on the sheet 'figures', and 'region' on the sheet 'units'"),
    "inputs/derive-ignores-link": (0, "taken from the population by id"),
    "inputs/figures-no-file-keys": (0, "Settle it with `decimal.*read with decimal commas"),
    "inputs/figures-nul-label": (2, "must have the same groups"),
    "inputs/init-header-case-loses-growth": (0, "lower: 2 growth rates.*upper: 2 growth rates"),
    "inputs/label-row-under-header": (2, "skip_rows: 1"),
    "inputs/long-expression-traceback": (0, "status 2 .*derive.y: .*too long.* status 0 .* status 2 .*too large"),
    "inputs/million-cells-refused-late": (2, "1,000,000 cells; the limit is 100,000"),
    "inputs/parquet-folder-types": (0, "0111,123456789.12"),
    "inputs/smooth-refuses-missing-se": (0, "`smooth: true` supplies it"),
    "inputs/tilde-file-name": (0, "The auxiliary is previous"),
    "inputs/two-row-header": (2, "header_rows: 2"),
    "promises/csv-bom-first-column": (0, r"\['ht', 'ht'"),
    "promises/estimate-scenarios-refused": (0, "are not used.*new 0"),
    "promises/estimate-second-response-refused": (0, r"z \d+\.\d+$"),
    "promises/rate-intervals-changed": (0, r"ht,B,head_count,[^ ]*,0\.28\d+,0\.71\d+"),
    "promises/plugin-loses-component-column": (0, "mine has the lowest mean RRMSE"),
    "promises/plugin-series-own-index": (0, "mine repeats ht"),
    "r/r-column-with-gaps": (0, r"missing values as they are \(tax: 67\).*mine has the lowest mean RRMSE"),
    "r/r-file-exists-line-not-watched": (0, "1 A 354.0 B 378.0 2 A 396.0 B 420.0"),
    "r/r-mclapply-not-reproducible": (0, r"domain (1 A [\d.]+ B [\d.]+ 2 A [\d.]+ B [\d.]+) .* domain \1$"),
    "r/r-options-leak-between-estimators": (
        0,
        "A 1656.0 B 3996.0 2 A 1539.0 B 4626.0 .* A 1656.0 567.0 B 3996.0 27.0 2 A 1539.0 243.0 B 4626.0",
    ),
    "r/r-printed-arguments-swap-answers": (0, "2 A 198.0 396.0 198.0 B 210.0 420.0 210.0 3 A 216.0 432.0 216.0"),
    "r/r-profile-by-current-folder": (0, "(1 A 354.0 B 378.0 2 A 396.0 B 420.0.*){2}"),
    "r/r-s3-methods-not-found": (0, "A A 5.75 B B 8.75 .* 1 A 5.75 B 8.75"),
    "r/r-subpopulation-se": (0, "in_r warning no_mse the R function's MSEs and intervals are left out"),
    "r/r-under-areas": (0, "r has the lowest mean RRMSE for the mean: 6.28%"),
    "runs/broken-compiler": (0, "MQWR 1 has the lowest"),
    "runs/estimate-killed-while-writing": (0, "Estimates of"),
    "runs/stale-workers": (0, r"third \[(333\.\d+,? ?){12}\]"),
    "runs/text-scenario-traceback": (0, "Report: results/c/report.html"),
    "verdicts/damaged-truth-reported": (0, "truth.parquet is missing or damaged.*exit 2"),
    "verdicts/fixed-without-redraw": (
        0,
        "^(?!.*beyond Monte Carlo error).*no recommendation.*Every replicate had the same data",
    ),
    "verdicts/larger-sample-will-not-help": (
        0,
        r"missed in tiny \(68%\), where the allocation gives no more.*design.minimum",
    ),
    "verdicts/league-table-truth-round-zero": (0, "no recommendation.*true values vary round 0.*Go by the MSE"),
    "verdicts/noise-called-not-falling": (0, "^(?!.*(hardly falls|is missed)).*needs a sample of.*provisional"),
    "verdicts/study-ratio-drops-estimator": (
        0,
        "^Replicates.* Use ht for the total of sales.*ht is left out.*denominator was 0",
    ),
    "stages/areas-mse-advice": (2, r"FH ok .* can use analytic, parametric_bootstrap\.$"),
    "stages/fixed-truth-column": (0, "direct has the lowest mean RRMSE for the mean: 2.67%"),
    "stages/measure-of-intervals": (0, "Results: results/study"),
    "stages/one-stratum-needs-variable": (0, "ht has the lowest mean RRMSE for the total"),
    "stages/redraw-from-r-file": (0, "ht has the lowest mean RRMSE for the total: 3.07%"),
    "stages/response-parts-reach-r-unmarked": (0, "counts as an oracle.*ht has the lowest mean RRMSE.*mine .* oracle"),
    "stages/sample-past-stored": (2, "6 samples.* exit 2"),
    "stages/threshold-scenarios": (0, "Scenario 1 of 2: threshold = 4.*Scenario 2 of 2: threshold = 7"),
    "stages/with-replacement-refused": (0, "count as drawn with replacement"),
}
FIGURES = {
    "design/jackknife-stratified": ("se", [2021.9, 728.6]),
    "design/negative-calibrated-weight": ("se", [156.3, 147.3]),
    "design/replicate-median-dead-end": ("se", [5.42, 2.82]),
    "design/subpopulation-drops-clusters": ("se", [9617.5]),
    "formulas/pmax-of-three": ("estimate", [3006, 3084, 3014]),
    "inputs/counts-not-whole": ("estimate", [120, 230]),
    "r/factor-order-lost": ("estimate", [240, 360]),
    "r/r-codes-merged": ("estimate", [300, 1020]),
    "r/r-mean-replaced": ("estimate", [1108, 420, 39.571, 35]),
}
RATES = ["bounds/arcsine-zero-with-se", "bounds/rate-interval-below-zero"]
VERDICTS = ["areas-invented-sample-size", "grand-total-bias-missing-areas", "ht-mean-is-hajek", "size-for-every-domain"]
HOUSEHOLDS = "bounds/benchmark-household-size"

by_shell = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("bash"), reason="the commands are for bash")]


def each(cases):
    return pytest.mark.parametrize("case", [pytest.param(case, marks=by_shell) for case in cases])


def run_case(case):
    if case.startswith("r/") or any((FAULTS / case).glob("*.R")):
        require_r("survey")
    shutil.copytree(FAULTS / case, ".", dirs_exist_ok=True)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(["bash", "cmd.txt"], env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    said = " ".join(done.stdout.decode().split())
    assert "Traceback" not in said
    return done.returncode, said


def published(case):
    assert run_case(case)[0] == 0
    table = pd.read_csv(next(Path("results").glob("*/estimates.csv")))
    return table.assign(se=table["mse"] ** 0.5)


def test_every_case_is_held_to_something():
    cases = {path.parent.relative_to(FAULTS).as_posix() for path in FAULTS.glob("*/*/cmd.txt")}
    cases -= {case for case in cases if case.startswith(("margins/", "release/", "surveys/"))}  # in files of their own
    assert cases == {*SAID, *FIGURES, *RATES, HOUSEHOLDS, *(f"verdicts/{name}" for name in VERDICTS)}


@each(SAID)
def test_it_says_what_is_wrong(case):
    status, said = run_case(case)
    assert status == SAID[case][0], said
    assert re.search(SAID[case][1], said), said


@each(FIGURES)
def test_it_gives_the_right_figures(case):
    column, expected = FIGURES[case]
    assert published(case)[column].tolist() == pytest.approx(expected, rel=5e-4)


@each(RATES)
def test_rates_and_their_intervals_lie_inside_0_to_1(case):
    table = published(case)
    assert table[["lower", "estimate", "upper"]].stack().between(0, 1).all()
    assert (table["estimate"] > 0).all()
    assert table["mse"].notna().all()


@each([HOUSEHOLDS])
def test_a_rate_of_persons_meets_its_benchmark(case):
    rates = published(case).query("estimator == 'b'").set_index("domain")["estimate"]
    population = pd.read_csv("pop.csv")
    persons = population.groupby("area")["size"].sum()
    assert rates @ persons / persons.sum() == pytest.approx(0.485)


@each(["stages/with-replacement-refused"])
def test_the_weights_of_a_repeated_unit_are_added_up(case):
    run_case(case)
    assert simstudy.load("results/study").estimates.query("replicate == 1")["estimate"].tolist() == [51, 33]


@each(["stages/measure-of-intervals"])
def test_a_measure_gets_the_ends_of_the_intervals(case):
    run_case(case)
    assert simstudy.load("results/study").own_measures.iloc[:, -2].tolist() == pytest.approx([2 * 1.959964] * 13)


@each(["verdicts/areas-invented-sample-size"])
def test_a_study_of_areas_invents_no_sizes(case):
    assert run_case(case)[0] == 0
    results = simstudy.load("results/areas_study")
    page = (results.folder / "report.html").read_text(encoding="utf-8")
    assert not re.search(r"Population size|Sample size|1 sampled", page)
    assert results.domains[["population_size", "sample_size"]].isna().all(axis=None)
    assert "smallest direct standard error" in results.figure("heat_map").axes[0].get_xlabel()
    assert results.figure("efficiency").axes[0].get_xlabel() == "Direct standard error"


@each(["verdicts/grand-total-bias-missing-areas"])
def test_missing_estimates_give_no_grand_total_bias(case):
    assert "direct is left out of the comparison" in run_case(case)[1]
    assert np.isnan(simstudy.load("results/study").ranking.set_index("estimator")["grand_total_bias"]["direct"])


@each(["verdicts/ht-mean-is-hajek"])
def test_ht_gives_the_weighted_mean_or_the_total_over_the_known_size(case):
    assert published(case).query("indicator == 'mean'")["estimate"].tolist() == [15, 25]
    known = simstudy.estimate("c.yaml", settings={"estimators.1.mean": "known_size"}).estimates.set_index("indicator")
    assert known.loc["mean", "estimate"].tolist() == pytest.approx([10, 200 / 6])
    assert known.loc["mean", "mse"].tolist() == pytest.approx((known.loc["total", "mse"] / 36).tolist())


@each(["verdicts/size-for-every-domain"])
def test_the_size_for_every_domain_agrees_with_theory(case):
    assert run_case(case)[0] == 0
    row = pd.read_csv("out/tables/required_size_for_every_domain.csv").iloc[0]
    assert row["sample_size"] == pytest.approx(517, rel=0.1)
    assert row["lower"] < 517 < row["upper"]
