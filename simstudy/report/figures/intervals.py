"""The figure of a survey's estimates with their confidence intervals."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from simstudy.report.figures import canvas
from simstudy.report.figures.canvas import BLUE, VERMILLION
from simstudy.report.figures.tracing import trace

_MAX_LABELS = 50
_LOG_SCALE_RATIO = 20
"""Positive estimates that differ by more than this factor get a log scale."""


def intervals(tables: Mapping[str, pd.DataFrame], label: str) -> Figure:
    """Plot each domain's estimate with its confidence interval, with a panel for each table.

    `tables` maps each title to a table with the columns `domain`, `estimate`, `lower`, `upper` and `is_unreliable`. In
    every panel, the domains are sorted by their estimates in the first table. `label` is the axis label.
    """
    order = next(iter(tables.values())).sort_values("estimate", ascending=False)["domain"].tolist()
    all_rows = pd.concat(tables.values())
    low, high = all_rows["estimate"].min(), all_rows["estimate"].max()
    has_log_scale = low > 0 and high > _LOG_SCALE_RATIO * low
    figure, axes = canvas.panels(len(tables), 3, 0.9 + 0.14 * min(len(order), _MAX_LABELS), sharex=True, sharey=True)
    size = float(np.clip(3.5 * _MAX_LABELS / max(len(order), 1), 1.2, 3.5))
    for ax, (title, table) in zip(axes, tables.items(), strict=True):
        rows = table.set_index("domain").reindex(order).assign(place=np.arange(len(order)))
        for is_unreliable, colour in ((False, BLUE), (True, VERMILLION)):
            group = rows[rows["is_unreliable"] == is_unreliable]
            lower = group["lower"].clip(lower=low / 4) if has_log_scale else group["lower"]
            ax.hlines(group["place"], lower, group["upper"], color=colour, lw=size / 3)
            ax.plot(group["estimate"], group["place"], "D" if is_unreliable else "o", ms=size, mew=0, color=colour)
        shown = {name.capitalize(): rows[name].to_numpy(dtype=float) for name in ("estimate", "lower", "upper")}
        trace(ax, shown["Estimate"], rows["place"].to_numpy(), [title], order, shown)
        ax.set(title=canvas.shorten(title) if len(tables) > 1 else "", xlabel=label, ylim=(len(order) - 0.3, -0.7))
        ax.grid(True)
        canvas.label_categories(ax.yaxis, order, max_labels=_MAX_LABELS, size=7)
    if has_log_scale:
        axes[0].set_xscale("log")
        canvas.set_log_ticks(axes[0].xaxis, low, high, max_ticks=7 if len(tables) == 1 else 4)
    else:
        axes[0].xaxis.set_major_locator(ticker.MaxNLocator(7 if len(tables) == 1 else 4))
        axes[0].xaxis.set_major_formatter(ticker.FuncFormatter(canvas.format_tick))
    if all_rows["is_unreliable"].any():
        marks = [Line2D([], [], marker="o", color=BLUE), Line2D([], [], marker="D", color=VERMILLION)]
        figure.legend(marks, ["reliable", "unreliable"], loc="outside upper right", ncols=2, borderaxespad=0)
    return figure
