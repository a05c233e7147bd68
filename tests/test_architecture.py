"""The additions that docs/architecture.md describes, made to a copy of the package."""

import re
import shutil
import subprocess
from graphlib import TopologicalSorter
from pathlib import Path

import pandas as pd
import pytest

import simstudy
from tests.helpers import COMMAND, HT, ROOT, blocks_of, page, write_config


@pytest.mark.slow
def test_a_sampler_an_mse_estimator_and_a_source_can_be_added_as_described(register):
    shutil.copytree(ROOT / "simstudy", "simstudy")
    for file, _, code in blocks_of("architecture"):
        if file:
            Path(file).write_text(code, encoding="utf-8")
    lines = re.findall(r"```\n(    .*\n)```", page("architecture"))
    places = [
        ("design/samplers/__init__.py", "_SELECTION_METHODS: tuple[type[SelectionMethod], ...] = (\n"),
        ("config/schema.py", "class DesignConfig(Section):\n"),
        ("mse/__init__.py", "_CLASSES = (\n"),
        ("config/schema.py", "class Config(Section):\n"),
    ]
    samplers = Path("simstudy", places[0][0])
    samplers.write_text(f"from simstudy.design.samplers.systematic import SystematicSampler\n{samplers.read_text()}")
    for (name, start), line in zip(places, lines, strict=True):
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

    for estimator, status in ((HT, 0), (HT | {"mse": "analytic"}, 2)):
        study = write_config(register, estimator, design={"systematic": True})
        done = subprocess.run([*COMMAND, "check", study], capture_output=True, text=True)
        assert (done.returncode, "`design.systematic` declares none" in done.stderr) == (status, bool(status))


def test_no_modules_import_each_other_even_for_type_checking():
    graph = pytest.importorskip("grimp").build_graph("simstudy", cache_dir=None)
    # The top-level package names the public interface, which it imports only on first use.
    imports = {module: graph.find_modules_directly_imported_by(module) - {"simstudy"} for module in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports)


def test_every_path_that_the_page_names_exists():
    prose = re.sub(r"```.*?```", "", page("architecture"), flags=re.DOTALL)
    added = {file for file, _, _ in blocks_of("architecture")}
    paths = set(re.findall(r"`([\w/]+(?:/|\.py))`", prose)) - added - {"schema.py"}
    assert [path for path in paths if not ((ROOT / "simstudy" / path).exists() or (ROOT / path).exists())] == []
