"""The manual against the product."""

import re
import shlex
from pathlib import Path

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
        ("r", "results/in_r/report.html"),
        ("surveys", "results/published/estimates.xlsx"),
        ("output", "rrmse.png"),
        ("model_based", "results/paper_study/tables/mean_mse.csv"),
    ],
)
def test_a_page_runs_as_printed_from_an_empty_folder(cli, name, result):
    if name == "r":
        require_r()
    for file, language, code in blocks_of(name):
        if file:
            Path(file).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, {"__name__": "__main__"})
        elif language == "sh":
            for line in code.splitlines():
                program, *arguments = shlex.split(line)
                done = cli(*arguments)
                assert (program, done.status, "failed" in done.err) == ("simstudy", 0, False), done.err
    assert len(list(Path().glob(result))) == 1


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
