"""For the same sample and seed, a function gives what a fresh Rscript gives that sources its file in its folder."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.base.randomness import random_stream
from simstudy.r_bridge.rscript import find_rscript
from tests.helpers import config, require_r

SCRIPTS = Path(__file__).with_name("scripts")
STYLES = sorted(folder.name for folder in SCRIPTS.iterdir())
BATCHES = [STYLES[start : start + 8] for start in range(0, len(STYLES), 8)]
REPLICATES, SEED = 5, 7
CHECKED_REPLICATES = (1, 4, 5)
PLAIN_CALL = """
base::local({{
  read <- function(name) utils::read.csv(base::file.path("{data}", name), stringsAsFactors = TRUE)
  sample <- read("sample{replicate}.csv")
  population <- read("population.csv")
  base::set.seed({seed})
  answer <- {function}(sample, population)
  mse <- if (base::is.null(answer$mse)) NaN else answer$mse
  values <- base::c(answer$total, base::rep_len(mse, 8))
  base::writeBin(base::as.double(values), base::file.path("{data}", "answer"))
}})
"""


def write_data(register, folder):
    """Draw the samples by hand, and write them for simstudy and as the data frames that the manual describes."""
    population = register.sort_values(["ind", "id"], ignore_index=True).assign(domain=lambda rows: rows["ind"])
    population[["x", "domain"]].to_csv(folder / "population.csv", index=False)
    samples = []
    for replicate in range(1, REPLICATES + 1):
        sample = population.groupby("ind").sample(10, random_state=replicate).sort_index()
        sample = sample.assign(weight=15.0, row=sample.index + 1, stratum=sample["ind"], replicate=replicate)
        sample[["x", "domain", "y", "weight", "row", "stratum"]].to_csv(folder / f"sample{replicate}.csv", index=False)
        samples.append(sample[["replicate", "id", "weight"]])
    pd.concat(samples).to_csv(folder / "samples.csv", index=False)


def in_plain_rscript(estimator, replicate, data):
    seed = random_stream(SEED, replicate, "estimator", estimator["name"]).integers(2**31 - 1)
    call = PLAIN_CALL.format(data=data.as_posix(), replicate=replicate, seed=seed, function=estimator["function"])
    (data / "call.R").write_text(call, encoding="utf-8")
    steps = ["-e", "source('mine.R',encoding='UTF-8')", "-e", f"source('{(data / 'call.R').as_posix()}')"]
    folder = estimator["file"].parent
    subprocess.run([find_rscript(), *steps], cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, check=True)
    return np.fromfile(data / "answer")


def test_there_are_enough_styles():
    assert len(STYLES) >= 25


@pytest.mark.slow
@pytest.mark.parametrize("styles", BATCHES, ids=lambda styles: styles[0])
def test_every_style_of_script_gives_the_answer_of_plain_rscript(register, styles):
    require_r("survey", "lme4")
    here = Path.cwd()
    register = register.round({"x": 3, "y": 3})  # so that both ways read exactly the same numbers
    write_data(register, here)
    estimators = []
    for style in styles:
        folder = Path(shutil.copytree(SCRIPTS / style, here / "scripts" / style))
        if (folder / "ourtools").exists():
            (folder / "library").mkdir()
            install = "install.packages('ourtools','library',repos=NULL,type='source')"
            subprocess.run([find_rscript(), "-e", install], cwd=folder, capture_output=True, check=True)
        for function in re.findall(r"^([fg]) <- ", (folder / "mine.R").read_text("utf-8"), re.MULTILINE):
            block = {"method": "r", "file": folder / "mine.R", "function": function, "columns": ["x"]}
            estimators.append({"name": f"{style} {function}", **block})
    expected = {
        (estimator["name"], replicate): in_plain_rscript(estimator, replicate, here)
        for estimator in estimators
        for replicate in CHECKED_REPLICATES
    }
    study = config(register, *estimators, replicates=REPLICATES, seed=SEED)
    study["design"] = {"samples": here / "samples.csv", "strata": ["ind"]}
    for jobs in (1, 2):
        results = simstudy.run(study, f"with_{jobs}", jobs=jobs, report=False)
        assert results.events.query("level == 'failure'")["message"].tolist() == []
        found = results.estimates.set_index(["estimator", "replicate"]).sort_index()
        for key, values in expected.items():
            in_study = found.loc[key].sort_values("domain")[["estimate", "mse"]].to_numpy().T.ravel()
            assert in_study == pytest.approx(values, rel=1e-12, nan_ok=True), (*key, jobs)
