import csv
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from markupsafe import escape
from matplotlib.text import Text

import simstudy
from simstudy.report.figures import canvas, performance
from tests.helpers import EBLUP, HT, LOG_EBP, config, make_register, run

LABELS = ["<b>x</b>", "=1+1", "R&D_50%", "a|b", "$x$", "[λ] \\ #~^{}", "*a*"]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    register = make_register(domains=len(LABELS))
    register["ind"] = np.resize(LABELS, len(register))
    methods = [HT | {"mse": "analytic"}, EBLUP, LOG_EBP | {"transform": "box_cox"}, *[LOG_EBP] * 4]
    methods = [method | {"name": label} for method, label in zip(methods, LABELS, strict=True)]
    methods.append(LOG_EBP | {"name": "shift {shift}", "sweep": {"shift": [-1000, 1, 2]}})
    study = config(
        register, *methods, replicates=30, report={"overall": True, "diagnostics": {"estimators": [LABELS[2]]}}
    )
    return run(study, tmp_path_factory.mktemp("report"), report=True)


def test_the_files_of_the_contract(report):
    performance_table = pd.read_csv(report.folder / "tables" / "performance.csv")
    measures = [
        name + ending for name in ("relative_bias", "relative_se", "rrmse", "efficiency") for ending in ("", "_mcse")
    ]
    absolute = [name + ending for name in ("bias", "mse", "rmse") for ending in ("", "_mcse")]
    assert list(performance_table) == ["estimator", "domain", "indicator", "truth", "replicates", *measures, *absolute]
    assert list(pd.read_parquet(report.folder / "estimates")) == [
        "replicate",
        "estimator",
        "domain",
        "indicator",
        "estimate",
        "mse",
    ]
    assert list(pd.read_csv(report.folder / "allocation.csv")) == ["ind", "sc", "population_size", "sample_size"]
    for name in ("summary_relative_bias", "summary_rrmse", "summary_efficiency", "summary_lambda", "overall"):
        assert {path.suffix for path in report.folder.glob(f"tables/{name}.*")} == {".csv", ".md", ".tex"}
    for name in ("rrmse", "relative_bias", "bias_variance", "heat_map", "efficiency", "sweep_1_shift", "diagnostics_1"):
        assert {path.suffix for path in report.folder.glob(f"figures/{name}.*")} == {".png", ".pdf"}
    page = (report.folder / "report.html").read_text(encoding="utf-8")
    assert "http" not in page
    assert page.count("<img") == page.count('src="data:image/png') == len(report.figure_names)


def test_tables_agree_with_pandas_on_the_stored_estimates(report):
    rows = report.estimates.merge(report.truth).assign(error=lambda rows: 100 * (rows["estimate"] / rows["truth"] - 1))
    rrmse = (
        rows.groupby(["estimator", "domain"])["error"].agg(lambda errors: np.sqrt((errors**2).mean())).loc[LABELS[1]]
    )
    summary = report.tables["summary_rrmse"].set_index("estimator").loc[LABELS[1]]
    assert summary[["min", "q1", "median", "q3", "max", "mean"]].tolist() == pytest.approx(
        [*np.quantile(rrmse, np.arange(5) / 4), rrmse.mean()]
    )
    sums = rows[rows["estimator"] == LABELS[1]].groupby("replicate")[["estimate", "truth"]].sum()
    assert report.tables["overall"]["relative_bias"][1] == pytest.approx(
        100 * (sums["estimate"] / sums["truth"] - 1).mean()
    )


def test_labels_show_as_typed(report):
    page = (report.folder / "report.html").read_text(encoding="utf-8")
    markdown = (
        MarkdownIt().enable("table").render((report.folder / "tables" / "ranking.md").read_text(encoding="utf-8"))
    )
    drawn = {text.get_text(): text for text in report.figure("heat_map").findobj(Text)}
    for label in LABELS:
        assert f">{escape(label)}</td>" in page
        assert f">{escape(label)}</td>" in markdown
        assert not drawn[label].get_parse_math()
    assert "<b>" not in page + markdown
    assert set(pd.read_parquet(report.folder / "estimates")["domain"]) == set(LABELS)
    for path in report.folder.rglob("*.csv"):
        assert not [
            cell
            for row in csv.reader(path.read_text(encoding="utf-8").splitlines())
            for cell in row
            if cell.startswith("=")
        ]


@pytest.mark.slow
def test_report_works_from_stored_results_alone_and_says_when_they_are_partial(report, cli):
    folder = shutil.copytree(report.folder, Path("copy"), ignore=shutil.ignore_patterns("tables", "figures", "*.html"))
    min(folder.glob("estimates/*.parquet")).unlink()
    result = cli("report", folder)
    assert (result.status, "Partial run: 29 of 30" in result.out) == (0, True)
    for name in ("report.html", "tables/ranking.md", "tables/ranking.tex"):
        assert "Partial run: 29 of 30" in (folder / name).read_text(encoding="utf-8")


def test_a_notebook_gets_a_table(report):
    assert report._repr_html_().count("<tr>") == 1 + len(report.estimator_names)


@simstudy.estimator("noisy")
def noisy(sample, *, scale: float, own_noise: bool = False, wild: bool = False):
    shared = np.random.default_rng(sample.seed).standard_normal(8)
    errors = sample.rng.standard_normal(8) if own_noise else shared
    return np.full(8, 150.0) + scale * errors + 500 * (wild and sample.seed[1] == 7)


def test_the_ranking_uses_paired_errors_and_flags_wild_replicates(register):
    options = {
        "best": {"scale": 1},
        "twin": {"scale": 1},
        "paired": {"scale": 1.02},
        "unpaired": {"scale": 1.04, "own_noise": True},
    }
    options["wild"] = {"scale": 1, "wild": True}
    results = run(
        config(
            register.assign(y=1.0),
            *({"name": name, "method": "noisy", **rest} for name, rest in options.items()),
            replicates=60,
        )
    )
    tied = "cannot be told from the best"
    assert results.ranking.set_index("estimator")["verdict"].to_dict() == {
        "best": "best",
        "twin": tied,
        "paired": "worse",
        "unpaired": tied,
        "wild": "worse",
    }
    assert results.tables["wild_replicates"][["estimator", "wildest_replicate"]].to_numpy().tolist() == [["wild", 7]]


def test_a_study_with_one_replicate_a_zero_truth_and_nothing_but_failures_still_gets_its_report(register):
    register.loc[register["ind"] == "d1", "y"] = 0
    results = run(config(register, LOG_EBP | {"shift": -5}, replicates=1), report=True)
    assert "No estimator has an RRMSE" in (results.folder / "report.html").read_text(encoding="utf-8")
    assert run(config(register), "zero").performance["rrmse"].isna().tolist() == [True] + [False] * 7


def test_an_estimator_a_thousand_times_worse_is_marked_off_the_scale():
    table = pd.DataFrame(np.random.default_rng(0).uniform(2, 20, (40, 500)), [f"e{row}" for row in range(40)])
    table.loc["e7"] = 12_345
    axes = canvas.draw_styled(lambda: performance.strip_plot({"": table}, "RRMSE"), "").axes[0]
    assert axes.get_xlim()[1] < 30
    assert [text.get_text() for text in axes.texts] == ["12,345"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize("kind", ["awkward labels", "aida", "several variables", "scenarios"])
def test_every_latex_table_fits_an_a4_page_and_has_a_label(report, register, kind):
    estimators = [
        {"name": "an_estimator_with_a_long_name_" * 2, "method": "ht", "mse": "analytic"},
        {"method": "greg", "model": "x"},
    ]
    several = {"variables": ["y", "wp"], "ratios": {"per_head": "y / wp"}, "breakdowns": {"cell": ["ind", "sc"]}}
    study = {
        "aida": "aida",
        "several variables": config(register.assign(y=register["y"] * 1e9), *estimators, **several),
        "scenarios": config(register, *estimators, scenarios={"design.size": [100, 200], "design.minimum": [2, 3]}),
    }.get(kind)
    folder = run(study, replicates=20, report=True).folder if study else report.folder
    tables = {path.stem: path.read_text(encoding="utf-8") for path in folder.glob("tables/*.tex")}
    assert len(tables) >= 4
    assert all(f"\\label{{tab:{name}}}" in source for name, source in tables.items())
    body = "\\clearpage\n".join(tables.values())
    Path("all.tex").write_text(
        f"\\documentclass[a4paper]{{article}}\\begin{{document}}\n{body}\\end{{document}}", encoding="utf-8"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all.tex"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-1500:]
    assert [line for line in done.stdout.splitlines() if "Overfull" in line or "too large" in line] == []


@pytest.fixture
def browser(report, chromium):
    chromium.get((report.folder / "report.html").as_uri())
    return chromium


@pytest.mark.slow
def test_the_ranking_fits_a_laptop_and_the_page_fits_a_phone(browser):
    def excess(element):
        return browser.execute_script(f"const box = {element}; return box.scrollWidth - box.clientWidth")

    browser.set_window_size(1280, 900)
    assert excess("document.getElementById('ranking').parentElement") == 0
    phone = {"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    assert excess("document.documentElement") == 0


@pytest.mark.slow
def test_the_picker_sets_estimators_side_by_side_in_a_real_browser(report, browser):
    browser.find_elements("css selector", ".picker option")[2].click()
    for box in browser.find_elements("css selector", ".picker input:not(:checked)"):
        box.click()
    rows = [
        [cell.text for cell in row.find_elements("tag name", "td")]
        for row in browser.find_elements("css selector", ".picker tbody tr")
    ]
    expected = report.performance.query("domain == @report.domains.domain[2]").set_index("estimator")["rrmse"]
    assert {row[0]: float(row[1]) for row in rows if row[1]} == pytest.approx(expected.dropna().to_dict(), abs=0.006)
    assert len(browser.find_elements("css selector", ".picker rect")) == expected.count()
    browser.find_element("css selector", ".picker input").click()
    assert len(browser.find_elements("css selector", ".picker tbody tr")) == len(rows) - 1


def test_the_advice_gives_the_best_estimators_own_figures(report):
    best, sentences = report.ranking["estimator"][0], report.page.sections[0].parts[0].sentences
    rrmse = report.performance.query("estimator == @best").set_index("domain")["rrmse"]
    assert sentences[0].startswith(f"The replicates cannot decide between {best} and ")
    text = " ".join(sentences)
    assert f"The largest value observed is {rrmse.max():.1f}%, in domain {rrmse.idxmax()}." in text
    assert f"Of the {rrmse.count()} domains, it has an RRMSE of 10% or less in " in text


@pytest.mark.slow
def test_tables_sort_in_a_real_browser(report, browser):
    def sorted_by(column):
        browser.find_element("css selector", f"#ranking th:nth-child({column}) button").click()
        return [cell.text for cell in browser.find_elements("css selector", f"#ranking td:nth-child({column})")]

    for descending in (False, True):
        *shown, failed = sorted_by(9)
        assert list(map(float, shown)) == sorted(
            report.ranking["median_efficiency"].dropna().round(2), reverse=descending
        )
        assert failed == ""
    names = sorted_by(2)
    assert set(names) == set(report.estimator_names)
    assert sorted_by(2) == names[::-1]


def test_adding_breakdowns_drops_no_section_and_no_table(register):
    swept = {"name": "MQ {b_psi}", "method": "robust_synthetic", "model": "linear", "sweep": {"b_psi": [1, 2]}}
    estimators = [{"method": "ht", "mse": "analytic"}, {"method": "eblup", "model": "linear"}, swept]
    study = config(register, *estimators, report={"diagnostics": {}})
    plain, with_breakdowns = run(study), run(study | {"breakdowns": {"size": ["sc"]}}, "other")
    assert [item.title for item in with_breakdowns.page.sections] == [item.title for item in plain.page.sections]
    assert set(plain.tables) <= set(with_breakdowns.tables)
    assert all(any(other.startswith(name) for other in with_breakdowns.figure_names) for name in plain.figure_names)


@pytest.mark.slow
@pytest.mark.parametrize("figure", ["rrmse", "heat_map"])
def test_pointing_at_a_figure_names_the_domain_and_its_value(report, browser, figure):
    from selenium.webdriver import ActionChains

    element = browser.find_element("id", f"figure-{figure}")
    image = element.find_element("tag name", "img")
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", image)
    points = json.loads(element.find_element("tag name", "script").get_attribute("textContent"))[0]
    offsets = [(points[axis][2] / 2000 - 0.5) * image.size[side] for axis, side in (("x", "width"), ("y", "height"))]
    ActionChains(browser).move_to_element_with_offset(image, *map(round, offsets)).perform()
    name, value, *_ = element.find_element("class name", "tip").text.splitlines()
    assert name == f"{points['rows'][0]}, {points['columns'][2]}"
    expected = report.performance.set_index(["estimator", "domain"])["rrmse"][points["rows"][0], points["columns"][2]]
    assert float(value.removeprefix("RRMSE (%): ")) == pytest.approx(expected, rel=1e-3)


def test_tables_and_figures_are_numbered_and_their_captions_stand_alone(report):
    page = (report.folder / "report.html").read_text(encoding="utf-8")
    for kind in ("Table", "Figure"):
        numbers = list(map(int, re.findall(rf"<strong>{kind} (\d+)\.", page)))
        assert numbers == list(range(1, len(numbers) + 1))
        assert len(numbers) > 4
    caption = (report.folder / "tables" / "ranking.md").read_text(encoding="utf-8").splitlines()[0]
    for words in ("Table 1.", f"{report.replicates} replicates", "Indicator: total", "RRMSE: relative root mean"):
        assert words in caption
