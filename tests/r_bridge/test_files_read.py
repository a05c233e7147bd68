"""A change to a file that an R script reads recomputes its results, and a change to any other file does not."""

import shutil
import sys
from pathlib import Path

import pytest

import simstudy
from tests.helpers import config, run
from tests.r_bridge.helpers import in_r

CORES = 1 if sys.platform == "win32" else 2
CONSTANT = "data.frame(domain = levels(sample$domain), total = a)"


def totals_of(study, out="out"):
    return set(run(study, out).estimates["estimate"])


@pytest.mark.slow
def test_an_edit_to_its_file_or_to_what_that_reads_is_noticed(register):
    def totals():
        return set(run(config(register, method, replicates=2), "out").estimates["estimate"])

    body = 'source("more.R"); data.frame(domain = levels(sample$domain), total = a + scan(table, quiet = TRUE) + {})'
    method = in_r(body.format(100), arguments=", table", options={"table": "b.txt"})
    Path("more.R").write_text("a <- 1\n")
    Path("b.txt").write_text("10\n")
    assert totals() == {111}
    Path("more.R").write_text("a <- 2\n")
    assert totals() == {112}
    Path("b.txt").write_text("20\n")
    assert totals() == {122}
    in_r(body.format(200), arguments=", table")
    assert totals() == {222}


@pytest.mark.parametrize(
    "reading",
    [
        'source(local = TRUE, file = "R/a.R")',
        'source(file.path("R", "a.R"))',
        'path <- "R/a.R"; source(path)',
        'for (file in list.files("R", full.names = TRUE)) source(file)',
        'source(paste0("R/", letters[1], ".R"))',
        'setwd("R"); eval(parse("a.R"))',
        f'a <- parallel::mclapply(1:2, function(i) source("R/a.R")$value, mc.cores = {CORES})[[1]]',
    ],
)
@pytest.mark.slow
def test_a_file_is_watched_however_it_is_named(register, reading):
    Path("R").mkdir()
    method = in_r(f"{reading}\ndata.frame(domain = levels(sample$domain), total = a)")
    for value in (1, 2):
        Path("R/a.R").write_text(f"a <- {value}\n")
        assert set(run(config(register, method, replicates=1), "out").estimates["estimate"]) == {value}


def test_a_new_file_that_it_looks_for_is_noticed_and_undoing_a_change_brings_the_results_back(register, capsys):
    Path("R").mkdir()
    body = f'a <<- 1; if (file.exists("b.R")) source("b.R"); for (file in Sys.glob("R/*.R")) source(file)\n{CONSTANT}'
    study = config(register, in_r(body), replicates=1)
    assert totals_of(study) == {1}
    Path("b.R").write_text("a <- 2")
    assert totals_of(study) == {2}
    Path("R/c.R").write_text("a <- 3")
    assert totals_of(study) == {3}
    Path("R/c.R").unlink()
    capsys.readouterr()
    assert totals_of(study) == {2}
    assert "already stored" in capsys.readouterr().err


def test_files_that_it_writes_or_only_mentions_and_a_move_of_the_project_recompute_nothing(register, capsys):
    Path("project").mkdir()
    Path("project/notes.txt").write_text("first")
    Path("project/a.txt").write_text("4\n")
    body = """unused <- "notes.txt"; log <- "log.txt"
    if (!file.exists(log)) file.create(log)
    cat("called\\n", file = log, append = TRUE)
    if (!file.exists("cache.rds")) saveRDS(scan("a.txt", quiet = TRUE), "cache.rds")
    a <- readRDS("cache.rds")
    """
    method = in_r(body + CONSTANT, "project/R") | {"name": "R"}
    assert totals_of(config(register, method, replicates=2)) == {4}
    Path("project/notes.txt").write_text("second")
    shutil.move("project", "moved")
    capsys.readouterr()
    assert totals_of(config(register, method | {"file": "moved/R.R"}, replicates=3)) == {4}
    assert "Resuming: 1 of 3" in capsys.readouterr().err


def test_a_file_that_changes_during_the_run_stops_it_and_is_recomputed(register):
    @simstudy.estimator("editor")
    def editor(sample):
        Path("a.txt").write_text("22\n")
        return sample.domain_sum(sample.y)

    Path("a.txt").write_text("1\n")
    study = config(register, in_r(f'a <- scan("a.txt", quiet = TRUE)\n{CONSTANT}'), {"method": "editor"}, replicates=2)
    with pytest.raises(simstudy.RunError, match=r"a\.txt, which R reads, changed during the run"):
        run(study)
    assert set(run(study).estimates.query("estimator == 'R'")["estimate"]) == {22}


def test_a_changed_file_that_redraw_reads_makes_another_population(register):
    Path("draw.R").write_text('draw <- function(population) population$x + scan("a.txt") * rnorm(nrow(population))')
    Path("a.txt").write_text("1\n")
    study = config(register.drop(columns="y"), population={"redraw": {"file": "draw.R", "function": "draw"}})
    run(study)
    Path("a.txt").write_text("1.0\n")  # the first population is the same, but a later one need not be
    with pytest.raises(simstudy.StoreError, match="another population"):
        run(study)
