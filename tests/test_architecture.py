"""The additions that docs/architecture.md describes, made to a copy of the package."""

import re
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest

import simstudy
from tests.helpers import COMMAND, HT, ROOT, blocks_of, page, write_config


@pytest.mark.slow
def test_an_mse_estimator_and_a_source_each_take_one_file_and_one_line(register):
    shutil.copytree(ROOT / "simstudy", "simstudy")
    for file, _, code in blocks_of("architecture"):
        if file:
            Path(file).write_text(code, encoding="utf-8")
    lines = re.findall(r"```\n(    .*\n)```", page("architecture"))
    places = {"mse/__init__.py": "_CLASSES = (\n", "config/schema.py": "class Config(Section):\n"}
    for (name, start), line in zip(places.items(), lines, strict=True):
        path = Path("simstudy", name)
        path.write_text(path.read_text(encoding="utf-8").replace(start, start + line), encoding="utf-8")

    mse = {"method": "flipping_bootstrap", "draws": 8, "inflation": 2}
    study = write_config(register, HT | {"mse": mse}, noise=0.2, replicates=20)
    subprocess.run([*COMMAND, "run", study, "--jobs", "2"], check=True)
    results = simstudy.load("results/study")
    assert results.tables["summary_mse"]["method"].tolist() == ["flipping_bootstrap"]
    rows = results.estimates.assign(population=lambda rows: (rows["replicate"] - 1) % 10 + 1)
    rows = rows.merge(results.table("populations"))
    assert rows["truth"].nunique() == 80
    by_domain = rows.assign(error=rows["estimate"] - rows["truth"]).groupby("domain")[["error", "truth"]].mean()
    written = pd.read_csv("results/study/tables/performance.csv")["relative_bias"].to_numpy()
    assert written == pytest.approx((100 * by_domain["error"] / by_domain["truth"]).to_numpy())
    assert subprocess.run([*COMMAND, "run", study, "--set", "noise=0.3"]).returncode == 2
