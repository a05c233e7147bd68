"""Small synthetic registers, and short ways to run estimators on them."""

import functools
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import simstudy
from simstudy.base.arrays import Groups
from simstudy.config.loader import load_config
from simstudy.preparation.prepare import prepare_study

ROOT = Path(__file__).resolve().parent.parent
COMMAND = [sys.executable, "-m", "simstudy"]
HT = {"name": "HT", "method": "ht"}
EBLUP = {"name": "EBLUP", "method": "eblup", "model": "linear"}
LOG_EBP = {"name": "EBP", "method": "ebp", "model": "log", "transform": "log"}


def make_register(size=1200, domains=8, seed=0, effect=0.3):
    rng = np.random.default_rng(seed)
    domain, wp = np.arange(size) % domains, np.minimum(1 + rng.geometric(0.25, size) - 1, 30)
    x = wp * rng.lognormal(0, 0.6, size)
    y = x * np.exp(effect * rng.standard_normal(domains)[domain] + 0.4 * rng.standard_normal(size))
    columns = {"id": np.arange(1, size + 1), "ind": [f"d{code + 1}" for code in domain], "sc": 1 + (wp > 2) + (wp > 6)}
    return pd.DataFrame(columns | {"wp": wp, "x": x.round(4), "y": y.round(4)})


def config(register, *estimators, population=(), design=(), **top):
    return {
        "replicates": 6,
        "population": {"file": register, "id": "id", "response": "y", "domain": "ind", **dict(population)},
        "design": {"strata": ["ind", "sc"], "variable": "x", "size": 240, "minimum": 3, **dict(design)},
        "models": {"linear": "x + C(sc)", "log": "log(x) + C(sc)"},
        "estimators": list(estimators or [HT]),
        **top,
    }


def write_config(register, *estimators, **changes):
    register.to_csv("register.csv", index=False)
    Path("study.yaml").write_text(yaml.safe_dump(config("register.csv", *estimators, **changes), sort_keys=False))
    return "study.yaml"


def prepared(study, settings=None):
    return prepare_study(load_config(study, settings), quietly=True)


def run(study, out="out", **options):
    return simstudy.run(study, out, **{"jobs": 1, "report": False, **options})


def drawn(register, replicate=1, **design):
    """One sample of the register, with its columns and `weight`."""
    study = prepared(config(register, design=design))
    selection = study.experiment.sample(replicate).selection
    return study.population.table.to_pandas().iloc[selection.rows].astype({"sc": int}).assign(weight=selection.weights)


def survey(register, sample, *estimators, **changes):
    study = config(register.drop(columns="y", errors="ignore"), *estimators, **changes)
    del study["design"]
    return study | {"sample": {"file": sample, "weights": "weight", "strata": ["ind", "sc"]}}


def estimates(register, sample, *estimators, column="estimate", **changes):
    """Domains by estimators, for one indicator."""
    results = simstudy.estimate(survey(register, sample, *estimators, **changes), jobs=1, debug=True)
    return results.estimates.pivot(index="domain", columns="estimator", values=column)


def notes_of(study):
    return " ".join(prepared(study).population.table.notes.lines())


def truth_of(file, **population):
    """The domain totals of y by ind, as a study reads them from this file."""
    study = {
        "population": {"file": file, "response": "y", "domain": "ind", **population},
        "design": {"allocation": "proportional", "size": 2},
        "estimators": [HT],
    }
    ready = prepared(study)
    return dict(zip(ready.experiment.frame.areas.labels, ready.truths[0][0].round(6).tolist(), strict=True))


def in_order(table):
    keys = [name for name in ("replicate", "estimator", "indicator", "domain", "parameter", "kind") if name in table]
    return table.sort_values(keys, ignore_index=True)


def stored(folder, dataset="estimates"):
    return in_order(pd.read_parquet(Path(folder) / dataset))


def groups(codes):
    return Groups(np.asarray(codes), tuple(map(str, range(max(codes) + 1))))


def start(*arguments, **options):
    return subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")


def blocks_of(name):
    """A page's blocks of code: the file that one is to be saved as, its language, and its text."""
    return re.findall(r"(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)```", page(name), re.DOTALL)


@functools.cache
def _lacking_in_r(packages):
    if not shutil.which("Rscript"):
        return "R"
    look = "cat(Filter(function(name) !nzchar(system.file(package = name)), commandArgs(TRUE)))"
    return subprocess.run(["Rscript", "-e", look, *packages], capture_output=True, text=True).stdout if packages else ""


def require_r(*packages):
    """Skip the test without R and these packages, unless SIMSTUDY_REQUIRE_R says that it must run."""
    if lacking := _lacking_in_r(packages):
        (pytest.fail if os.environ.get("SIMSTUDY_REQUIRE_R") else pytest.skip)(f"{lacking} is not installed")


def formulas_of(path):
    prose = re.sub(r"```.*?```|`[^`]*`", "", path.read_text(encoding="utf-8"), flags=re.DOTALL)
    return [formula for _, formula in re.findall(r"(\$\$?)([^$]+)\1", prose)]
