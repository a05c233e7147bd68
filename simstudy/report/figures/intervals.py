"""Estimates with their intervals."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from simstudy.report.figures import canvas
from simstudy.report.figures.canvas import BLUE, VERMILLION

_MOST_LABELS = 50
_WIDE_RANGE = 20
"""Positive estimates that differ by more than this factor get a log scale."""


def intervals(tables: Mapping[str, pd.DataFrame], label: str) -> Figure:
    """A panel for each table of `domain`, `estimate`, `lower`, `upper` and `is_unreliable`, sorted as the first."""
    order = next(iter(tables.values())).sort_values("estimate", ascending=False)["domain"].tolist()
    everything = pd.concat(tables.values())
    low, high = everything["estimate"].min(), everything["estimate"].max()
    is_logged = low > 0 and high > _WIDE_RANGE * low
    figure, axes = canvas.panels(len(tables), 3, 0.9 + 0.14 * min(len(order), _MOST_LABELS), sharex=True, sharey=True)
    size = float(np.clip(3.5 * _MOST_LABELS / max(len(order), 1), 1.2, 3.5))
    for ax, (title, table) in zip(axes, tables.items(), strict=True):
        rows = table.set_index("domain").reindex(order).assign(place=np.arange(len(order)))
        for is_unreliable, colour in ((False, BLUE), (True, VERMILLION)):
            own = rows[rows["is_unreliable"] == is_unreliable]
            lower = own["lower"].clip(lower=low / 4) if is_logged else own["lower"]
            ax.hlines(own["place"], lower, own["upper"], color=colour, lw=size / 3)
            ax.plot(own["estimate"], own["place"], "D" if is_unreliable else "o", ms=size, mew=0, color=colour)
        ax.set(title=canvas.short(title) if len(tables) > 1 else "", xlabel=label, ylim=(len(order) - 0.3, -0.7))
        ax.grid(True)
        canvas.label_categories(ax.yaxis, order, most=_MOST_LABELS, size=7)
    if is_logged:
        axes[0].set_xscale("log")
        canvas.logarithmic(axes[0].xaxis, low, high, most=7 if len(tables) == 1 else 4)
    else:
        axes[0].xaxis.set_major_locator(ticker.MaxNLocator(7 if len(tables) == 1 else 4))
        axes[0].xaxis.set_major_formatter(ticker.FuncFormatter(canvas.plain))
    if everything["is_unreliable"].any():
        marks = [Line2D([], [], marker="o", color=BLUE), Line2D([], [], marker="D", color=VERMILLION)]
        figure.legend(marks, ["reliable", "unreliable"], loc="outside upper right", ncols=2, borderaxespad=0)
    return figure
