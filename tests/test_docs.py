"""The manual against the product."""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from pydantic import BaseModel

import simstudy
from simstudy.base import limits
from simstudy.config import schema
from simstudy.plugins.catalogue import built_in_methods
from simstudy.plugins.options import options_of
from tests.helpers import ROOT, blocks_of, formulas_of, page, require_r

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "result"),
    [
        ("plugins", "results/mine/report.html"),
        ("tables", "results/table/report.html"),
        ("clusters", "results/small/report.html"),
        ("r", "results/in_r/report.html"),
        ("designs", "results/designs/tables/mean_rrmse.csv"),
        ("surveys", "results/published/estimates.xlsx"),
        ("publishing", "results/turnover/table.xlsx"),
        ("output", "rrmse.png"),
        ("model_based", "results/paper_study/tables/mean_mse.csv"),
    ],
)
def test_a_page_runs_as_printed_from_an_empty_folder(cli, name, result):
    if name in ("r", "designs"):
        require_r()
    run_page(cli, name)
    assert len(list(Path().glob(result))) == 1


@pytest.mark.slow
def test_the_loop_in_r_and_its_config_give_the_table_that_the_page_shows(cli):
    require_r("lme4")
    run_page(cli, "from_r")
    loop = pd.read_csv("loop.csv", index_col="estimator")["mean_rrmse"]
    for row in simstudy.load("results/study").ranking.itertuples():
        assert abs(row.mean_rrmse - loop[row.estimator]) < 3 * 2**0.5 * row.mcse
        assert f"| {row.estimator} | {loop[row.estimator]:.2f} | {row.mean_rrmse:.2f} | {row.mcse:.2f} |" in page(
            "from_r"
        )


@pytest.mark.slow
def test_the_example_of_a_balanced_design_beats_neyman_sampling_for_ht():
    require_r("sampling")
    shutil.copytree(ROOT / "examples" / "balanced", "balanced")
    subprocess.run(["Rscript", "balanced/population.R"], check=True)
    results = simstudy.run("balanced/study.yaml", "out", replicates=30, report=False)
    neyman, balanced = (study.ranking.set_index("estimator").loc["HT"] for study in results.scenarios.values())
    assert balanced["mean_rrmse"] + 3 * balanced["mcse"] < neyman["mean_rrmse"] - 3 * neyman["mcse"]
    assert results.scenarios["Balanced"].domains["sample_size"].sum() == pytest.approx(300, abs=2)


def run_page(cli, name):
    """Save a page's files and run its code. Each line of a `text` block must be in the output of the code above it."""
    printed = io.StringIO()
    for file, language, code in blocks_of(name):
        if file:
            Path(file).write_text(code, encoding="utf-8")
        elif language == "python":
            with contextlib.redirect_stdout(printed):
                exec(code, {"__name__": "__main__"})
        elif language == "sh":
            for line in code.splitlines():
                program, *arguments = shlex.split(line)
                if program == "Rscript":
                    subprocess.run([program, *arguments], check=True)
                    continue
                done = cli(*arguments)
                assert (program, done.status, "failed" in done.err) == ("simstudy", 0, False), done.err
                print(done.out, done.err, sep="\n", file=printed)
        elif language == "text":
            assert lines_not_in_output(code, printed.getvalue()) == [], printed.getvalue()


def lines_not_in_output(shown, printed):
    """Return the lines of `shown` that were neither printed nor written to a CSV or Markdown file under results/.

    Spacing and line breaks are ignored, because they depend on the width of the terminal.
    """
    files = [path for suffix in ("csv", "md") for path in Path("results").rglob(f"*.{suffix}")]
    output = " ".join([printed, *(path.read_text(encoding="utf-8") for path in files)])
    words = f" {' '.join(output.split())} "
    return [line for line in shown.splitlines() if line.strip() and f" {' '.join(line.split())} " not in words]


def test_every_config_key_and_limit_is_described():
    text = page("config") + page("files")
    sections = [item for item in vars(schema).values() if isinstance(item, type) and issubclass(item, BaseModel)]
    assert [
        key for section in sections for key in section.model_fields if not re.search(rf"[`{{ ]{key}[`:]", text)
    ] == []
    for limit in (
        limits.YAML_BYTES,
        limits.YAML_VALUES,
        limits.ESTIMATORS,
        limits.SCENARIOS,
        limits.PSEUDO_POPULATIONS,
        limits.REPLICATES,
        limits.DRAWS,
        limits.TREES,
        limits.SYNTHETIC_UNITS,
        limits.DOMAINS,
        limits.MODEL_COLUMNS,
    ):
        assert f" {limit:,} " in text


def test_every_method_has_a_row_with_its_options():
    rows = dict(re.findall(r"^\| `(\w+)` \|(.*?)\|", page("estimators"), re.MULTILINE))
    for name, method in built_in_methods().items():
        assert set(re.findall(r"`(\w+)`", rows[name])) == {option.name for option in options_of(method)}


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text(encoding="utf-8")):
        linked = path.parent / (target or path.name)
        assert linked.exists()
        if heading:
            titles = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert heading in [title.replace("`", "").lower().replace(" ", "-") for title in titles]


def test_every_public_name_is_listed():
    assert set(re.findall(r"`(\w+)`", page("python"))) == {"simstudy", *simstudy.__all__}


def test_every_file_that_states_the_version_agrees():
    version = re.search(r'^version = "(.*)"', (ROOT / "pyproject.toml").read_text(), re.MULTILINE)[1]
    assert f"version: {version}\n" in (ROOT / "CITATION.cff").read_text()
    assert re.search(r"^## (\d.*)", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"), re.MULTILINE)[1] == version


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_formulas_keep_to_what_github_can_set(path):
    """It refuses some commands, and its Markdown drops a backslash before punctuation."""
    assert [formula for formula in formulas_of(path) if re.search(r"\\operatorname|\\[^a-zA-Z ]|\n", formula)] == []
