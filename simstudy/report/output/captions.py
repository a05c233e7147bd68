"""Numbers and notes for the captions of a page, so that each table and figure can be cited and read alone."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from simstudy.report.output.formats import heading
from simstudy.report.parts import Chart, Page, Table

_ABBREVIATIONS = {
    "RRMSE": "relative root mean squared error",
    "RMSE": "root mean squared error",
    "MSE": "mean squared error",
    "MCSE": "Monte Carlo standard error",
    "CV": "coefficient of variation",
}


class Caption(NamedTuple):
    """What a page adds to the caption of one of its tables or figures."""

    number: str
    """As in "Table 3.", or empty."""
    note: str
    """The study that it is from, and the meaning of its abbreviations."""


def captions(page: Page) -> dict[int, Caption]:
    """Return the additions for each table and chart of the page, under the `id` of that part."""
    counts: Counter[str] = Counter()
    additions = {}
    for part in page.parts():
        if isinstance(part, Table | Chart):
            kind, headings = ("Table", _headings(part)) if isinstance(part, Table) else ("Figure", [])
            is_numbered = page.is_numbered and (isinstance(part, Chart) or (part.is_on_page and not part.is_detail))
            counts[kind] += is_numbered
            note = f"{page.context} {_definitions([part.caption, *headings])}".strip()
            additions[id(part)] = Caption(f"{kind} {counts[kind]}." if is_numbered else "", note)
    return additions


def _headings(table: Table) -> list[str]:
    return [heading(name) for name in table.data.columns if name not in table.verbatim]


def _definitions(texts: Iterable[str]) -> str:
    words = set(re.findall(r"\w+", " ".join(texts)))
    used = [f"{short}: {meaning}" for short, meaning in _ABBREVIATIONS.items() if short in words]
    return f"{'; '.join(used)}." if used else ""
