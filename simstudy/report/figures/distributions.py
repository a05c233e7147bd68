"""Figures that show how a quantity varies over the replicates, and how estimated MSEs compare with empirical ones."""

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from simstudy.base.arrays import Array
from simstudy.report.figures import canvas
from simstudy.report.figures.canvas import BLUE, COLOURS, GREY, VERMILLION
from simstudy.report.figures.tracing import trace

BOX_PLOT_CAPTION = "Boxes span the quartiles, and lines the 5th to 95th percentile."
"""The sentence that explains box plots in a caption."""
_WHISKER_LIMIT_FACTOR = 4
"""A whisker beyond this multiple of the median one is cut off, so that it does not flatten the other boxes."""
_NEGLIGIBLE_MSE = 1e-15
"""An MSE under this share of the largest is rounding error, and would stretch the log scale."""


def _draw_boxes(ax: Axes, table: pd.DataFrame, positions: Array, width: float, colour: str, label: str = "") -> Array:
    """Draw a box for each column of `table`, and return the columns' 5th, 25th, 50th, 75th and 95th percentiles."""
    percentiles = np.asarray(table.quantile([0.05, 0.25, 0.5, 0.75, 0.95]), dtype=float)
    ax.vlines(positions, percentiles[0], percentiles[4], color=colour, lw=min(0.8, width))
    ax.vlines(positions, percentiles[1], percentiles[3], color=colour, lw=width, alpha=0.65, label=label)
    ax.plot(positions, percentiles[2], "_", ms=width + 1, mew=1.1, color="black")
    return percentiles


def box_plots(
    tables: Mapping[str, Mapping[str, pd.DataFrame]], label: str, reference: float | None = None, columns: int = 1
) -> Figure:
    """Draw box plots of values over the replicates, in one or more panels.

    `tables` maps each panel's title to its named series, which are drawn side by side in different colours. A series is
    a table with a row for each replicate, and each of its columns becomes a box. `label` is the label of the y axis,
    and `columns` is the number of panels in a row. If `reference` is given, a horizontal line is drawn there, and
    extreme whiskers are cut off.
    """
    figure, axes = canvas.panels(len(tables), columns, 2.5)
    for ax, (title, series) in zip(axes, tables.items(), strict=True):
        names = [str(name) for name in next(iter(series.values())).columns]
        panels_per_row = min(columns, len(tables))
        width = float(np.clip(300 / panels_per_row / len(names) / len(series), 0.4, 16))
        percentiles = []
        for index, (name, table) in enumerate(series.items()):
            positions = np.arange(len(names)) + 0.8 * ((index + 0.5) / len(series) - 0.5)
            percentiles.append(_draw_boxes(ax, table, positions, width, COLOURS[index % len(COLOURS)], name))
            if reference is not None:
                extremes = np.abs(percentiles[0][[0, 4]]).max(axis=0)  # the first series sets the scale
                _clip_whiskers(
                    ax, positions, percentiles[-1], canvas.axis_limit(extremes, factor=_WHISKER_LIMIT_FACTOR)
                )
        if reference is not None:
            ax.axhline(reference, color=VERMILLION, lw=0.8)
        letters_per_label = 80 // panels_per_row // len(names)
        words = [word for name in names for word in name.replace("-", " ").split()]
        rotates_labels = max(map(len, words)) > letters_per_label
        if rotates_labels:
            canvas.label_categories(ax.xaxis, names, max_labels=45 // panels_per_row, rotation=90, size=7)
        else:
            ax.set_xticks(range(len(names)), [textwrap.fill(name, letters_per_label) for name in names], size=7.5)
        ax.set(ylabel=label, xlim=(-0.6, len(names) - 0.4))
        ax.set_title(canvas.wrap(title, 100 // panels_per_row), loc="left")
        ax.grid(True, axis="y")
        if len(series) > 1:
            legend = ax.legend(
                ncols=len(series), loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, handlelength=1
            )
            for line in legend.get_lines():
                line.set_linewidth(5)
    return figure


def _clip_whiskers(ax: Axes, positions: Array, percentiles: Array, limit: float) -> None:
    """End the y axis just past `limit` if any whisker goes further, and mark each such whisker with a triangle."""
    edge = 1.1 * limit
    for sign, marker, beyond in ((1, "^", percentiles[4] > edge), (-1, "v", percentiles[0] < -edge)):
        if beyond.any():
            ax.plot(positions[beyond], np.full(beyond.sum(), sign * edge), marker, color=VERMILLION, clip_on=False)
            lowest = np.nanmin(percentiles[0], initial=0)
            ax.set_ylim(max(1.1 * lowest, -edge), edge)


def estimated_against_empirical(tables: Mapping[str, pd.DataFrame]) -> Figure:
    """Plot each domain's mean estimated MSE against its empirical MSE on log scales, with a panel for each table.

    `tables` maps each title to a table with the columns `domain`, `empirical_mse` and `estimated_mse`.
    """
    figure, axes = canvas.panels(len(tables), 3, 2.6 if len(tables) > 1 else 3.6)
    for ax, (title, table) in zip(axes, tables.items(), strict=True):
        pairs = table[["empirical_mse", "estimated_mse"]].to_numpy(dtype=float)
        is_shown = (pairs > _NEGLIGIBLE_MSE * np.nanmax(pairs, initial=0)).all(axis=1)
        pairs = pairs[is_shown]
        shown = {"Empirical MSE": pairs[:, 0], "Mean estimated MSE": pairs[:, 1]}
        trace(ax, pairs[:, 0], pairs[:, 1], [title], table["domain"][is_shown].tolist(), shown)
        low, high = (pairs.min() / 1.5, pairs.max() * 1.5) if len(pairs) else (0.1, 10)
        ax.plot([low, high], [low, high], color=GREY, lw=0.7)
        ax.plot(*pairs.T, "o", color=BLUE, alpha=0.6, mew=0)
        ax.set(xscale="log", yscale="log", xlim=(low, high), ylim=(low, high), aspect="equal")
        ax.set(title=canvas.wrap(title, 34), xlabel="Empirical MSE", ylabel="Mean estimated MSE")
        for axis in (ax.xaxis, ax.yaxis):
            canvas.set_log_ticks(axis, low, high, max_ticks=4)
    return figure
