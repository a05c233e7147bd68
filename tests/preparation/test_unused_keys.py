"""No key is ignored in silence, and no table is replaced by another's."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import simstudy
from tests.helpers import HT, LOG_EBP, config, drawn, notes_of, run, survey


@pytest.mark.parametrize(
    ("estimator", "changes", "words"),
    [
        (HT, {"report": {"cv_limit": 10, "workbook": True}}, "do not apply here: report.cv_limit, report.workbook"),
        (HT, {"sample": {"file": "none.csv"}}, "do not apply here: sample"),
        (HT, {"design": {"allocation": "equal"}}, "design.variable does not apply to `allocation: equal`"),
        (HT, {"design": {"power": 0.3}}, "design.power does not apply"),
        (HT, {"threshold": 3}, "threshold does not apply"),
        (HT | {"outliers_by": "sc"}, {}, "estimators[1].outliers_by does not apply to `outliers: none`"),
        (HT | {"mse": {"method": "analytic", "draws": 9}}, {}, "mse.draws does not apply"),
        (LOG_EBP | {"interval": [0, 1]}, {}, "interval does not apply to `transform: log`"),
        (LOG_EBP | {"draws": 9}, {}, "draws does not apply to these indicators"),
        ({"method": "mquantile", "model": "x", "b_phi": 1}, {}, "b_phi does not apply to `adjustment: none`"),
    ],
)
def test_a_study_names_the_keys_that_it_does_not_use(register, estimator, changes, words):
    assert words in notes_of(config(register, estimator, **changes))


def test_an_option_that_serves_a_part_of_a_sweep_is_in_use(register):
    swept = {"method": "ebp", "model": "x", "shift": 1, "sweep": {"transform": ["none", "log"]}}
    assert "apply" not in notes_of(config(register, swept))


def test_estimate_names_a_simulation_s_keys_and_warns_of_scenarios_that_would_change_it(register):
    study = survey(register, drawn(register), scenarios={"design.size": [100, 200]}) | {
        "design": config(register)["design"]
    }
    assert "do not apply here: design, replicates, scenarios" in " ".join(simstudy.estimate(study).about["notes"])
    study["scenarios"] = {"population.response": ["y", "wp"]}
    results = simstudy.estimate(study)
    assert (
        "are not used. The table has the settings of the first scenario only (response = y)" in results.page.notices[0]
    )
    assert results.estimates.equals(simstudy.estimate(study, settings={"scenarios": None}).estimates)
    for settings in ({"population.response": "y"}, {"scenarios": None}):
        assert len(simstudy.estimate(study, settings=settings).estimates) == 8


@pytest.mark.parametrize("change", [{"response": "z"}, {"derive": {"y": "y * 2"}}, {"domain": "sc"}])
def test_another_table_in_the_folder_is_set_aside(register, change, capsys):
    sample = drawn(register).assign(z=1)
    simstudy.estimate(survey(register, sample), "out", report=False)
    Path("out/.simstudy-files.json").write_text("damaged")
    simstudy.estimate(survey(register, sample, HT, LOG_EBP), "out", report=False)
    before = Path("out/estimates.csv").read_bytes()
    other = survey(register, sample, population=change)
    other["sample"]["derived"] = False
    shutil.copytree("out", "replaced")
    simstudy.estimate(other, "out", report=False)
    (earlier,) = Path("out/set_aside").iterdir()
    assert f"moved to {earlier}" in capsys.readouterr().err
    assert (earlier / "estimates.csv").read_bytes() == before
    simstudy.estimate(other, "replaced", report=False, overwrite=True)
    assert not Path("replaced/set_aside").exists()
    for folder in ("out", "replaced"):
        assert set(pd.read_csv(f"{folder}/estimates.csv")["estimator"]) == {"HT"}


@pytest.mark.parametrize("name", ["../up", "..", ".. ", "C:up", "a\\b"])
def test_a_study_s_name_cannot_leave_results(register, name):
    with pytest.raises(simstudy.ConfigError, match="cannot be a path"):
        run(config(register, name=name), None)
