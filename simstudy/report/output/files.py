"""Writing a report's page to files: tables/, figures/ and one self-contained HTML file."""

import base64
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import jinja2
from markupsafe import Markup, escape

from simstudy.base.notes import Caution
from simstudy.base.terminal import say
from simstudy.errors import listing
from simstudy.parallel.workers import Workers
from simstudy.report.figures.canvas import render
from simstudy.report.figures.fonts import users_fonts
from simstudy.report.output import formats
from simstudy.report.output.captions import captions
from simstudy.report.output.latex import latex, unsupported_by_pdflatex
from simstudy.report.parts import Advice, Chart, Links, Listing, Page, Picker, Table
from simstudy.store.files import replace_files, to_csv


def publish(page: Page, folder: Path, workers: Workers, html_name: str = "report.html") -> Path:
    """Write a page's tables, figures and HTML to `folder`, replacing any earlier report, and return the HTML's path."""
    replace_files(folder, "report", _page_files(page, workers, html_name))
    return folder / html_name


def _page_files(page: Page, workers: Workers, html_name: str) -> Iterator[tuple[str, bytes | str]]:
    """Yield the name and contents of each file of a page, with the HTML last.

    The figures are drawn on the workers. A warning is printed if pdfLaTeX or the installed fonts lack some letters.
    """
    unsupported_in_latex: set[str] = set()
    missing_from_fonts: set[str] = set()
    additions = captions(page)
    for table in (part for part in page.parts() if isinstance(part, Table) and part.has_files):
        data = table.data.assign(population="synthetic") if page.is_synthetic else table.data
        yield f"tables/{table.name}.csv", to_csv(data, page.byte_order_mark)
        if not table.is_detail:
            number, note = additions[id(table)]
            note = f"{note} {page.remark}".strip()
            yield f"tables/{table.name}.md", formats.markdown(table, note, number)
            source = latex(table, note)
            yield f"tables/{table.name}.tex", source
            unsupported_in_latex |= unsupported_by_pdflatex(source)
    charts = [part for part in page.parts() if isinstance(part, Chart)]
    images, points = {}, {}
    rendered = workers.map(render, ((chart.draw, page.remark, users_fonts()) for chart in charts), ordered=True)
    for chart, (png, pdf, missing, traced) in zip(charts, rendered, strict=True):
        points[chart.name] = traced
        images[chart.name] = base64.b64encode(png).decode()
        missing_from_fonts |= missing
        yield f"figures/{chart.name}.png", png
        yield f"figures/{chart.name}.pdf", pdf
    if unsupported_in_latex:
        say(
            Caution(
                f"pdfLaTeX cannot set the letters {listing(sorted(unsupported_in_latex), 8, ' ')} in tables/*.tex. "
                "Use XeLaTeX or LuaLaTeX with a font that has them."
            )
        )
    if missing_from_fonts:
        warning = Caution(
            f"no installed font has the letters {listing(sorted(missing_from_fonts), 8, ' ')}, so figures show "
            "boxes for them. Install one, such as Noto Sans, delete matplotlib's font cache, and write the report "
            "again."
        )
        say(warning)
        page = replace(page, notices=[*page.notices, str(warning)])
    template = _templates().get_template("page.html")
    yield html_name, template.render(page=page, images=images, points=points, added=lambda part: additions[id(part)])


def table_html(table: Table) -> str:
    """Return a table and its caption as an HTML fragment, for display in a notebook."""
    return f"<p>{_prose_html(table.caption)}</p>{_templates().get_template('table.html').render(table=table)}"


def _prose_html(text: object) -> Markup:
    """Escape a sentence for HTML, and format any text between backticks as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(str(text)))))


def _breakable_heading(heading: str) -> Markup:
    """Escape a heading for HTML, and allow line breaks after the dots of a config key."""
    return Markup(re.sub(r"(?<=[a-z]{4}\.)(?=[a-z])", "<wbr>", str(escape(heading))))


@cache
def _templates() -> jinja2.Environment:
    """Return the Jinja environment of the HTML templates, with the filters and tests that they use."""
    loader = jinja2.PackageLoader("simstudy.report.output")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.globals |= {"columns_of": formats.columns_of, "for_page": formats.for_page}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters |= {"prose": _prose_html, "breakable": _breakable_heading}
    for kind in (Table, Chart, Listing, Links, Advice, Picker):
        environment.tests[kind.__name__] = lambda part, kind=kind: isinstance(part, kind)
    return environment
