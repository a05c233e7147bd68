"""What worked with a release still works, and what it stored still opens and resumes."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import simstudy
from simstudy.base import bundled
from simstudy.config.loader import load_config
from simstudy.preparation.binding import bind
from tests.columns import columns
from tests.helpers import ROOT, config, in_order, run, stored
from tests.surface import surface

RELEASES = [ROOT / "tests" / "files" / f"{number}_release" for number in ("first", "second", "third")]
FIRST, SECOND, THIRD = RELEASES
CONFIGS = [
    pytest.param(release, path, id=f"{release.name}-{path.stem}")
    for release in RELEASES
    for path in sorted((release / "configs").rglob("*.yaml"))
    if path.stem != "wuerz"  # its data are not shipped
]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_name_option_and_flag_keeps_its_place_and_default(release):
    before = json.loads((release / "surface.json").read_text())
    now = surface([name.removeprefix("method ") for name in before if name.startswith("method ")])
    assert before.keys() - now.keys() == set()
    for name, parameters in before.items():
        for key, (position, default) in parameters.items():
            assert now[name][key] == [position, now[name][key][1] if default == "required" else default], (name, key)
        assert [key for key in now[name].keys() - parameters.keys() if now[name][key][1] == "required"] == [], name


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_table_is_still_written_and_its_columns_keep_their_order(release):
    before = json.loads((release / "columns.json").read_text())
    now = columns(release / "study.yaml", Path("out"))
    assert {name: [column for column in now.get(name, []) if column in before[name]] for name in before} == before


@pytest.mark.parametrize(("release", "path"), CONFIGS)
def test_its_bundled_configs_keep_their_names_and_are_valid(release, path):
    assert path.relative_to(release / "configs").with_suffix("").as_posix() in bundled.studies()
    loaded = load_config(path)
    assert len(bind(loaded).estimators) == len(loaded.variants)
    recipe = loaded.config.population.synthetic
    assert isinstance(recipe, dict) or recipe in bundled.recipes()


@pytest.mark.slow
@pytest.mark.parametrize(("release", "path"), CONFIGS)
def test_its_bundled_configs_run(release, path):
    quick = {
        f"estimators.{number}.mse.draws": 2
        for number, item in enumerate(load_config(path).config.estimators, 1)
        if item.mse and item.mse.method != "analytic"
    }
    assert run(path, replicates=1, settings=quick).ranking["mean_rrmse"].notna().all()


@pytest.mark.parametrize(
    ("study", "results", "corrected"),
    [
        (FIRST / "study.yaml", "results", []),
        (SECOND / "study.yaml", "results", ["benchmark", "greg", "robust_ratio"]),
        (SECOND / "built.yaml", "built", []),
    ],
    ids=["first", "second", "second, built"],
)
def test_its_results_resume_and_equal_a_fresh_run(capsys, study, results, corrected):
    folder = shutil.copytree(study.parent / results, Path("old"))
    chunks, before = set(folder.glob("estimates/*.parquet")), stored(folder)
    assert simstudy.load(folder).replicates == 3
    fresh = run(study, replicates=5).folder
    if results == "built":
        then, now = (pd.read_parquet(place / "populations.parquet") for place in (folder, fresh))
        pd.testing.assert_frame_equal(now[then.columns], then, rtol=1e-9)
        if not now[then.columns].equals(then):
            pytest.skip("these libraries build the populations with other last bits, so resuming is refused")
    capsys.readouterr()
    assert run(study, folder, replicates=5).replicates == 5
    said = capsys.readouterr().err
    assert all(name in said for name in corrected) if corrected else "Resuming: 2 of 5" in said
    assert corrected or chunks < set(folder.glob("estimates/*.parquet"))
    kept = (table.query(f"replicate <= 3 and estimator not in {corrected}") for table in (stored(folder), before))
    pd.testing.assert_frame_equal(*kept, check_exact=True)
    pd.testing.assert_frame_equal(stored(fresh), stored(folder), rtol=1e-5)


# The Fay-Herriot fit in "areas" uses Brent's search, which stops within 2 sqrt(eps) = 3e-8 of sigma2_u, relatively.
# Libraries that round the criterion differently can therefore give values that differ by twice that.
@pytest.mark.parametrize(("name", "rtol"), [("designs", 1e-9), ("areas", 1e-7)], ids=["designs", "areas"])
def test_the_third_release_s_results_resume_without_computing_again_and_equal_a_fresh_run(name, rtol, capsys):
    folder = shutil.copytree(THIRD / name, Path("old"))
    before = simstudy.load(folder).estimates
    chunks = set(folder.rglob("estimates/*.parquet"))
    try:
        run(THIRD / f"{name}.yaml", folder)
    except simstudy.StoreError as error:
        if "a library has changed the synthetic population" not in str(error):
            raise
        pytest.skip("these libraries build the population with other last bits, so resuming is refused")
    assert set(folder.rglob("estimates/*.parquet")) == chunks
    assert capsys.readouterr().err.count("All 3 replicates are already stored") == len(list(folder.rglob("estimates")))
    pd.testing.assert_frame_equal(in_order(run(THIRD / f"{name}.yaml").estimates), in_order(before), rtol=rtol)


def test_plugins_keep_the_names_that_have_since_become_built_in(register):
    Path("own.py").write_text(
        "import simstudy\n"
        "simstudy.estimator('robust_ratio', indicators='any')(lambda sample: simstudy.get_method('ht')(sample))\n"
        "simstudy.indicator('squared_poverty_gap')(lambda y, weights, threshold: 7)\n"
    )
    study = config(register, {"method": "robust_ratio"}, plugins="own.py", indicators=["squared_poverty_gap"])
    assert set(run(study).estimates["estimate"]) == {7}
    assert "auxiliary" in simstudy.get_method("robust_ratio").__annotations__
