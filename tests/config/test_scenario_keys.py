"""Scenarios over keys outside the population and the design, and the report that compares them."""

from pathlib import Path

import pandas as pd
import pytest
import yaml
from scipy.stats import norm

import simstudy
from simstudy.config.loader import load_config
from simstudy.population.synthetic import recipe_from
from simstudy.preparation.prepare import prepare_study
from simstudy.report.pages.scenarios import EstimatorsDiffer
from tests.helpers import EBLUP, HT, LOG_EBP, config, prepared, run

ANALYTIC = HT | {"mse": "analytic"}
GREG = {"name": "GREG", "method": "greg", "model": "linear"}
RECIPE = {"units": 200, "draw": {"town": "ceil(id / 50)", "k": 1, "y": "k * exp(2 + normal())"}}


def towns(synthetic=RECIPE, **top):
    return {
        "replicates": 3,
        "population": {"synthetic": synthetic, "response": "y", "domain": "town"},
        "design": {"strata": ["town"], "allocation": "equal", "size": 60},
        "estimators": [HT],
        **top,
    }


def truths(study):
    return [prepare_study(loaded, quietly=True).truths[0][0] for _, loaded in load_config(study).scenarios]


def test_each_poverty_line_gives_its_own_study_and_resumes(capsys):
    study = towns(indicators=["head_count"], scenarios={"threshold": [4, 7]})
    results = run(study)
    alone = run(towns(indicators=["head_count"], threshold=7), "alone")
    pd.testing.assert_frame_equal(results.scenarios["threshold = 7"].estimates, alone.estimates)
    assert (results.scenarios["threshold = 4"].truth["truth"] < alone.truth["truth"]).all()
    capsys.readouterr()
    more = run(study | {"scenarios": {"threshold": [4, 5.5, 7]}})
    assert capsys.readouterr().err.count("already stored") == 2
    assert more.ranking["threshold"].tolist() == [4, 5.5, 7]


def test_labels_and_folders(register):
    sweep = {"design.size": [100], "report.level": [90], "estimators.EBP.shift": [1], "estimators[1].name": ["D"]}
    ((scenario, loaded),) = load_config(config(register, HT, LOG_EBP, scenarios=sweep)).scenarios
    assert scenario.label == "size = 100, level = 90, EBP.shift = 1, estimators[1].name = D"
    assert (loaded.config.report.level, loaded.variants[1].options["shift"], loaded.baseline) == (90, 1, "D")
    ((scenario, _),) = load_config(config(register, scenarios={"design.size": [100]})).scenarios
    assert scenario.folder == "size_100-ea4905"


def test_a_named_scenario_changes_only_what_it_names_and_settings_override_it(register):
    changes = {"estimators": {"EBP": {"shift": 2, "mse.draws": 7}}, "report": {"level": 80}, "replicates": 9}
    ebp = LOG_EBP | {"mse": "parametric_bootstrap"}
    study = config(register, HT, ebp, report={"overall": True}, scenarios=[{"name": "a", **changes}])
    loaded = load_config(study)
    assert loaded.variants[1].options == {"model": "log", "transform": "log", "shift": 2}
    assert (loaded.variants[1].mse.method, loaded.variants[1].mse.draws) == ("parametric_bootstrap", 7)
    assert (loaded.config.report.level, loaded.config.report.overall, loaded.config.replicates) == (80, True, 9)
    assert load_config(study, {"replicates": 2}).config.replicates == 2


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("scenarios.threshold", "cannot have scenarios of its own"),
        ("out", "Choose the folder with --out"),
        ("report.map.key", "only `estimate` uses it"),
        (".", "is not a config key"),
        ("treshold", "Did you mean 'threshold'"),
        ("estimators.TH.model", "the list has no item 'TH'"),
    ],
)
def test_keys_that_scenarios_cannot_vary(key, words):
    with pytest.raises(simstudy.ConfigError, match=words):
        load_config(towns(scenarios={key: [1, 2]}))


@pytest.mark.parametrize("synthetic", [RECIPE, "towns.yaml", "derived.yaml"])
def test_a_recipe_s_constant_scales_the_same_draws(synthetic):
    Path("towns.yaml").write_text(yaml.safe_dump(RECIPE, sort_keys=False))
    Path("derived.yaml").write_text("{base: towns.yaml, seed: 5}")
    once, thrice = truths(towns(synthetic, scenarios={"population.synthetic.draw.k": [1, 3]}))
    assert once == pytest.approx(prepared(towns(synthetic)).truths[0][0])
    assert thrice == pytest.approx(3 * once)
    (named,) = truths(towns(synthetic, scenarios=[{"name": "a", "population": {"synthetic": {"draw": {"k": 3}}}}]))
    assert named == pytest.approx(thrice)


@pytest.mark.parametrize(
    ("draw", "order"),
    [
        ({"k": 2}, ["town", "k", "y"]),
        ({"y": "k", "k": 2}, ["town", "k", "y"]),
        ({"m": 2, "k": "2 * m", "z": "y"}, ["town", "m", "k", "y", "z"]),
        ({"z": "y", "town": "z > 5"}, ["k", "y", "z", "town"]),
    ],
)
def test_the_drawing_order_of_a_recipe_with_a_base(draw, order):
    Path("towns.yaml").write_text(yaml.safe_dump(RECIPE, sort_keys=False))
    assert list(recipe_from({"base": "towns.yaml", "draw": draw}, Path(), "config").draw) == order


def test_a_recipe_cannot_be_its_own_base():
    Path("circle.yaml").write_text("{base: circle.yaml}")
    with pytest.raises(simstudy.ConfigError, match="is its own base"):
        prepared(towns("circle.yaml"))


def test_coverage_is_set_against_each_scenario_s_own_level(register):
    results = run(config(register, ANALYTIC, scenarios={"report.level": [50, 95], "replicates": [4, 8]}))
    table = results.tables["coverage"].set_index("scenario")
    for (label, scenario), level, count in zip(results.scenarios.items(), [50, 50, 95, 95], [4, 8] * 2, strict=True):
        rows = scenario.estimates.merge(scenario.truth)
        covers = (rows["estimate"] - rows["truth"]).abs() <= norm.ppf(0.5 + level / 200) * rows["mse"] ** 0.5
        expected = [level, 100 * covers.mean(), 100 * covers.mean() - level, count]
        assert table.loc[label, ["level", "coverage", "coverage_minus_level", "replicates"]].tolist() == pytest.approx(
            expected
        )
    assert results.tables["summary_mse"]["scenarios.replicates"].tolist() == [4, 8, 4, 8]
    assert results.performance.columns.is_unique


def test_only_the_estimators_of_every_scenario_are_compared_over_all(register):
    scenarios = [{"name": "a"}, {"name": "b", "estimators": [HT, GREG, EBLUP], "indicators": ["total", "mean"]}]
    answer, _ = run(config(register, HT, GREG, scenarios=scenarios))._answer()
    assert EstimatorsDiffer(["EBLUP"], has_comparison=True) in answer.findings
    assert set(answer.table.data["estimator"]) == {"HT", "GREG"}
    scenarios[1]["estimators"] = [HT, EBLUP]
    answer, _ = run(config(register, HT, GREG, scenarios=scenarios))._answer()
    assert answer.findings[0] == EstimatorsDiffer(["GREG", "EBLUP"], has_comparison=False)


def test_the_sample_size_needed_follows_each_scenario_s_own_target_and_estimators(register):
    sweep = {"design.size": [100, 400], "report.target_rrmse": [10, 20], "estimators.1.name": ["A", "B"]}
    rows = run(config(register, scenarios=sweep, replicates=3)).tables["required_sample_size"]
    assert rows["target_rrmse"].tolist() == rows["report.target_rrmse"].tolist() == [10, 10, 20, 20]
    assert rows["estimator"].tolist() == rows["estimators.1.name"].tolist()


def test_a_report_is_not_called_model_based_if_only_some_scenarios_are():
    results = run(towns(scenarios=[{"name": "a"}, {"name": "b", "seed": 2}], replicates=2))
    assert "Model-based" not in results.page.remark
    population = {"synthetic": {"units": 200, "draw": {"town": "ceil(id / 50)"}}, "redraw": {"y": "9 + normal()"}}
    results = run(towns(scenarios=[{"name": "a"}, {"name": "c", "population": population}], replicates=2))
    assert "In some scenarios only: Model-based." in results.page.remark
