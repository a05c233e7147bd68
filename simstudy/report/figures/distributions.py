"""Figures of how something varies over the replicates."""

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from simstudy.base.arrays import Array
from simstudy.report.figures import canvas
from simstudy.report.figures.canvas import BLUE, COLOURS, GREY, VERMILLION

BOX = "Boxes span the quartiles, and lines the 5th to 95th percentile."
_WHISKER_REACH = 4
"""A line that is over so many times the typical one is cut off, so that it does not flatten the other boxes."""
_NEGLIGIBLE_MSE = 1e-15
"""An MSE under this share of the largest is rounding error, and would stretch the log scale."""


def _boxes(ax: Axes, table: pd.DataFrame, positions: Array, width: float, colour: str, label: str = "") -> Array:
    """Draw a box for each column, and return their percentiles."""
    levels = np.asarray(table.quantile([0.05, 0.25, 0.5, 0.75, 0.95]), dtype=float)
    ax.vlines(positions, levels[0], levels[4], color=colour, lw=min(0.8, width))
    ax.vlines(positions, levels[1], levels[3], color=colour, lw=width, alpha=0.65, label=label)
    ax.plot(positions, levels[2], "_", ms=width + 1, mew=1.1, color="black")
    return levels


def boxes(
    tables: Mapping[str, Mapping[str, pd.DataFrame]], label: str, reference: float | None = None, columns: int = 1
) -> Figure:
    """Panels of series, each with replicates in rows and a box for each column."""
    figure, axes = canvas.panels(len(tables), columns, 2.5)
    for ax, (title, series) in zip(axes, tables.items(), strict=True):
        names = [str(name) for name in next(iter(series.values())).columns]
        across = min(columns, len(tables))
        width = float(np.clip(300 / across / len(names) / len(series), 0.4, 16))
        levels = []
        for index, (name, table) in enumerate(series.items()):
            positions = np.arange(len(names)) + 0.8 * ((index + 0.5) / len(series) - 0.5)
            levels.append(_boxes(ax, table, positions, width, COLOURS[index % len(COLOURS)], name))
            if reference is not None:
                extremes = np.abs(levels[0][[0, 4]]).max(axis=0)  # the first series sets the scale
                _clip(ax, positions, levels[-1], canvas.reach(extremes, factor=_WHISKER_REACH))
        if reference is not None:
            ax.axhline(reference, color=VERMILLION, lw=0.8)
        room = 80 // across // len(names)
        words = [word for name in names for word in name.replace("-", " ").split()]
        upright = max(map(len, words)) > room
        if upright:
            canvas.label_categories(ax.xaxis, names, most=45 // across, rotation=90, size=7)
        else:
            ax.set_xticks(range(len(names)), [textwrap.fill(name, room) for name in names], size=7.5)
        ax.set(ylabel=label, xlim=(-0.6, len(names) - 0.4))
        ax.set_title(canvas.wrapped(title, 100 // across), loc="left")
        ax.grid(True, axis="y")
        if len(series) > 1:
            legend = ax.legend(
                ncols=len(series), loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, handlelength=1
            )
            for line in legend.get_lines():
                line.set_linewidth(5)
    return figure


def _clip(ax: Axes, positions: Array, levels: Array, limit: float) -> None:
    """End the axis just past the limit, with a triangle for each line that goes further."""
    edge = 1.1 * limit
    for sign, marker, beyond in ((1, "^", levels[4] > edge), (-1, "v", levels[0] < -edge)):
        if beyond.any():
            ax.plot(positions[beyond], np.full(beyond.sum(), sign * edge), marker, color=VERMILLION, clip_on=False)
            lowest = np.nanmin(levels[0], initial=0)
            ax.set_ylim(max(1.1 * lowest, -edge), edge)


def estimated_against_empirical(tables: Mapping[str, pd.DataFrame]) -> Figure:
    """Each table has `empirical_mse` and `estimated_mse`, with a row for each domain."""
    figure, axes = canvas.panels(len(tables), 3, 2.6 if len(tables) > 1 else 3.6)
    for ax, (title, table) in zip(axes, tables.items(), strict=True):
        pairs = table[["empirical_mse", "estimated_mse"]].to_numpy(dtype=float)
        pairs = pairs[(pairs > _NEGLIGIBLE_MSE * np.nanmax(pairs, initial=0)).all(axis=1)]
        low, high = (pairs.min() / 1.5, pairs.max() * 1.5) if len(pairs) else (0.1, 10)
        ax.plot([low, high], [low, high], color=GREY, lw=0.7)
        ax.plot(*pairs.T, "o", color=BLUE, alpha=0.6, mew=0)
        ax.set(xscale="log", yscale="log", xlim=(low, high), ylim=(low, high), aspect="equal")
        ax.set(title=canvas.wrapped(title, 34), xlabel="Empirical MSE", ylabel="Mean estimated MSE")
        for axis in (ax.xaxis, ax.yaxis):
            canvas.logarithmic(axis, low, high, most=4)
    return figure
