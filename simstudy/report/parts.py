"""The parts that a report is made of. A `Page` says what to show, and `simstudy.report.output` writes it to files."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_DRAWN = 48
"""The largest number of estimators in one figure. If there are more, the best ones are shown."""


class Finding(ABC):
    """A conclusion, warning or recommendation. Code decides by its type and its fields, and never by its sentence."""

    is_essential: ClassVar[bool] = False
    """Whether the terminal shows it even when the answer is already long."""

    @abstractmethod
    def sentence(self) -> str:
        """Return the finding as text for the reader of a report."""

    def __str__(self) -> str:
        return self.sentence()


@dataclass(frozen=True)
class Rounded:
    """A number in a table that is shown with a fixed number of decimals, followed by an optional mark such as *.

    If the value is NaN, only the mark is shown.
    """

    value: float
    decimals: int
    mark: str = ""

    def __str__(self) -> str:
        return self.mark if math.isnan(self.value) else f"{self.value + 0.0:,.{self.decimals}f}{self.mark}"


@dataclass(frozen=True)
class Table:
    """A table of a report. Its `name` is also the name of its files in tables/."""

    name: str
    caption: str
    data: pd.DataFrame
    is_detail: bool = False
    """Whether the table is too long to read or to typeset, and so is written only as CSV."""
    is_folded: bool = False
    """Whether the table is collapsed on the page until the reader opens it."""
    significant: tuple[str, ...] = ()
    """The columns that are shown with significant digits, rather than with two decimals."""
    verbatim: tuple[str, ...] = ()
    """The columns whose names come from the user, and so are used as headings unchanged."""
    is_on_page: bool = True
    """Whether the table appears on the page. It is False if the page shows the same values in another layout."""
    in_print: "Table | None" = None
    """A narrower version for LaTeX, if the table has more columns than a paper would show."""
    has_files: bool = True
    """Whether the table is also written to tables/."""


@dataclass(frozen=True)
class Chart:
    """A figure of a report, which is drawn only when `draw` is called. Its `name` also names its files in figures/."""

    name: str
    caption: str
    draw: Callable[[], "Figure"]


@dataclass(frozen=True)
class Listing:
    """A block of preformatted text, such as a config, which is collapsed under its caption."""

    caption: str
    text: str


@dataclass(frozen=True)
class Links:
    """A list of links to other pages."""

    targets: dict[str, str]
    """The relative address of each link, keyed by the text to show."""


@dataclass(frozen=True)
class Advice:
    """A box that opens with a recommendation, followed by the findings that support or qualify it."""

    findings: Sequence[Finding]
    is_folded: bool = False
    """Whether only the recommendation shows until the reader opens the box."""

    @property
    def sentences(self) -> list[str]:
        return [finding.sentence() for finding in self.findings]


@dataclass(frozen=True)
class Answer:
    """The outcome of a study in brief, as the terminal shows it: its findings, headline first, and one table."""

    findings: Sequence[Finding]
    table: Table | None


@dataclass(frozen=True)
class Picker:
    """An interactive table in which the reader picks a domain and compares the errors of estimators in it."""

    caption: str
    data: dict[str, object]
    """The domains and the estimators' error summaries, in the form that output/templates/picker.js reads."""


Part = str | Finding | Table | Chart | Listing | Links | Advice | Picker


@dataclass(frozen=True)
class Section:
    title: str
    parts: list[Part]


@dataclass(frozen=True)
class Page:
    """A complete report: its title, the notices at the top, and its sections."""

    title: str
    subtitle: str
    sections: list[Section]
    notices: list[str] = field(default_factory=list)
    is_synthetic: bool = False
    remark: str = ""
    """A note that is added to every table and figure, because they are also used without the page."""
    byte_order_mark: bool = False
    """Whether CSV files with non-ASCII characters start with a byte order mark, which Excel needs to read them."""
    context: str = ""
    """A sentence for every caption that says which study it is from, so that the caption can be read alone."""
    is_numbered: bool = True
    """Whether the tables and figures get numbers. Those of a published paper keep the paper's own."""

    def parts(self) -> Iterator[Part]:
        """Iterate over the parts of all sections, in order."""
        return (part for section in self.sections for part in section.parts)


def file_stem(label: str) -> str:
    """Turn a label into part of a file name: at most 60 lower-case letters, digits and underscores."""
    return re.sub(r"[^a-z0-9]+", "_", label.lower()).strip("_")[:60]
