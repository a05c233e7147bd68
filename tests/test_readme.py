"""The README's example against the product."""

import re
from pathlib import Path

import pytest

from tests.helpers import ROOT


@pytest.mark.slow
def test_the_readme_config_gives_the_table_that_it_shows(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", readme, re.DOTALL))
    Path("retail.yaml").write_text(blocks["yaml"], encoding="utf-8")

    done = cli("run", "retail.yaml")

    assert done.status == 0, done.err
    assert blocks["text"] in done.out
    assert Path("results/retail/figures/rrmse.png").exists()
