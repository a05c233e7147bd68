"""The package as a stranger gets it."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import ROOT, blocks_of, page

pytestmark = pytest.mark.slow


def call(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def new_environment(folder, python=sys.executable):
    call(python, "-m", "venv", folder)
    return folder / ("Scripts" if os.name == "nt" else "bin")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """An environment with the wheel, no extra, and the example plugin."""
    folder = tmp_path_factory.mktemp("wheel")
    call(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, ROOT)
    scripts = new_environment(folder / "environment")
    call(scripts / "python", "-m", "pip", "install", *folder.glob("*.whl"), ROOT / "examples" / "simstudy-trimmed")
    return scripts / "simstudy"


def test_the_wheel_runs_a_bundled_study_and_the_starter_from_an_empty_folder(installed):
    assert "synthetic" in call(installed, "run", "aida", "--replicates", 20)
    assert Path("results/aida/report.html").exists()
    call(installed, "init")
    assert "Forecast" in call(installed, "check", "study.yaml")


def test_the_tutorial_runs_as_printed(installed, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    printed = set()
    for file, language, code in blocks_of("tutorial"):
        if file:
            Path(file).write_text(code, encoding="utf-8")
        elif language == "sh":
            printed = {
                line for command in code.splitlines() for line in call(installed, *command.split()[1:]).splitlines()
            }
        else:
            assert set(code.splitlines()) <= printed | {""}
    rows = pd.read_csv("results/published/estimates.csv").head(4).itertuples()
    assert all(
        f"| {row.domain} | {row.estimate:,.0f} | {row.cv:.1f} | {row.lower:,.0f} |" in page("tutorial") for row in rows
    )


@pytest.mark.parametrize("example", ["ratio", "trimmed"])
def test_the_example_plugins_run_with_two_workers(installed, example):
    call(installed, "run", ROOT / "examples" / f"{example}.yaml", "--jobs", 2, "--no-report")
    estimates = pd.read_parquet(f"results/{example}/estimates")
    assert estimates[estimates["estimator"].str.startswith(example)]["estimate"].count() == 100 * 20


def test_paper_gives_every_table_and_figure(installed):
    call(installed, "paper", "--replicates", 5)
    root = Path("results/paper")
    numbered = {
        "bocci_smith": ([2, 4, 5, 6, 7, 8], 9),
        "smith": ([3, 4], 6),
        "krieg": (range(1, 8), 12),
        "skarke": ([], 6),
    }
    for paper, (tables, figures) in numbered.items():
        files = [f"tables/table_{number}.{ending}" for number in tables for ending in ("csv", "md", "tex")]
        files += [f"figures/figure_{number + 1}.{ending}" for number in range(figures) for ending in ("png", "pdf")]
        assert [name for name in files if not (root / paper / name).exists()] == []
    index = (root / "index.html").read_text(encoding="utf-8")
    assert index.index("synthetic populations") < index.index("<table")
    assert all((root / link).exists() for link in re.findall(r'href="(\w+/[^"]+)"', index))
    assert (
        pd.concat(map(pd.read_csv, root.glob("tables/comparison_*.csv")))[["published", "ours", "mcse"]]
        .notna()
        .all(axis=None)
    )
    assert pd.read_csv(root / "tables" / "studies.csv")["failures"].sum() == 0


def assert_tests_pass(scripts, *requirements):
    call(
        scripts / "python", "-m", "pip", "install", *requirements, "pytest", "pytest-xdist", "hypothesis", "jsonschema"
    )
    call(scripts / "python", "-m", "pytest", "-q", "-n", "auto", "--dist", "loadfile", "-m", "not slow", ROOT / "tests")


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the oldest versions have wheels for Python 3.11 alone")
def test_the_oldest_dependencies_pass_the_tests(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    oldest = [item.replace(">=", "==") for item in project["dependencies"] + extras["files"] + extras["forest"]]
    assert_tests_pass(new_environment(tmp_path / "environment"), *oldest, ROOT)


def test_python_3_13_passes_the_tests(tmp_path):
    pyenv = sorted(Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")).glob("versions/3.13*/bin/python"))
    if not (python := pyenv[-1] if pyenv else shutil.which("python3.13")):
        pytest.skip("Python 3.13 is not installed")
    assert_tests_pass(new_environment(tmp_path / "environment", python), f"{ROOT}[files,forest]")
