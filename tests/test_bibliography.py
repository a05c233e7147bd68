"""Every work that the manual or the package cites by author and year is in the bibliography."""

import re

import pytest

from tests.helpers import ROOT, page

NAME = r"(?:van der )?[A-Z][^\W\d_]+(?:-[A-Z][^\W\d_]+)?"
AUTHORS = rf"(?:{NAME}, )*{NAME} and {NAME}|{NAME}(?: et al\.)?"
YEAR = r"(?:19|20)\d\d"
CITATION = re.compile(rf"({AUTHORS})(?:'s)?(?: talk)? (?:\(({YEAR})[),]|({YEAR})[);])")


def citations(text):
    """Return the surnames and the year of each citation, such as "Duan (1983)" or "(Kokic and Bell 1994)"."""
    return [
        (re.findall(NAME, authors), in_brackets or bare)
        for authors, in_brackets, bare in CITATION.findall(" ".join(text.split()))
    ]


def entries():
    found = re.findall(rf"^- (.*?) \(({YEAR}|no date)\)\.", page("bibliography"), re.MULTILINE)
    return [(re.findall(NAME, authors), year) for authors, year in found]


def is_listed(names, year, works):
    """Whether a work of that year has these first authors. A capitalised word before a comma may precede them."""
    candidates = [names[start:] for start in range(max(len(names) - 1, 1))]
    return any(year == listed and authors[: len(cited)] == cited for authors, listed in works for cited in candidates)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("as in Duan's (1983) method", (["Duan"], "1983")),
        ("a mixture (after Elbers and van der\nWeide 2014)", (["Elbers", "van der Weide"], "2014")),
        ("see González-Manteiga et al. (2008)", (["González-Manteiga"], "2008")),
        ("of Graf, Marín and Molina (2019)", (["Graf", "Marín", "Molina"], "2019")),
    ],
)
def test_each_form_of_citation_is_recognised(text, expected):
    assert citations(text) == [expected]


def test_every_citation_has_an_entry():
    works = entries()
    paths = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md"), *(ROOT / "simstudy").rglob("*.py")]
    missing = [
        (path.name, names, year)
        for path in paths
        if path.name != "bibliography.md"
        for names, year in citations(path.read_text(encoding="utf-8"))
        if not is_listed(names, year, works)
    ]
    assert missing == []
