"""An output folder always equals what a fresh run of its config would give."""

import errno
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import simstudy
from simstudy.store import chunks
from simstudy.store.lock import locked
from tests.helpers import EBLUP, HT, LOG_EBP, ROOT, config, run, stored

CALLS = []


@simstudy.estimator("counted")
def counted(sample, *, factor: float = 1.0):
    CALLS.append((sample.name, sample.seed[1]))
    return factor * sample.domain_sum(sample.weights * sample.y) + sample.rng.standard_normal()


A, B = ({"name": name, "method": "counted"} for name in "AB")


def computed(study, **options):
    CALLS.clear()
    run(study, **options)
    calls = list(CALLS)
    shutil.rmtree("fresh", ignore_errors=True)
    run(study, "fresh", **options)
    for dataset in ("estimates", "parameters", "events"):
        pd.testing.assert_frame_equal(stored("out", dataset), stored("fresh", dataset), check_exact=True)
    return calls


def test_estimates_are_identical_for_one_and_two_workers_and_whatever_else_is_run(register):
    random = LOG_EBP | {"transform": "box_cox", "draws": 3}
    study = config(register, HT, random, indicators=["total", "gini"], replicates=30)
    one, two = run(study, "one"), run(study, "two", jobs=2)
    pd.testing.assert_frame_equal(one.estimates, two.estimates, check_exact=True)
    pd.testing.assert_frame_equal(one.parameters, two.parameters, check_exact=True)
    alone = run(study | {"estimators": [LOG_EBP | {"name": "first"}, random]}, "alone").estimates
    assert (
        alone.query("estimator == 'EBP'")["estimate"].tolist()
        == one.estimates.query("estimator == 'EBP'")["estimate"].tolist()
    )
    assert run(study | {"seed": 2}, "seed").estimates["estimate"][0] != one.estimates["estimate"][0]


def test_only_what_is_new_or_changed_is_computed(register):
    assert len(computed(config(register, A, EBLUP, replicates=3))) == 3
    assert computed(config(register, A, EBLUP, replicates=3)) == []
    assert computed(config(register, A, EBLUP, replicates=5)) == [("A", 4), ("A", 5)]
    assert computed(config(register, B, A, EBLUP, replicates=5)) == [("B", k) for k in range(1, 6)]
    assert computed(config(register, B | {"factor": 2}, A, LOG_EBP, replicates=5)) == [("B", k) for k in range(1, 6)]
    wrapper = {"name": "wrapper", "method": "benchmark", "estimator": "EBP", "to": "B"}
    computed(config(register, B, LOG_EBP, wrapper, replicates=5))
    computed(config(register, B | {"factor": 3}, LOG_EBP, wrapper, replicates=5))


def test_results_that_are_no_longer_asked_for_are_set_aside_and_come_back(register):
    computed(config(register, A, B, replicates=8))
    assert computed(config(register, A, replicates=3)) == []
    assert simstudy.load("out").replicates == 3
    assert computed(config(register, A, B, replicates=8)) == []


def test_an_edited_plugin_is_computed_again_alone(register):
    plugin = (
        "import simstudy\n@simstudy.estimator('mine')\ndef mine(sample):\n    return {} * sample.domain_sum(sample.y)\n"
    )
    study = config(register, A, {"method": "mine"}, plugins=["mine.py"])
    Path("mine.py").write_text(plugin.format(1))
    before = run(study).estimates.query("estimator == 'mine'")["estimate"].sum()
    Path("mine.py").write_text(plugin.format(2))
    assert computed(study) == []
    assert stored("out").query("estimator == 'mine'")["estimate"].sum() == pytest.approx(2 * before)


@pytest.mark.parametrize("what", ["seed", "design", "population", r"population \(it differs in wp\)"])
def test_other_samples_are_refused_without_overwrite(register, what):
    before = run(config(register), report=what == "seed").estimates
    changed = {
        "seed": config(register, seed=2),
        "design": config(register, design={"size": 200}),
        "population": config(register.assign(y=register["y"] + 1)),
    }.get(what, config(register.assign(wp=1)))
    with pytest.raises(simstudy.StoreError, match=f"another {what}.*--overwrite"):
        run(changed)
    pd.testing.assert_frame_equal(simstudy.load("out").estimates, before)
    mine = [Path("out", name) for name in ("notes.txt", "tables/mine.csv", "estimates/_mine.txt")]
    for path in mine:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    run(changed, overwrite=True)
    pd.testing.assert_frame_equal(simstudy.load("out").estimates, run(changed, "fresh").estimates)
    assert [path.read_text() for path in mine] == ["mine"] * 3
    assert not [*Path("out").glob("report.html"), *Path("out").glob("figures/*")]


def test_a_folder_with_someone_elses_files_or_in_use_is_refused(register):
    Path("out").mkdir()
    Path("out/report.html").write_text("mine")
    with pytest.raises(simstudy.StoreError, match=r"already has report\.html"):
        run(config(register))
    with locked(Path("busy")), pytest.raises(simstudy.StoreError, match="in use by another run"):
        run(config(register), "busy")


@pytest.mark.parametrize("dataset", ["estimates", "parameters", "events"])
@pytest.mark.parametrize("damage", ["flip", "truncate", "delete"])
def test_a_damaged_chunk_is_found_and_computed_again(register, dataset, damage):
    study = config(register, A, EBLUP)
    run(study)
    path = min(Path("out", dataset).glob("*.parquet"))
    content = bytearray(path.read_bytes())
    content[len(content) // 4] ^= 1
    path.unlink()
    if damage != "delete":
        path.write_bytes(content if damage == "flip" else content[:50])
    partial = simstudy.load("out")
    assert (partial.replicates, partial.page.remark) == (5, "Partial run: 5 of 6 replicates.")
    assert computed(study) == [("A", 1)]


@pytest.mark.parametrize("writes", range(1, 16, 2))
def test_a_full_disk_at_any_moment_loses_nothing(register, monkeypatch, writes):
    run(config(register, A, B, EBLUP, replicates=4))
    study, left, write = config(register, A, B | {"factor": 2}, EBLUP), iter(range(writes)), Path.write_bytes

    def fill_up(path, content):
        if next(left, None) is None:
            write(path, content[:10])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fill_up)
        with pytest.raises(simstudy.RunError, match="No space left on device"):
            run(study)
    assert not [call for call in computed(study) if call[0] == "A" and call[1] <= 4]


def test_a_crash_between_copying_and_deleting_a_chunk_leaves_no_duplicates(register, monkeypatch):
    run(config(register, A, B))
    with monkeypatch.context() as patch:
        patch.setattr(chunks.StoredChunk, "delete", lambda self: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run(config(register, A))
    assert computed(config(register, A, B)) == []


@pytest.mark.slow
def test_a_precision_target_stops_at_the_same_replicate_for_any_number_of_workers(register):
    study = config(register, HT, EBLUP, replicates={"precision": 0.02, "max": 2000})
    one, two = run(study, "one"), run(study, "two", jobs=2)
    assert 100 < one.replicates == two.replicates == run(study, "one").replicates < 2000
    assert (one.ranking["mcse"] <= 0.02 * one.ranking["mean_rrmse"]).all()
    assert run(study | {"replicates": {"precision": 0.001, "max": 120}}).replicates == 120


def test_a_folder_of_format_version_1_opens_whole():
    folder = shutil.copytree(ROOT / "tests" / "files" / "format_1", Path("old"))
    results = simstudy.load(folder)
    assert (results.manifest["format_version"], results.replicates, results.is_partial) == (1, 5, False)
    for dataset in ("estimates", "parameters", "events", "bootstrap"):
        assert len(results.dataset(dataset)) == len(pd.read_parquet(folder / dataset)) > 0
    expected = pd.read_csv(folder / "expected_performance.csv", dtype={"domain": str})
    pd.testing.assert_frame_equal(results.performance.iloc[:, : expected.shape[1]], expected, check_dtype=False)
    assert "MSE estimation" in [section.title for section in results.page.sections]


@pytest.mark.parametrize("kind", ["redrawn", "table"])
def test_a_folder_of_format_version_2_opens_whole_and_resumes(kind):
    home = ROOT / "tests" / "files" / "format_2"
    folder = shutil.copytree(home / kind, Path("old"))
    results = simstudy.load(folder)
    assert (results.manifest["format_version"], results.replicates, results.is_partial) == (2, 3, False)
    expected = pd.read_csv(home / f"{kind}_performance.csv", dtype={"domain": str})
    pd.testing.assert_frame_equal(results.performance[expected.columns], expected, check_dtype=False)
    chunks = set(folder.glob("estimates/*.parquet"))
    assert run(home / f"{kind}.yaml", folder, replicates=4).replicates == 4
    assert chunks < set(folder.glob("estimates/*.parquet"))


def test_a_newer_format_is_refused_and_left_alone(register):
    path = run(config(register)).folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text(encoding="utf-8")) | {"format_version": 99}))
    for attempt in (lambda: simstudy.load("out"), lambda: run(config(register))):
        with pytest.raises(simstudy.StoreError, match=r"format version 99.*Upgrade"):
            attempt()
