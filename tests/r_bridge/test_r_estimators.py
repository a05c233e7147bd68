"""Estimators in R."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import yaml

import simstudy
from tests.helpers import EBLUP, HT, ROOT, config, drawn, estimates, require_r, run, stored, survey
from tests.r_bridge.helpers import in_r, side_by_side

WITH_SIGNALS = pytest.mark.skipif(sys.platform == "win32", reason="it needs signals or forks")
EXAMPLE = {"method": "r", "file": ROOT / "examples" / "in_r.R", "columns": ["x"], "options": {"model": "x"}}


def r_processes():
    """Those that work below this test's folder."""
    found = psutil.process_iter(["cmdline", "cwd"])
    return [item for item in found if "server.R" in str(item.info["cmdline"]) and item.info["cwd"] == str(Path.cwd())]


@pytest.mark.slow
def test_the_examples_on_survey_and_lme4_equal_ours(register):
    require_r("survey", "lme4", "quantreg")
    ours = [{"name": "GREG", "method": "greg", "model": "x", "mse": "analytic"}, EBLUP | {"model": "x"}]
    theirs = [EXAMPLE | {"name": name, "function": name} for name in ("greg", "eblup", "quantile_synthetic")]
    results = run(config(register, *ours, *theirs, replicates=2))
    values, errors = side_by_side(results), side_by_side(results, "mse")
    assert values["greg"].to_numpy() == pytest.approx(values["GREG"].to_numpy(), rel=1e-9)
    assert errors["greg"].to_numpy() == pytest.approx(errors["GREG"].to_numpy(), rel=1e-9)
    assert values["eblup"].to_numpy() == pytest.approx(values["EBLUP"].to_numpy(), rel=1e-5)
    assert values["quantile_synthetic"].notna().all()
    assert {"R", "R lme4", "R survey"} <= results.manifest["contributing_versions"].keys()
    assert "R" not in run(config(register, HT), "plain").manifest["versions"]


def test_it_gets_the_data_as_they_are(register):
    labels = ["Île", "東京", 'a"); quit("', "NA", "007", "1e5", "x\\y", "`z`"]
    register = register.assign(
        ind=[labels[int(code[1]) - 1] for code in register["ind"]], **{"stop('é')": register["x"]}
    )
    register["kind"] = np.where(register["id"] == 1, "rare", "usual")
    body = """
    stopifnot(identical(levels(sample$kind), c("rare", "usual")), is.numeric(sample$sc), "Île" %in% sample$domain)
    stopifnot(identical(sample[["stop('é')"]], population[["stop('é')"]][sample$row]), !"y" %in% names(population))
    stopifnot(nlevels(sample$stratum) == 24, is.null(sample$cluster), nrow(population) == 1200)
    stopifnot(identical(k, 2), identical(words, c("a", "stop()")))
    stopifnot(identical(more, list(on = TRUE, mixed = list(1, "b"))))
    expansion(sample)[8:1, ]"""
    options = {"k": 2, "words": ["a", "stop()"], "more": {"on": True, "mixed": [1, "b"]}}
    method = in_r(body, arguments=", k, words, more", columns=["kind", "sc", "stop('é')"], options=options)
    results = run(config(register, HT, method, replicates=2))
    assert results.events.empty, results.events["message"].tolist()
    values = side_by_side(results)
    assert values["R"].to_numpy() == pytest.approx(values["HT"].to_numpy())


@pytest.mark.parametrize(
    ("trouble", "message"),
    [
        ('stop("ça ne va pas")', "R: ça ne va pas"),
        ('{cat("farewell\\n"); quit(status = 3)}', "R quit with status 3. Its last output was: farewell"),
        pytest.param("tools::pskill(Sys.getpid(), 11)", "R crashed .*caught segfault", marks=WITH_SIGNALS),
        ("repeat {}", "no answer in 1 seconds"),
        ("return(data.frame(domain = 1:8, total = 1))", "the labels are d1"),
        ("return(rbind(expansion(sample), expansion(sample)))", "several rows"),
        ("return(NULL)", "must return a data frame"),
    ],
)
@pytest.mark.slow
def test_trouble_costs_one_replicate(register, trouble, message):
    unlucky = drawn(register, 2)["y"].sum()
    method = in_r(f"if (abs(sum(sample$y) - unlucky) < 1e-6) {trouble}\nexpansion(sample)", arguments=", unlucky")
    results = run(config(register, HT, method | {"options": {"unlucky": float(unlucky)}, "timeout": 1}, replicates=3))
    assert results.events["replicate"].tolist() == [2]
    assert results.events["message"].str.contains(message).all(), results.events["message"][0]
    values = side_by_side(results).drop(2)
    assert values["R"].to_numpy() == pytest.approx(values["HT"].to_numpy())
    assert r_processes() == []


def test_printing_does_no_harm_and_warnings_are_events(register):
    body = """
    print(population); message("hello"); system("echo outside"); plot(1); warning("mind the gap")
    totals <- expansion(sample)
    closeAllConnections(); sink(tempfile()); rm(list = ls(globalenv()), envir = globalenv())
    totals"""
    results = run(config(register, in_r(body), replicates=3))
    assert results.events["kind"].tolist() == ["r_warning"] * 3
    assert results.events["message"].str.startswith("mind the gap").all()
    assert results.estimates["estimate"].notna().all()
    assert not Path("Rplots.pdf").exists()


@pytest.mark.slow
def test_its_random_numbers_are_ours_whatever_the_workers(register, cli):
    noisy = in_r("data.frame(domain = levels(sample$domain), mean = rnorm(8))")
    seeded = in_r('RNGkind("Wichmann-Hill"); base::set.seed(1); expansion(sample)', "seeded")
    alone = run(config(register, noisy), "alone")
    register.to_csv("register.csv", index=False)
    Path("s.yaml").write_text(yaml.safe_dump(config("register.csv", seeded, noisy)))
    said = cli("run", "s.yaml", "--jobs", "2", "--no-report").out
    pd.testing.assert_frame_equal(
        stored("results/s").query("estimator == 'R'").reset_index(drop=True),
        stored(alone.folder),
        check_dtype=False,
        check_categorical=False,
    )
    assert alone.estimates["estimate"].is_unique
    assert "'seeded': it calls set.seed" in said
    assert "'R': it calls" not in said
    assert r_processes() == []


@pytest.mark.parametrize(
    "design", [{}, {"strata": [], "allocation": "equal", "size": 20, "clusters": {"column": "village", "units": 6}}]
)
def test_the_population_bootstrap_hands_it_each_copied_register(register, design):
    @simstudy.estimator("plain_ratio")
    def plain_ratio(sample):
        slope = sample.y.sum() / sample.column("x").sum()
        return slope * sample.frame.domain_sum(sample.frame.column("x"))

    body = """stopifnot(identical(sample$x, population$x[sample$row]))
    sums <- tapply(population$x, population$domain, sum, default = 0)
    data.frame(domain = levels(sample$domain), total = sum(sample$y) / sum(sample$x) * sums)"""
    mse = {"mse": {"method": "population_bootstrap", "draws": 12}}
    register["village"] = register["id"] % 60
    theirs, ours = (
        run(config(register, method | mse, design=design, replicates=2), method["method"]).estimates
        for method in (in_r(body, columns=["x"]), {"name": "R", "method": "plain_ratio"})
    )
    pd.testing.assert_frame_equal(theirs, ours)
    assert ours["mse"].notna().all()


def test_it_serves_a_real_survey_with_its_own_intervals_or_a_bootstrap(register):
    sample = drawn(register)
    own = in_r("data.frame(domain = levels(sample$domain), mean = 5, lower = 4, upper = 7)", "own")
    resampled = in_r("expansion(sample)", mse={"method": "neighbour_bootstrap", "match": ["x"], "draws": 8})
    table = simstudy.estimate(survey(register, sample, own, resampled), jobs=1).estimates.set_index("estimator")
    assert table.loc["own", ["estimate", "lower", "upper"]].drop_duplicates().to_numpy().tolist() == [[750, 600, 1050]]
    same = estimates(register, sample, HT | {"name": "R", "mse": resampled["mse"]}, column="mse")
    assert table.loc["R", "mse"].to_numpy() == pytest.approx(same["R"].to_numpy())


def test_rates_add_up_to_areas_and_get_the_threshold(register):
    body = "data.frame(domain = levels(sample$domain), head_count = threshold * 1:8 / 100)"
    register["half"] = np.where(register["ind"] < "d5", "low", "high")
    settings = {"indicators": ["head_count"], "threshold": 2, "population": {"aggregate_to": "half"}}
    found = estimates(register, drawn(register), in_r(body, arguments=", threshold"), **settings)
    assert found["R"].to_dict() == pytest.approx({"low": 0.05, "high": 0.13})


@pytest.mark.parametrize(
    ("body", "changes", "message"),
    [
        ("1 +* 2", {}, r"R.R:3:4: unexpected '\*'"),
        ("}\nlibrary(nowhere)\n{", {}, "no package called .nowhere"),
        ("1", {"function": "g"}, "no function 'g'. It has: expansion, f"),
        ("1", {"file": "absent.R"}, "there is no file"),
        ("1", {"columns": ["y"]}, "would hide yours"),
        ("1", {"columns": ["xx"]}, "no column 'xx'"),
        ("data.frame(domain = 'd1', estimate = 1)", {}, "no column for total, only domain, estimate"),
        ("data.frame(domain = 'd1', total = 1, mean = 1, mse = 1)", {}, "Call it `mse_total`"),
    ],
)
def test_a_mistake_stops_the_run_at_once(register, body, changes, message):
    with pytest.raises(simstudy.InputError, match=message):
        run(config(register, in_r(body) | changes))


def test_without_r_one_message_says_what_to_install(register, monkeypatch):
    monkeypatch.setenv("SIMSTUDY_RSCRIPT", "nowhere/Rscript")
    with pytest.raises(simstudy.ConfigError, match="apt-get install r-base-core"):
        run(config(register, in_r("1")))


def test_estimators_keep_their_helpers_and_options_to_themselves(register):
    methods = []
    for value in (1, 2):
        Path(f"helper{value}.R").write_text(f"k <- {value}\n")
        body = (
            f'data.frame(domain = levels(population$domain), total = k * list(...)$p)\n}}\n{{source("helper{value}.R")'
        )
        methods.append(in_r(body, f"r{value}", ", ...", options={"p": 10}))
    assert side_by_side(run(config(register, *methods, replicates=2))).drop_duplicates().to_numpy().tolist() == [
        [10, 20]
    ]


@pytest.mark.slow
def test_it_passes_the_suite():
    body = """predicted <- population$x * sum(sample$y) / sum(sample$x)
    if (!anyNA(sample$row)) predicted[sample$row] <- sample$y
    data.frame(domain = levels(sample$domain), total = tapply(predicted, population$domain, sum, default = 0))"""
    options = {key: value for key, value in in_r(body, columns=["x"]).items() if key not in ("name", "method")}
    checks = simstudy.check_method("r", options)
    assert checks.query("verdict == 'fails'").empty
    assert (checks["verdict"] == "passes").sum() > 15


@pytest.mark.slow
@WITH_SIGNALS
@pytest.mark.parametrize("jobs", [1, 2])
def test_no_r_outlives_a_kill(register, jobs):
    body = 'if (file.exists("began")) {file.create("busy"); repeat {}}\nfile.create("began"); expansion(sample)'
    register.to_csv("register.csv", index=False)
    Path("s.yaml").write_text(yaml.safe_dump(config("register.csv", in_r(body))))
    process = subprocess.Popen([sys.executable, "-m", "simstudy", "run", "s.yaml", "--jobs", str(jobs)])
    for _ in range(600):
        time.sleep(0.1)
        if Path("busy").exists():
            break
    running = r_processes()
    os.kill(process.pid, signal.SIGKILL)
    process.wait()
    assert running
    psutil.wait_procs(running, timeout=10)
    assert r_processes() == []


@pytest.mark.slow
def test_it_runs_on_dask_and_leaves_no_r_there(register):
    distributed = pytest.importorskip("distributed")
    study = config(register, in_r("data.frame(domain = levels(sample$domain), mean = rnorm(8))"), replicates=20)
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        results = simstudy.run(study, "dask", scheduler=cluster.scheduler_address, report=False)
        assert r_processes() == []
    pd.testing.assert_frame_equal(stored(results.folder), stored(run(study, "here").folder))


@WITH_SIGNALS
def test_forked_children_draw_different_numbers_that_depend_on_the_seed_alone(register):
    body = "draws <- parallel::mclapply(1:8, function(i) rnorm(1), mc.cores = 2)\n"
    study = config(register, in_r(body + "data.frame(domain = levels(sample$domain), total = unlist(draws))"))
    run(study, "resumed", replicates=2)
    whole, resumed = run(study), run(study, "resumed")
    pd.testing.assert_frame_equal(stored(whole.folder), stored(resumed.folder))
    assert whole.estimates["estimate"].is_unique
    assert whole.events.empty


@pytest.mark.parametrize(("seeding", "kinds"), [("", ["unseeded_cluster"]), ("try(clusterSetRNGStream(cl, 1))", [])])
def test_a_cluster_without_seeds_gets_a_warning(register, seeding, kinds):
    body = f"""library(parallel); cl <- structure(list(), class = "cluster"); {seeding}
    try(clusterApply(cl, list(), identity), silent = TRUE); expansion(sample)"""
    events = run(config(register, in_r(body), replicates=1)).events
    assert events.query("kind != 'own_seed'")["kind"].tolist() == kinds


def test_estimators_of_one_file_share_a_process_and_other_files_get_their_own(register):
    body = "data.frame(domain = levels(sample$domain), total = Sys.getpid())"
    methods = in_r(body, "a"), in_r(body, "a") | {"name": "a again"}, in_r(body, "b")
    ids = side_by_side(run(config(register, *methods, replicates=2))).drop_duplicates()
    assert len(ids) == 1
    assert ids["a"].item() == ids["a again"].item() != ids["b"].item()
