"""Whole processes: more workers, larger registers and longer runs."""

import subprocess
import sys
import time

import numpy as np
import pandas as pd

import simstudy
from benchmarks.measuring import Row, alternating, build_study, whole_process
from simstudy.base import bundled
from simstudy.base.arrays import Groups
from simstudy.config.yaml_text import read_yaml
from simstudy.design.precision_allocation import allocate_for_precision, variance_terms


def _run(scratch, *arguments, **options):
    return whole_process("run", "aida", "--out", scratch / "out", "--overwrite", "--no-report", *arguments, **options)


def workers(scratch):
    one, two = (_run(scratch, "--jobs", jobs, watch_memory=False).seconds for jobs in (1, 2))
    yield Row(
        "Two workers against one, 1,000 replicates, start-up included",
        one / two,
        at_least=1.7,
        detail=f"{two:.0f} s against {one:.0f} s",
    )
    few, many = (_run(scratch, "--jobs", 2, "--replicates", count).worker_mb for count in (100, 1000))
    yield Row(
        "A worker's peak memory in MB, 1,000 replicates", many, at_most=500, detail=f"{few:.0f} MB at 100 replicates"
    )


def _register(scratch, size, domains=None):
    """The synthetic firms over and over, each copy's turnover a little different. Returns the settings to use it."""
    firms, rng = build_study("aida").population.table.to_pandas().drop(columns="sc"), np.random.default_rng(0)
    firms = firms.iloc[np.arange(size) % len(firms)].assign(id=np.arange(size))
    firms[["t2018", "t2020"]] *= rng.lognormal(0, 0.05, (size, 2))
    if domains:
        firms["ind"] = firms["ind"].rank(method="first").sub(1).mul(domains / size).astype(int)
    firms.to_parquet(scratch / "register.parquet", index=False)
    return ["--set", "population.synthetic=", "--set", f"population.file={scratch / 'register.parquet'}"]


def tenfold(scratch):
    small, large = (
        _run(scratch, *_register(scratch, size), "--replicates", 200, "--jobs", 2) for size in (71_568, 715_680)
    )
    yield Row(
        "Ten times the population: time",
        large.seconds / small.seconds,
        at_most=11,
        detail=f"{large.seconds:.0f} s for 200 replicates",
    )
    yield Row(
        "Ten times the population: memory",
        large.total_mb / small.total_mb,
        at_most=11,
        detail=f"{large.total_mb:,.0f} MB",
    )


def country(scratch):
    settings = [*_register(scratch, 5_000_000, 2_000), "--set", "design.size=50000", "--set", "design.minimum=2"]
    usage = _run(scratch, *settings, "--replicates", 9, "--jobs", 2)
    if simstudy.load(scratch / "out").estimates["estimate"].isna().any():
        raise SystemExit("An estimator failed on the large register.")
    detail = f"{usage.seconds:.0f} s for 9 replicates on two workers"
    yield Row(
        "5 million units, 50,000 sampled, 2,000 domains: GB in all", usage.total_mb / 1000, at_most=4, detail=detail
    )


_READ = """
import sys, time
from simstudy.config.loader import load_config
from simstudy.preparation.prepare import prepare_study
settings = {"population.synthetic": None, "population.file": sys.argv[1], "design.size": 50000, "design.minimum": 2}
loaded = load_config("aida", settings | {"estimators": [{"method": "greg", "model": "t2018"}], "report": {}})
started = time.perf_counter()
prepare_study(loaded, quietly=True)
print(time.perf_counter() - started)
"""


def reading(scratch):
    _register(scratch, 5_000_000, 2_000)
    data = pd.read_parquet(scratch / "register.parquet").round(3)
    data.assign(name="Firm, Ltd").to_csv(scratch / "register.csv", index=False)
    for name in ("register.csv", "register.parquet"):

        def seconds(environment, name=name):
            return float(subprocess.check_output([sys.executable, "-c", _READ, name], env=environment, cwd=scratch))

        now, released = alternating(seconds, scratch, rounds=3)
        what = f"Reading and checking 5 million rows of {name}, against the last release"
        yield Row(what, now / released, at_most=1.1, detail=f"{now:.1f} s against {released:.1f} s")


@simstudy.estimator("stand_in")
def stand_in(sample, *, number: int):
    """Costs nothing, and stores as much as an EBP does."""
    totals = sample.domain_sum(sample.weights * sample.y) * sample.rng.lognormal(0, 0.1, len(sample.domains))
    return simstudy.Estimate(totals, {f"beta[{position}]": value for position, value in enumerate(totals[:12])})


def long_report(scratch):
    config = read_yaml(bundled.studies()["aida"]) | {"report": {}}
    config["estimators"] = [{"method": "stand_in", "sweep": {"number": list(range(23))}}]
    results = simstudy.run(config, scratch / "out", replicates=10_000, report=False)
    usage = whole_process("report", results.folder)
    rows = len(pd.read_parquet(results.folder / "estimates", columns=["replicate"]))
    yield Row(
        "Reporting on 10,000 replicates: GB",
        usage.total_mb / 1000,
        at_most=1,
        detail=f"{rows:,} estimates in {usage.seconds:.0f} s",
    )


def studies(scratch):
    for name in ("aida", "aida_robust", "dutch_robust", "dutch_transformed", "poverty"):
        usage = whole_process("run", name, "--out", scratch / name, "--jobs", 2, watch_memory=False)
        yield Row(f"simstudy run {name}: seconds on two workers, report included", usage.seconds)


def allocation(scratch):
    """5,000 strata of 200 units, and 1,000 domains that lie inside them or cut across them."""
    rng, strata = np.random.default_rng(1), Groups(np.arange(1_000_000) // 200, ("",) * 5000)
    x = rng.lognormal(strata.spread(rng.normal(size=5000)), 1)
    for kind, codes in {"nested": strata.codes // 5, "crossed": rng.integers(1000, size=len(x))}.items():
        domains, started = Groups(codes, ("",) * 1000), time.perf_counter()
        terms, allowed = variance_terms(x, strata, domains), (0.15 * domains.sum(x)) ** 2
        sizes = allocate_for_precision(terms, allowed, np.full(5000, 2), strata.sizes).sizes
        seconds, detail = time.perf_counter() - started, f"{sizes.sum():,} units"
        yield Row(f"An allocation for 1,000 {kind} targets in 5,000 strata (s)", seconds, at_most=10, detail=detail)
