"""One core of simstudy against one of R, on the same sample of the synthetic population `aida`."""

import os
import statistics
import subprocess
from pathlib import Path

import numpy as np

from benchmarks.measuring import Row, build_study, median_seconds, require_agreement
from simstudy.base.arrays import Groups
from simstudy.fits.two_levels import two_level_model
from simstudy.models.least_squares import orthonormal_basis
from simstudy.models.mixed.two_levels import TwoLevelDesign
from simstudy.models.transformations.transforms import IDENTITY
from simstudy.simulation.experiment import Task, one_thread, run_task

_ONE_THREAD = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def _side_by_side(study, baseline, scratch, rounds, timed=None):
    """In alternating rounds, so that a change in the machine's speed hits both. Ours is a replicate, or `timed`."""
    experiment, path = study.experiment, scratch / "sample.csv"
    study.population.table.to_pandas().iloc[experiment.sample(1).index].to_csv(path, index=False)
    task, times = Task(range(1, 2), tuple(estimator.name for estimator in experiment.estimators)), []
    for _ in range(rounds):
        command = ["Rscript", Path(__file__).with_name("baselines.R"), baseline, path]
        theirs, check = map(float, subprocess.check_output(command, env=_ONE_THREAD).split())
        times.append((median_seconds(timed or (lambda: run_task(experiment, task)), 15), theirs))
    outcomes = dict(zip(task.estimators, run_task(experiment, task).outcomes[0], strict=True))
    if any(outcome.failures for outcome in outcomes.values()):
        raise SystemExit("An estimator failed, so its time means nothing.")
    ours, theirs = map(statistics.median, zip(*times, strict=True))
    return ours / theirs, f"{1000 * ours:,.1f} ms against {1000 * theirs:,.1f} ms", outcomes, check


def replicate(scratch):
    ratio, detail, outcomes, sigma2_e = _side_by_side(build_study("aida"), "lme", scratch, rounds=5)
    require_agreement("lme's error variance", outcomes["EBP log"].parameters["sigma2_e"], sigma2_e, 1e-4)
    yield Row("One replicate of 23 estimators, in nlme::lme fits", ratio, at_most=0.35, detail=detail)


def redrawn(scratch):
    """Molina and Rao's population, truth, direct estimator and EBP."""
    estimators = [{"method": "ht"}, {"method": "ebp", "model": "x1 + x2", "transform": "log"}]
    experiment = build_study("gallery/molina_rao", estimators=estimators).experiment
    experiment.sample(1).to_pandas(["x1", "x2"]).rename(columns={"domain": "ind"}).assign(sc=1).to_csv(
        scratch / "s.csv"
    )
    task, times = Task(range(1, 101), ("ht", "ebp")), []
    for _ in range(3):
        command = ["Rscript", Path(__file__).with_name("baselines.R"), "poverty", scratch / "s.csv"]
        theirs, sigma2_e = map(float, subprocess.check_output(command, env=_ONE_THREAD).split())
        times.append((median_seconds(lambda: run_task(experiment, task), 3) / 100, theirs))
    require_agreement(
        "lme's error variance", experiment.replicate(1, ["ebp"])[0].parameters["sigma2_e"], sigma2_e, 1e-4
    )
    ours, theirs = map(statistics.median, zip(*times, strict=True))
    detail = f"{1000 * ours:,.1f} ms against {1000 * theirs:,.1f} ms"
    yield Row("One replicate of Molina and Rao's study, in nlme::lme fits", ours / theirs, at_most=0.1, detail=detail)


def mquantile(scratch):
    both = {"method": "mquantile", "model": "linear"}
    estimators = [
        {"method": "robust_synthetic", "model": "linear"},
        both | {"sweep": {"weighted": [False, True], "adjustment": ["none", "chambers_dunstan"]}},
        both | {"adjustment": "welsh_ronchetti", "sweep": {"b_phi": [step / 4 for step in range(1, 13)]}},
    ]
    ratio, detail, outcomes, scale = _side_by_side(
        build_study("aida", estimators=estimators, report={}), "rlm", scratch, rounds=5
    )
    require_agreement("rlm's scale", outcomes["robust_synthetic"].parameters["scale"], scale, 1e-4)
    yield Row("Every M-quantile estimator, in MASS::rlm fits", ratio, at_most=1, detail=detail)


def slopes(scratch):
    estimators = [{"method": "eblup", "model": "C(sc) + wp", "random": "C(sc) + wp"}]
    ratio, detail, outcomes, theirs = _side_by_side(
        build_study("aida", estimators=estimators, report={}), "lmer", scratch, rounds=1
    )
    ours = outcomes["eblup"].parameters["reml_criterion"]
    require_agreement("lmer's REML criterion", ours, theirs, 1e-3)
    yield Row("Six random coefficients, times faster than lme4::lmer", 1 / ratio, at_least=100, detail=detail)
    yield Row("  its REML criterion, less lmer's", ours - theirs, at_most=0.01)


def ratio(scratch):
    estimators = [{"method": "robust_ratio", "auxiliary": "t2018", "size": "wp"}]
    cost, detail, _, _ = _side_by_side(build_study("aida", estimators=estimators, report={}), "rlm", scratch, rounds=5)
    yield Row("robust_ratio, in MASS::rlm fits", cost, at_most=0.4, detail=detail)


def next_steps(scratch):
    log, linear = (
        {"method": "lognormal_eb", "model": "log", "shift": 1},
        {"model": "linear", "adjustment": "welsh_ronchetti"},
    )
    field = {
        "A normal mixture of two": log | {"errors": "mixture"},
        "A normal mixture of three": log | {"errors": "mixture", "components": 3},
        "Skew-normal errors": log | {"errors": "skew_normal"},
        "GB2": log | {"errors": "gb2"},
        "The bias-corrected REBLUP": linear | {"method": "reblup"},
        "The M-quantile with both constants chosen": linear
        | {"method": "mquantile", "b_psi": "auto", "b_phi": "auto", "match": ["t2018", "wp"]},
    }
    for name, estimator in field.items():
        cost, detail, _, _ = _side_by_side(
            build_study("aida", estimators=[estimator], report={}), "lme", scratch, rounds=1
        )
        yield Row(f"{name}, in nlme::lme fits", cost, at_most=10, detail=detail)


def second_level(scratch):
    estimators = [{"method": "eblup", "model": "linear", "second_level": ["ind", "sc"]}]
    study = build_study("aida", estimators=estimators, report={})
    sample, formula = study.experiment.sample(1), study.loaded.config.models["linear"]

    def fit():
        with one_thread():
            two_level_model(
                sample.with_units(sample.frame, sample.selection, sample.y), formula, IDENTITY, ("ind", "sc")
            )

    cost, detail, outcomes, sigma2_e = _side_by_side(study, "nested", scratch, rounds=3, timed=fit)
    require_agreement("lmer's error variance", outcomes["eblup"].parameters["sigma2_e"], sigma2_e, 1e-4)
    yield Row("A fit of two levels, times faster than lme4::lmer", 1 / cost, at_least=20, detail=detail)

    def seconds(cells):
        rng, inner = np.random.default_rng(1), Groups(np.arange(5 * cells) // 5, ("",) * cells)
        x, outer = rng.normal(size=(5 * cells, 6)), Groups(np.arange(cells) // 10, ("",) * (cells // 10))
        y = rng.normal(size=len(x)) + inner.spread(rng.normal(size=cells) + outer.spread(rng.normal(size=len(outer))))
        with one_thread():
            return median_seconds(lambda: TwoLevelDesign(orthonormal_basis(x), inner, outer).fit(y), 5)

    yield Row("  its time for 50,000 cells, over that for 5,000", seconds(50_000) / seconds(5_000), at_most=15)
