"""The zip plot of confidence intervals (Morris, White and Crowther 2019)."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from simstudy.base.intervals import NORMAL_95
from simstudy.report.figures import canvas
from simstudy.report.figures.canvas import GREY, SKY, VERMILLION
from simstudy.report.figures.tracing import trace

_SHOWN_SHARE = 0.99
"""The axis holds this share of the ends of the intervals, so that a few very long ones do not squeeze the rest."""


class Zip(NamedTuple):
    """The intervals of one estimator."""

    intervals: pd.DataFrame
    """`centile`, `lower`, `upper` and `label`. The ends are measured from the true value, in units of the RMSE."""
    coverage: float
    coverage_mcse: float


def zip_plot(zips: Mapping[str, Zip], level: float) -> Figure:
    """Stack each estimator's intervals, from those that are centred on the truth up to those that miss it by most.

    If the coverage is `level` per cent, the colour changes at the solid line.
    """
    figure, axes = canvas.panels(len(zips), 3, 2.8, sharey=True)
    for ax, (name, item) in zip(axes, zips.items(), strict=True):
        centile, lower, upper = (item.intervals[key].to_numpy(dtype=float) for key in ("centile", "lower", "upper"))
        limit = float(np.quantile(np.maximum(-lower, upper), _SHOWN_SHARE)) or 1.0
        colours = np.where((lower <= 0) & (upper >= 0), SKY, VERMILLION).tolist()
        ax.hlines(centile, lower, upper, colors=colours, lw=min(max(170 / len(centile), 0.45), 1.5), rasterized=True)
        ax.axvline(0, color="black", lw=0.7)
        ax.axhline(level, color="black", lw=0.7)
        for side in (-1, 1):
            ax.axhline(item.coverage + side * NORMAL_95 * item.coverage_mcse, color=GREY, lw=0.7, ls="--")
        title = f"{canvas.shorten(name, 24)}: {item.coverage:.1f}%"
        ax.set(title=title, xlim=(-limit, limit), ylim=(0, 101), xlabel="Distance from the truth, in RMSEs")
        middle = np.clip((lower + upper) / 2, -limit, limit)
        trace(ax, middle, centile, [name], item.intervals["label"].tolist(), {"Lower": lower, "Upper": upper})
    for ax in axes[::3]:
        ax.set_ylabel("Centile of the standardised error")
    marks = [Line2D([], [], color=colour, lw=2) for colour in (SKY, VERMILLION)]
    figure.legend(marks, ["covers the truth", "misses it"], loc="outside upper right", ncols=2, borderaxespad=0)
    return figure
