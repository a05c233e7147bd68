"""The manual as `make docs` builds it, in a real browser."""

import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

import simstudy
from tests.helpers import ROOT, formulas_of

pytestmark = pytest.mark.slow
PAGES = sorted((ROOT / "docs").glob("*.md"))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("mkdocs")
    folder = tmp_path_factory.mktemp("site")
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder], cwd=ROOT, check=True)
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
        links |= set(each(chromium, "article a[href]", "href"))
        places |= {address, *(f"{address}#{name}" for name in each(chromium, "[id]", "id"))}
    assert {link for link in links if link.startswith(site)} - places == set()
    assert {f"{site}/python.html#simstudy.{name}" for name in simstudy.__all__} <= places


def test_search_finds_a_method(site, chromium):
    from selenium.webdriver.support.wait import WebDriverWait

    chromium.set_window_size(1280, 900)
    chromium.get(f"{site}/index.html?q=Karlberg")
    found = WebDriverWait(chromium, 30).until(lambda _: each(chromium, ".md-search-result__link", "href"))
    assert any("estimators.html" in link for link in found)
