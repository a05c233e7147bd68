"""`simstudy paper` on the user's own files."""

import os
from pathlib import Path

import pandas as pd
import pytest
import yaml

import simstudy
from simstudy.base import bundled
from simstudy.errors import ConfigError, StoreError
from simstudy.paper import skarke
from simstudy.paper.datasets import settings_for
from simstudy.paper.reproduce import reproduce
from tests.helpers import HT, make_register, run, stored


@pytest.mark.parametrize(
    ("populations", "only", "message"),
    [
        (["aidaa=x.csv"], [], "aida"),
        (["aida=absent.csv"], [], "no such file"),
        ([], ["smyth"], "smith"),
        (["dutch=."], ["talk"], "no paper of --only uses it"),
    ],
)
def test_mistakes_are_refused_before_any_work(populations, only, message):
    with pytest.raises(ConfigError, match=message):
        reproduce(Path("out"), 2, 1, None, False, populations, only)
    assert not Path("out").exists()


def test_a_small_register_with_other_codes_gets_a_design_that_fits():
    register = make_register().rename(columns={"x": "tax1", "y": "tto"})
    register.loc[0, "tto"], register.loc[1, "tax1"] = -5, None
    register.to_csv("own.csv", index=False)
    settings, notice = settings_for("dutch", Path("own.csv").resolve())
    assert "1,198 firms" in notice
    assert (settings["design"]["size"], settings["design"]["variable"]) == (299, "tax1")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "only", "columns"),
    [("aida", "talk", {"x": "t2018", "y": "t2020"}), ("dutch", "smith", {"x": "tax1", "y": "tto"})],
)
def test_nothing_calls_the_users_data_synthetic(source, only, columns):
    make_register(3000).rename(columns=columns).to_csv("own.csv", index=False)
    reproduce(Path("out"), 3, 2, None, False, [f"{source}=own.csv"], [only])
    assert sorted(path.parent.name for path in Path("out").glob("*/report.html")) == [only]
    for path in (*Path("out").glob("*.html"), *Path("out").glob("*/report.html"), *Path("out").rglob("*.md")):
        text = path.read_text(encoding="utf-8").lower()
        assert "synthetic" not in text.replace("robust synthetic", ""), path


@pytest.mark.skipif("SIMSTUDY_REFERENCE" not in os.environ, reason="emdi's Austrian files are not shipped")
def test_skarke_equals_the_printed_output():
    data = skarke.households(Path(os.environ["SIMSTUDY_REFERENCE"], "austria"))
    parts = [
        part
        for section in skarke.sections(data, skarke.estimates(data, Path("out"), 1, False))
        for part in section.parts
    ]
    tables = {part.name: part.data for part in parts if hasattr(part, "data")}
    exact = pd.concat(tables[name] for name in ("transformations", "weighted_model", "coefficients")).dropna()
    assert len(exact) == 68
    assert exact["ours"].tolist() == pytest.approx(exact["published"].tolist(), rel=2e-3)
    assert tables["states"]["ours"].tolist() == pytest.approx(tables["states"]["published"].tolist(), rel=0.05)


def test_a_bundled_study_sets_the_old_recipes_results_aside():
    quick = {"estimators": [HT], "report": {}}
    run("dutch_robust", replicates=2, settings=quick | {"population.synthetic": "dutch"})
    before = stored("out")
    after = run("dutch_robust", replicates=2, settings=quick)
    (home,) = Path("out/set_aside").glob("dutch-*")
    pd.testing.assert_frame_equal(stored(home), before)
    assert simstudy.load(home).manifest["config"]["population"]["synthetic"] == "dutch"
    assert after.manifest["config"]["population"]["synthetic"] == "dutch_symmetric"

    own = yaml.safe_load(bundled.studies()["dutch_robust"].read_text()) | quick | {"name": "dutch_robust"}
    own["design"]["table"] = str(bundled.studies()["dutch_robust"].with_name("dutch_allocation.csv"))
    with pytest.raises(StoreError):  # a user's own config is never moved aside unasked
        run(own, home, replicates=2)


@pytest.mark.slow
def test_the_gallery_meets_the_published_figures(cli):
    assert cli("paper", "--only", "molina_rao,marhuenda").status == 0
    for key, count in (("molina_rao", 3), ("marhuenda", 12)):
        table = pd.read_csv(f"results/paper/tables/comparison_{key}.csv")
        assert len(table) == count
        assert table["ours"].to_numpy() == pytest.approx(table["published"], rel=0.06)
        assert len(bundled.studies()[f"gallery/{key}"].read_text().splitlines()) < 50


def test_wuerz_et_al_need_their_files(cli):
    done = cli("paper", "--only", "wuerz")
    assert (done.status, "wuerz_samples.csv" in done.err) == (2, True)
