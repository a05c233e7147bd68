"""What a report is made of. A page says what to show; `publishing` turns it into files."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_DRAWN = 48
"""Figures show the best so many estimators."""


class Finding(ABC):
    """A conclusion, warning or recommendation. Code decides by its type and its fields, and never by its sentence."""

    @abstractmethod
    def sentence(self) -> str:
        """Say it to the reader of a report."""

    def __str__(self) -> str:
        return self.sentence()


@dataclass(frozen=True)
class Rounded:
    """A table's cell, with as many digits as its error supports."""

    value: float
    decimals: int
    mark: str = ""

    def __str__(self) -> str:
        return f"{self.value + 0.0:,.{self.decimals}f}{self.mark}"


@dataclass(frozen=True)
class Table:
    name: str
    caption: str
    data: pd.DataFrame
    is_detail: bool = False
    """Too long to read or to typeset: written as CSV alone."""
    is_folded: bool = False
    """On the page, but closed until asked for."""
    significant: tuple[str, ...] = ()
    """Columns shown to significant digits, rather than to two decimals."""
    verbatim: tuple[str, ...] = ()
    """Columns whose names are the user's, and so are not turned into words."""
    is_on_page: bool = True
    """False if the page shows its figures in another layout."""
    has_files: bool = True


@dataclass(frozen=True)
class Chart:
    name: str
    caption: str
    draw: Callable[[], "Figure"]


@dataclass(frozen=True)
class Listing:
    caption: str
    text: str


@dataclass(frozen=True)
class Links:
    targets: dict[str, str]
    """Relative addresses by their text."""


@dataclass(frozen=True)
class Advice:
    """A box that opens with a recommendation, followed by the findings that support or qualify it."""

    findings: Sequence[Finding]

    @property
    def sentences(self) -> list[str]:
        return [finding.sentence() for finding in self.findings]


@dataclass(frozen=True)
class Picker:
    caption: str
    data: dict[str, object]
    """As output/templates/picker.js reads it."""


Part = str | Finding | Table | Chart | Listing | Links | Advice | Picker


@dataclass(frozen=True)
class Section:
    title: str
    parts: list[Part]


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    sections: list[Section]
    notices: list[str] = field(default_factory=list)
    is_synthetic: bool = False
    remark: str = ""
    """Goes on every table and figure, since they are used apart from the page."""
    byte_order_mark: bool = False
    """Whether its CSV files with accents start with one."""

    def parts(self) -> Iterator[Part]:
        return (part for section in self.sections for part in section.parts)


def file_stem(label: str) -> str:
    """A label as a part of a file's name."""
    return re.sub(r"[^a-z0-9]+", "_", label.lower()).strip("_")[:60]
