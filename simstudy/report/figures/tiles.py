"""A fast grid of many small panels that share the same log scales.

All panels are drawn on one pair of matplotlib axes, because each real pair would take 0.15 s.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.markers import TICKDOWN

from simstudy.base.arrays import Array
from simstudy.report.figures import canvas

Limits = tuple[float, float]
_WIDTH, _HEIGHT = 0.85, 0.76
"""The size of a panel within its 1 by 1 tile. The remaining space holds the title and separates the panels."""


class Tiles:
    """A figure with one small log-log panel for each title, all with the same limits on their axes.

    `columns` is the number of panels in a row, and `height` is the height of a row in inches.
    """

    def __init__(self, titles: Sequence[str], columns: int, height: float, x_limits: Limits, y_limits: Limits) -> None:
        self.x_limits, self.y_limits = x_limits, y_limits
        rows = math.ceil(len(titles) / columns)
        self.figure, self.ax = canvas.single_panel(rows * height + 0.45)
        row, self._left = np.divmod(np.arange(len(titles)), columns)
        self._bottom = rows - 1 - row
        self.ax.set(xlim=(0, columns - 1 + _WIDTH), ylim=(0, rows), frame_on=False)
        corner_x = np.array([x_limits[0], x_limits[0], x_limits[1]])
        corner_y = np.array([y_limits[1], y_limits[0], y_limits[0]])
        self.plot(corner_x, np.tile(corner_y, (len(titles), 1)), "-", color="black", lw=0.6)
        for left, bottom, title in zip(self._left, self._bottom, titles, strict=True):
            self.ax.text(left + _WIDTH / 2, bottom + _HEIGHT + 0.01, title, ha="center", va="bottom", size=7.5)
        places, labels = _log_ticks(y_limits, _HEIGHT)
        self.ax.set_yticks((np.arange(rows)[:, None] + places).ravel(), labels * rows)
        places, labels = _log_ticks(x_limits, _WIDTH)
        in_last_row = len(titles) - (rows - 1) * columns
        self.ax.set_xticks((np.arange(in_last_row)[:, None] + places).ravel(), labels * in_last_row)
        # A column without a panel in the last row gets its ticks under its lowest panel.
        for column in range(in_last_row, columns if rows > 1 else 0):
            self.ax.plot(column + places, np.ones(len(places)), ls="", marker=TICKDOWN, ms=3.5, mew=0.8, color="black")
            for place, label in zip(column + places, labels, strict=True):
                self.ax.annotate(label, (place, 1), (0, -7), textcoords="offset points", ha="center", va="top", size=8)

    def positions(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Convert points, with one row of `y` for each panel, to the coordinates of the axes that hold all panels."""
        x_positions = self._left[:, None] + _WIDTH * _log_position(x, self.x_limits)
        return x_positions, self._bottom[:, None] + _HEIGHT * _log_position(y, self.y_limits)

    def plot(self, x: Array, y: Array, style: str, **line_style: Any) -> None:
        """Plot each row of `y` against `x` in its panel, with a matplotlib format string as `style`.

        `y` has one row for each panel, with NaN for the points to leave out.
        """
        x_positions, y_positions = self.positions(x, y)
        # A NaN after each panel's points keeps a line from running on into the next panel.
        separated = (
            np.pad(values, ((0, 0), (0, 1)), constant_values=np.nan).ravel() for values in (x_positions, y_positions)
        )
        self.ax.plot(*separated, style, clip_on=False, in_layout=False, **line_style)


def _log_ticks(limits: Limits, size: float) -> tuple[Array, list[str]]:
    """Return the positions and labels of round ticks on a log axis with these limits and the length `size`."""
    ticks = [
        tick for tick in canvas.log_tick_locator(*limits, 4).tick_values(*limits) if limits[0] <= tick <= limits[1]
    ]
    return size * _log_position(np.array(ticks), limits), [canvas.format_tick(tick) for tick in ticks]


def _log_position(values: Array, limits: Limits) -> Array:
    """Return the positions of values on a log axis, where 0 is its lower limit and 1 is its upper limit."""
    return np.asarray(np.log(values / limits[0]) / math.log(limits[1] / limits[0]))
