"""What happens to an output folder between runs costs no results, and mixes none."""

import errno
import json
import os
import shutil
import sys
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import simstudy
from simstudy.base import versions
from simstudy.publication import workbook
from simstudy.store.lock import locked
from tests.helpers import EBLUP, HT, config, drawn, run, stored, survey


def chunk_names(folder="out"):
    return {path.name for path in Path(folder, "estimates").iterdir()}


@pytest.mark.parametrize("copy_too", [False, True])
@pytest.mark.parametrize("content", [None, "", '{"format_version": 1}'])
def test_a_lost_manifest_costs_no_chunk_and_lets_no_other_study_in(register, content, copy_too):
    study = config(register, HT, EBLUP)
    run(study)
    before = chunk_names()
    Path("out/manifest.json").unlink()
    if content is not None:
        Path("out/manifest.json").write_text(content)
    if copy_too:
        Path("out/.manifest-copy.json").unlink()
    other_class = register.assign(sc=register["sc"][::-1].to_numpy())
    for other in (
        study | {"seed": 2},
        config(other_class, HT, EBLUP),
        config(register, HT, EBLUP, design={"size": 99}),
    ):
        with pytest.raises(simstudy.StoreError, match="--overwrite"):
            run(other)
    assert run(study, replicates=8).replicates == 8
    assert before < chunk_names()
    run(study, "fresh", replicates=8)
    pd.testing.assert_frame_equal(stored("out"), stored("fresh"))


def test_stray_files_and_another_study_s_chunks_are_named_and_not_counted(register, capsys):
    run(config(register, seed=2), "other")
    run(config(register), replicates=1)
    for dataset in ("estimates", "parameters", "events"):
        shutil.copytree(f"other/{dataset}", f"out/{dataset}", dirs_exist_ok=True)
    Path("out/events/notes.txt").touch()
    capsys.readouterr()
    results = run(config(register))
    assert f"events/notes.txt, estimates/{min(chunk_names('other'))}".replace("/", os.sep) in capsys.readouterr().err
    assert "notes.txt" in results.page.notices[0]
    pd.testing.assert_frame_equal(results.estimates, run(config(register), "fresh").estimates)


def hold_open(monkeypatch, name):
    """As Windows does while a spreadsheet has the file."""
    for function, real, place in (("unlink", os.unlink, 0), ("replace", os.replace, 1)):

        def refuse(*paths, real=real, place=place, **options):
            if Path(paths[place]).name == name:
                raise PermissionError(errno.EACCES, "The file is being used by another process")
            return real(*paths, **options)

        monkeypatch.setattr(os, function, refuse)


def test_a_file_held_open_costs_no_estimates(register, monkeypatch):
    simstudy.estimate(survey(register, drawn(register)), "out", jobs=1, report=False)
    with monkeypatch.context() as patch:
        hold_open(patch, "estimates.csv")
        with pytest.raises(simstudy.RunError, match=r"estimates\.csv.*out of date.*estimates\.new\.csv"):
            simstudy.estimate(survey(register, drawn(register), EBLUP), "out", jobs=1, report=False)
    for table in (pd.read_csv("out/estimates.new.csv"), pd.read_parquet("out/estimates.parquet")):
        assert set(table["estimator"]) == {"EBLUP"}
    simstudy.estimate(survey(register, drawn(register), EBLUP), "out", jobs=1, report=False)
    assert not Path("out/estimates.new.csv").exists()


def test_a_long_table_goes_on_in_the_next_sheet_and_accents_open_in_excel(register, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_SHEET_ROWS", 6)
    register["ind"] = register["ind"].str.replace("d", "ä")
    results = simstudy.estimate(
        survey(register, drawn(register), report={"workbook": True, "byte_order_mark": True}), "out", report=False
    )
    book = openpyxl.load_workbook("out/estimates.xlsx")
    rows = [row for name in ("estimates", "estimates 2") for row in list(book[name].values)[1:]]
    assert [row[3] for row in rows] == pytest.approx(results.estimates["estimate"].tolist())
    assert Path("out/estimates.csv").read_bytes().startswith(b"\xef\xbb\xbfestimator,")
    assert Path("out/parameters.csv").read_bytes().startswith(b"estimator,")
    simstudy.estimate(survey(register, drawn(register)), "out", report=False)
    assert Path("out/estimates.csv").read_bytes().startswith(b"estimator,")


def test_the_manifest_keeps_every_version_that_contributed(register, monkeypatch):
    real = versions._version
    for replicates, pretended in ((2, "0.1"), (2, "0.2"), (4, "0.3")):
        monkeypatch.setattr(
            versions, "_version", lambda name, scipy=pretended: scipy if name == "scipy" else real(name)
        )
        results = run(config(register), replicates=replicates)
    assert results.manifest["contributing_versions"]["scipy"] == ["0.1", "0.3"]
    assert any("scipy 0.1 and 0.3" in part for part in results.page.parts() if isinstance(part, str))


def test_a_refusal_says_when_a_library_changed_the_synthetic_population():
    path = run("starter", replicates=1).folder / "manifest.json"
    manifest = json.loads(path.read_text(encoding="utf-8"))
    manifest["versions"]["scipy"], manifest["population"]["response_hash"] = "0.9", "other"
    path.write_text(json.dumps(manifest))
    with pytest.raises(simstudy.StoreError, match=r"library has changed the synthetic population: scipy 0\.9 to "):
        run("starter", replicates=1)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no flock to take away")
@pytest.mark.filterwarnings("ignore:flock")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_lock_still_holds_and_a_stale_one_says_how_to_clear_it(register, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    with locked(Path("out")), pytest.raises(simstudy.StoreError, match="in use by another run"):
        run(config(register))
    Path("out/.lock").write_text("123\nanother-node\n")
    with pytest.raises(simstudy.StoreError, match=r"delete out/\.lock"):
        run(config(register))
    Path("out/.lock").unlink()
    assert run(config(register)).replicates == 6
