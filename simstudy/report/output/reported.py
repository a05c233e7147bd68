"""Access from Python to the tables and figures of a report."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import pandas as pd

from simstudy.errors import InputError, suggestion
from simstudy.report.figures.canvas import draw_styled
from simstudy.report.parts import Chart, Page, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Reported(ABC):
    """The base class of results that have a report. It gives access to the report's tables and figures."""

    @property
    @abstractmethod
    def page(self) -> Page:
        """The content of the report: its sections, with their text, tables and figures."""

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The report's tables as DataFrames, by name. The names are those of the files in `tables/`."""
        return {part.name: part.data for part in self.page.parts() if isinstance(part, Table)}

    @property
    def figure_names(self) -> list[str]:
        """The names of the report's figures, which `figure` accepts."""
        return [part.name for part in self.page.parts() if isinstance(part, Chart)]

    def figure(self, name: str | None = None) -> "Figure":
        """Draw one of the report's figures.

        Args:
            name: One of `figure_names`. The default is the first figure.

        Returns:
            A matplotlib `Figure`, which can be changed further, or saved with `savefig`.

        Raises:
            InputError: If the report has no figure of that name.
        """
        for part in self.page.parts():
            if isinstance(part, Chart) and name in (None, part.name):
                return draw_styled(part.draw, self.page.remark)
        raise InputError(f"There is no figure '{name}'. {suggestion(name, self.figure_names)}")

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.page.subtitle} {self.page.remark}".strip() + ">"
