"""No name from the data becomes config or code."""

import csv
import sys
import tempfile
import unicodedata
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st

from simstudy.config.yaml_text import inline_yaml, parse_yaml, yaml_comment
from tests.helpers import make_register, prepared, run

TRAPS = ["log", "C", "I", "np", "TRUE", "inf", "class", "None", "null", "no", "1e3", "0111", "~", "<<", "linear"]
TRAPS += [
    "Intercept",
    "size_class",
    "Auxiliary",
    "_quoted_0",
    "_alias_0_",
    "nº",
    "ﬁ",
    "\N{MICRO SIGN}",
    "e\u0301",
    "आय",
]
TRAPS += ["`", "'", '"', "\\", "#", ": ", ", ", "- ", "{a}", "[", "*", "&", "!", "%", "|", ".", "(", "=", "name: x"]
TRAPS += ["\n", "\r", "\t", "\x1b", "\x7f", "\x85", "\xa0", "\u2028", "\u2029", "\ufeff", "\uffff", "\U0001f600"]
TEXTS = st.lists(st.sampled_from(TRAPS) | st.text(min_size=1, max_size=4), min_size=1, max_size=3).map("".join)
FIRMS = make_register(size=120, domains=3)[["ind", "y", "x", "wp"]].assign(twin=lambda firms: 2 * firms["y"])
FIRMS.loc[0, "y"] = FIRMS.loc[0, "twin"] = -1
KEYS = {"seed", "replicates", "population", "design", "models", "estimators", "report"}


@given(TEXTS)
def test_any_text_is_read_back_and_stays_inside_its_comment(text):
    lines = [*yaml_comment(text * 20), f"{inline_yaml(text)}: {inline_yaml([text, {text: text}])}"]
    for read in (yaml.safe_load, lambda document: parse_yaml(document, "test")):
        assert read("\n".join(lines)) == {text: [text, {text: text}]}


def test_a_number_keeps_its_spelling():
    assert inline_yaml(parse_yaml("[47.10, 1e3, 0111, no]", "test")) == "[47.10, 1e3, '0111', 'no']"


def init_with(cli, names):
    """Returns the study's path, or None after a refusal."""
    folder = Path(tempfile.mkdtemp(dir="."))
    with (folder / "firms.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, quoting=csv.QUOTE_ALL).writerows([names, *FIRMS.to_numpy()])
    study = folder / "study.yaml"
    done = cli("init", study, "--from", folder / "firms.csv", f"--domain={names[0]}", f"--response={names[1]}")
    assert done.status == (0 if study.exists() else 2), done.err
    return study if study.exists() else None


def assert_runs_on_those_columns(path, names):
    assert yaml.safe_load(path.read_text(encoding="utf-8")).keys() == KEYS
    study = prepared(path)
    kept = FIRMS[1:]
    assert study.truths[0][0] == pytest.approx(kept.groupby("ind")["y"].sum().to_numpy())
    # A name such as `no` rightly keeps a column from being chosen, and as an id it changes the order of the rows.
    has_size = "size" in study.loaded.config.estimators[-1].model_extra
    used = study.population.frame.matrix("linear")[:, 1 : 2 + has_size]
    allowed = [["x", "wp"]] if has_size else [["x"], ["wp"]]
    assert sorted(used.tolist()) in [sorted(kept[columns].to_numpy().tolist()) for columns in allowed]
    domain, response = (unicodedata.normalize("NFC", name).strip() for name in names[:2])
    assert (study.loaded.config.population.domain, study.loaded.config.population.response) == (domain, response)
    assert run(path, path.parent / "out", replicates=1).estimates["estimate"].notna().all()


@pytest.mark.parametrize("examples", [4, pytest.param(200, marks=pytest.mark.slow)])
def test_any_names_give_a_refusal_or_a_study_of_exactly_those_columns(cli, examples):
    written = []

    @settings(max_examples=examples, phases=[Phase.explicit, Phase.generate], suppress_health_check=list(HealthCheck))
    @given(st.lists(TEXTS, min_size=5, max_size=5, unique=True))
    @example(["a\xa0b", "TRUE", "nº", "no.", "x\u2028name: taken #"])
    @example(["a\x85b", "a`b", "log", "C", "x\x85seed: 2"])
    def check(names):
        path = init_with(cli, names)
        written.append(path is not None)
        if path:
            assert_runs_on_those_columns(path, names)

    check()
    assert written[:2] == [True, True]
    assert np.mean(written) > 0.5


@pytest.mark.skipif(sys.platform == "win32", reason="Windows forbids most of these names")
@pytest.mark.parametrize("name", ["~reg.csv", "~/reg.csv", "a\nname: x #.csv", "a\\b\xa0.csv", "1.10"])
def test_any_file_name_is_found_again(cli, name):
    file = Path.cwd() / name
    file.parent.mkdir(exist_ok=True)
    FIRMS.to_csv(file, index=False)
    done = cli("init", "--from", file, "--response", "y", "--domain", "ind")
    assert done.status == 0, done.err
    assert yaml.safe_load(Path("study.yaml").read_text(encoding="utf-8")).keys() == KEYS
