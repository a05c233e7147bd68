"""Many small panels with the same log scales, drawn on one pair of axes. Each real pair would cost 0.15 s."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.markers import TICKDOWN

from simstudy.base.arrays import Array
from simstudy.report.figures import canvas

Ends = tuple[float, float]
_WIDTH, _HEIGHT = 0.85, 0.76
"""The size of a panel in its tile of 1 by 1. The rest holds the title and keeps the panels apart."""


class Tiles:
    def __init__(self, titles: Sequence[str], columns: int, height: float, x_ends: Ends, y_ends: Ends) -> None:
        self.x_ends, self.y_ends = x_ends, y_ends
        rows = math.ceil(len(titles) / columns)
        self.figure, self.ax = canvas.single(rows * height + 0.45)
        row, self._left = np.divmod(np.arange(len(titles)), columns)
        self._bottom = rows - 1 - row
        self.ax.set(xlim=(0, columns - 1 + _WIDTH), ylim=(0, rows), frame_on=False)
        corner_x = np.array([x_ends[0], x_ends[0], x_ends[1]])
        corner_y = np.array([y_ends[1], y_ends[0], y_ends[0]])
        self.plot(corner_x, np.tile(corner_y, (len(titles), 1)), "-", color="black", lw=0.6)
        for left, bottom, title in zip(self._left, self._bottom, titles, strict=True):
            self.ax.text(left + _WIDTH / 2, bottom + _HEIGHT + 0.01, title, ha="center", va="bottom", size=7.5)
        places, labels = _ticks(y_ends, _HEIGHT)
        self.ax.set_yticks((np.arange(rows)[:, None] + places).ravel(), labels * rows)
        places, labels = _ticks(x_ends, _WIDTH)
        in_last_row = len(titles) - (rows - 1) * columns
        self.ax.set_xticks((np.arange(in_last_row)[:, None] + places).ravel(), labels * in_last_row)
        # A column that ends a row early has its ticks under its own last panel.
        for column in range(in_last_row, columns if rows > 1 else 0):
            self.ax.plot(column + places, np.ones(len(places)), ls="", marker=TICKDOWN, ms=3.5, mew=0.8, color="black")
            for place, label in zip(column + places, labels, strict=True):
                self.ax.annotate(label, (place, 1), (0, -7), textcoords="offset points", ha="center", va="top", size=8)

    def plot(self, x: Array, y: Array, style: str, **look: Any) -> None:
        """`y` has a row for each panel, with NaN for what it does not show."""
        across = self._left[:, None] + _WIDTH * _share(x, self.x_ends)
        up = self._bottom[:, None] + _HEIGHT * _share(y, self.y_ends)
        # A NaN after each panel's points keeps a line from running on into the next panel.
        broken = (np.pad(values, ((0, 0), (0, 1)), constant_values=np.nan).ravel() for values in (across, up))
        self.ax.plot(*broken, style, clip_on=False, in_layout=False, **look)


def _ticks(ends: Ends, size: float) -> tuple[Array, list[str]]:
    """Their places in one tile, and their labels."""
    ticks = [tick for tick in canvas.round_ticks(*ends, 4).tick_values(*ends) if ends[0] <= tick <= ends[1]]
    return size * _share(np.array(ticks), ends), [canvas.plain(tick) for tick in ticks]


def _share(values: Array, ends: Ends) -> Array:
    return np.asarray(np.log(values / ends[0]) / math.log(ends[1] / ends[0]))
