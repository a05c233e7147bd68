"""Access from Python to the tables and figures of a report."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import pandas as pd

from simstudy.errors import InputError, suggestion
from simstudy.report.figures.canvas import drawn
from simstudy.report.parts import Chart, Page, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Reported(ABC):
    @property
    @abstractmethod
    def page(self) -> Page: ...

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The report's tables, by the names of their files."""
        return {part.name: part.data for part in self.page.parts() if isinstance(part, Table)}

    @property
    def figure_names(self) -> list[str]:
        """The names of the report's figures."""
        return [part.name for part in self.page.parts() if isinstance(part, Chart)]

    def figure(self, name: str | None = None) -> "Figure":
        """One of the report's figures, as matplotlib has it; by default the first."""
        for part in self.page.parts():
            if isinstance(part, Chart) and name in (None, part.name):
                return drawn(part.draw, self.page.remark)
        raise InputError(f"There is no figure '{name}'. {suggestion(name, self.figure_names)}")

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.page.subtitle} {self.page.remark}".strip() + ">"
