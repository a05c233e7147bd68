import json
from pathlib import Path

import jsonschema
import pytest

from simstudy import ConfigError
from simstudy.base import bundled
from simstudy.commands.schema import config_schema
from simstudy.config.loader import load_config
from simstudy.config.yaml_text import read_yaml
from simstudy.preparation.binding import bind
from tests.helpers import write_config

STUDY = """
population: {file: register.csv, response: y, domain: ind}
design:
  strata: [ind, sc]
  variable: x
  size: 240
models: {linear: x + C(sc)}
estimators:
  - {name: HT, method: ht}
  - {name: EBP, method: ebp, model: linear, transform: log}
"""


def loaded(text=STUDY, settings=None, encoding="utf-8"):
    Path("study.yaml").write_bytes(text.encode(encoding))
    return load_config("study.yaml", settings)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("size:", "sise:", "design.sise: unknown key. Did you mean 'size'?"),
        ("estimators:", "estimator:", "estimator: unknown key. Did you mean 'estimators'?"),
        ("size: 240", "size: many", "design.size: must be a whole number; got 'many'."),
        ("size: 240", "size: -1", "design.size: must be greater than or equal to 1; got -1."),
        ("size: 240", "size: true", "design.size: must be a number"),
        (
            "size: 240",
            "size: 240\n  allocation: neymann",
            "design.allocation: 'neymann' is not valid. Did you mean 'neyman'?",
        ),
        ("  variable: x\n", "", "design: `allocation: neyman`, which is the default, needs `variable`."),
        ("response: y, ", "", "population.response: is required."),
        ("method: ebp", "method: epb", "estimators[2].method: there is no method 'epb'. Did you mean 'ebp'?"),
        ("method: ebp", "metod: ebp", "estimators[2].metod: unknown key. Did you mean 'method'?"),
        ("transform: log", "transfrom: log", "estimators[2].transfrom: unknown key. Did you mean 'transform'?"),
        (
            "transform: log",
            "transform: boxcox",
            "estimators[2].transform: 'boxcox' is not valid. Did you mean 'box_cox'?",
        ),
        ("transform: log", "interval: [2, 1]", "estimators[2].interval: must be rising"),
        ("transform: log", "shift: .inf", "estimators[2].shift: must be a finite number"),
        (
            "transform: log",
            "mse: {method: wild_bootstrap, draw: 9}",
            "estimators[2].mse.draw: unknown key. Did you mean 'draws'?",
        ),
        ("model: linear, ", "", "estimators[2].model: is required."),
        ("name: EBP", "name: HT", "estimators[2].name: 'HT' is repeated"),
        ("x + C(sc)", "y ~ x", "models.linear: give the right-hand side alone"),
        ("x + C(sc)", "x + (", "models.linear: cannot read the formula"),
        ("x + C(sc)", "ln(x)", "models.linear: unknown function 'ln'"),
        ("x + C(sc)", "x + y", "estimators: the response 'y' cannot be its own predictor"),
        (
            "models:",
            "report: {baseline: Ht}\nmodels:",
            "report.baseline: no estimator is called 'Ht'. Did you mean 'HT'?",
        ),
        (
            "models:",
            "replicates: {precison: 0.1}\nmodels:",
            "replicates.precison: unknown key. Did you mean 'precision'?",
        ),
        ("models:", "name: ../up\nmodels:", "name: it names the output folder"),
        (
            "models:",
            "scenarios: {name: [a, b]}\nmodels:",
            "scenarios: 'name' cannot differ between scenarios, because it names the output folder",
        ),
        (
            "method: ht",
            "method: benchmark, estimator: HT, to: EBP",
            "estimators: these depend on each other in a circle",
        ),
    ],
)
def test_a_mistake_is_reported_with_file_key_and_nearest_spelling(right, wrong, message):
    with pytest.raises(ConfigError) as error:
        bind(loaded(STUDY.replace(right, wrong)))
    assert f"study.yaml: {message}" in str(error.value)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (STUDY + "design: {}", "line 11: the key 'design' is repeated"),
        (STUDY.replace("  size", "\tsize"), "line 6: not valid YAML.*not tabs"),
        (STUDY.replace("register.csv", '"C:\\Users\\me.csv"'), "Windows path"),
        ("", "not a study"),
        ("a: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("a: &a [*a]", "an alias contains itself"),
        (
            "a0: &a0 [x, x, x, x, x]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]\n" for i in range(12)),
            "aliases expand",
        ),
        ("# padding\n" * 300_000, "the limit for a YAML file"),
        (
            STUDY.replace("transform: log", f"sweep: {{shift: {list(range(99))}, draws: {list(range(99))}}}"),
            "the limit is 1,000",
        ),
    ],
    ids=lambda value: value[:25],
)
def test_unreadable_and_oversized_files_are_refused(text, words):
    with pytest.raises(ConfigError, match=words):
        loaded(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "windows-1252"])
def test_configs_as_editors_save_them(encoding):
    text = STUDY.replace("response: y", "response: käive 2020").replace("\n", " \r\n")
    assert loaded(text, encoding=encoding).config.population.response == "käive 2020"


def test_scalars_mean_what_people_mean():
    text = STUDY.replace("transform: log", "transform: no, shift: 1e-4, census: yes").replace(
        "domain: ind", "domain: no"
    )
    text = text.replace("size: 240", "size: 2e2\n  unreliable: [{ind: 47.10}, {ind: 0111}]").replace(
        "register.csv", r"data\r.csv"
    )
    study = loaded(text)
    options = bind(study).estimators[1].options
    assert (options["transform"], options["shift"], options["census"]) == ("none", 0.0001, True)
    assert (study.config.population.domain, study.config.design.size) == ("no", 200)
    assert study.config.design.unreliable == ({"ind": "47.10"}, {"ind": "0111"})
    assert study.config.population.file == Path("data", "r.csv").resolve()


def test_a_sweep_expands_to_the_product_and_fills_the_name():
    sweep = 'name: "EBP {transform}", method: ebp, model: linear, sweep: {transform: [log, dual], shift: [1, 0.5]}'
    variants = loaded(STUDY.replace("name: EBP, method: ebp, model: linear, transform: log", sweep)).variants[1:]
    assert [item.name for item in variants] == [
        "EBP log shift=1",
        "EBP log shift=0.5",
        "EBP dual shift=1",
        "EBP dual shift=0.5",
    ]
    assert variants[1].options == {"model": "linear", "transform": "log", "shift": 0.5}


def test_settings_reach_keys_and_list_items_and_paths_are_relative_to_the_config(monkeypatch):
    study = loaded(settings={"design.size": 99, "estimators.EBP.shift": 2, "estimators[1].name": "direct"})
    assert (study.config.design.size, study.variants[1].options["shift"], study.baseline) == (99, 2, "direct")
    here = Path.cwd()
    monkeypatch.chdir(here.parent)
    config = load_config(here / "study.yaml").config
    assert (config.name, config.population.file) == ("study", here / "register.csv")


@pytest.mark.parametrize("name", bundled.studies())
@pytest.mark.slow
def test_bundled_studies_are_valid_and_say_that_they_are_synthetic(name):
    path = bundled.studies()[name]
    assert bind(load_config(name)).estimators
    assert "SYNTHETIC" in path.read_text(encoding="utf-8")
    jsonschema.validate(read_yaml(path), json.loads(config_schema()))


def test_the_schema_knows_each_methods_options():
    Path("study.yaml").write_text(STUDY.replace("transform: log", "transform: lgo"))
    with pytest.raises(jsonschema.ValidationError, match="lgo"):
        jsonschema.validate(read_yaml(Path("study.yaml")), json.loads(config_schema()))


def test_a_guessed_code_page_is_said(register, cli):
    path = Path(write_config(register))
    path.write_bytes(path.read_bytes() + "# Омск".encode("cp1251"))
    assert "is read as windows-1252" in cli("check", path).err
