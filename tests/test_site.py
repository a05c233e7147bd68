"""The manual as `make docs` builds it, in a real browser."""

import shutil
import subprocess
import sys
import threading
import tomllib
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

import simstudy
from tests.helpers import ROOT, formulas_of

pytestmark = pytest.mark.slow
PAGES = sorted((ROOT / "docs").glob("*.md"))


def build(project):
    """Build the pages in `project`/docs as `make docs` does. Zensical writes only inside the project's folder."""
    pytest.importorskip("zensical")
    shutil.copy(ROOT / "zensical.toml", project)
    command = [sys.executable, "-m", "zensical", "build", "--strict", "--config-file", project / "zensical.toml"]
    return subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    project = tmp_path_factory.mktemp("manual")
    shutil.copytree(ROOT / "docs", project / "docs")
    done = build(project)
    assert done.returncode == 0, done.stdout + done.stderr
    folder = project / "site"
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def each(browser, selector, value):
    return browser.execute_script(f"return [...document.querySelectorAll('{selector}')].map(item => item.{value})")


def test_formulas_are_typeset_and_links_lead_somewhere(site, chromium):
    links, places = set(), set()
    for path in PAGES:
        chromium.get(address := f"{site}/{path.stem}.html")
        formulas = each(chromium, "article math", "textContent")
        assert len(formulas) == len(formulas_of(path)), path.name
        assert [text for text in formulas if "\\" in text] == []
        assert all(each(chromium, "article math", "getBoundingClientRect().width"))
        assert all(each(chromium, "article img", "naturalWidth"))
        fetched = chromium.execute_script("return performance.getEntriesByType('resource').map(item => item.name)")
        assert [name for name in fetched if not name.startswith(site)] == []
        links |= set(each(chromium, "article a[href]", "href"))
        places |= {address, *(f"{address}#{name}" for name in each(chromium, "[id]", "id"))}
    assert {link for link in links if link.startswith(site)} - places == set()
    assert {f"{site}/python.html#simstudy.{name}" for name in simstudy.__all__} <= places


def test_search_finds_a_method(site, chromium):
    from selenium.webdriver import ActionChains
    from selenium.webdriver.support.wait import WebDriverWait

    # The search dialog is in a shadow root, which ordinary selectors do not reach.
    dialog = "[...document.querySelectorAll('body > *')].find(item => item.shadowRoot)?.shadowRoot"
    wait = WebDriverWait(chromium, 30)
    chromium.set_window_size(1280, 900)
    chromium.get(f"{site}/index.html")
    wait.until(lambda _: chromium.execute_script(f"return !!{dialog}?.querySelector('input')"))
    chromium.find_element("css selector", ".md-search__button").click()
    wait.until(lambda _: chromium.execute_script(f"return {dialog}.activeElement?.name == 'search'"))
    ActionChains(chromium).send_keys("Karlberg").perform()
    results = f"return [...{dialog}.querySelectorAll('a')].map(item => item.href)"
    wait.until(lambda _: any("estimators.html" in link for link in chromium.execute_script(results)))


@pytest.mark.parametrize("target", ["absent.md", "index.md#absent"])
def test_a_broken_link_fails_the_build(tmp_path, target):
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs" / "index.md").write_text(f"# Overview\n\nSee [this]({target}).\n")
    done = build(tmp_path)
    assert done.returncode != 0
    assert "does not exist" in done.stdout + done.stderr


def test_the_navigation_lists_every_page_once():
    """Zensical itself reports neither a page that the navigation omits, nor an entry that has no page."""
    sections = tomllib.loads((ROOT / "zensical.toml").read_text())["project"]["nav"]
    entries = [entry for section in sections for entry in section.values()]
    listed = [name for entry in entries for name in ([entry] if isinstance(entry, str) else entry)]
    assert sorted(listed) == sorted(path.name for path in PAGES)
