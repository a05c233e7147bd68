"""The positions of a figure's points, so that the web page can say which domain and value each of them shows."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from simstudy.base.arrays import Array

MAX_TRACED_POINTS = 60_000
"""A figure with more points is not traced, because its positions would add megabytes to the page."""
_GRID = 2000
"""Positions are whole numbers from 0 to this, measured from the figure's top left corner."""


class _Trace(NamedTuple):
    ax: Axes
    x: Array
    y: Array
    rows: Sequence[str]
    columns: Sequence[str]
    values: Mapping[str, Array]


def trace(
    ax: Axes, x: Array, y: Array, rows: Sequence[str], columns: Sequence[str], values: Mapping[str, Array]
) -> None:
    """Record points that have been drawn, with a row for each estimator and a column for each domain.

    `x` and `y` are in the coordinates of `ax`, and `values` maps a label to the numbers to show. All are broadcast to
    the shape (rows, columns). A point with a NaN position is skipped.
    """
    figure = ax.get_figure()
    assert isinstance(figure, Figure)
    figure.__dict__.setdefault("_simstudy_traces", []).append(_Trace(ax, x, y, rows, columns, values))


def traced_points(figure: Figure) -> list[dict[str, Any]] | None:
    """Return the recorded points of a figure that has been laid out, as output/templates/tracing.js reads them.

    The result is None if there are too many.
    """
    traces: list[_Trace] = figure.__dict__.get("_simstudy_traces", [])
    if sum(len(item.rows) * len(item.columns) for item in traces) > MAX_TRACED_POINTS:
        return None
    groups = []
    for item in traces:
        shape = (len(item.rows), len(item.columns))
        points = np.column_stack([np.broadcast_to(values, shape).ravel() for values in (item.x, item.y)])
        with np.errstate(all="ignore"):
            x, y = (item.ax.transData + figure.transFigure.inverted()).transform(points).T
        is_drawn = np.isfinite(points.sum(axis=1) + x + y)
        groups.append(
            {
                "rows": list(map(str, item.rows)),
                "columns": list(map(str, item.columns)),
                "x": np.where(is_drawn, np.round(_GRID * x), -1).astype(int).tolist(),
                "y": np.where(is_drawn, np.round(_GRID * (1 - y)), -1).astype(int).tolist(),
                "values": [[label, _rounded(np.broadcast_to(values, shape))] for label, values in item.values.items()],
            }
        )
    return groups


def _rounded(values: Array) -> list[float | None]:
    return [float(f"{value:.4g}") if np.isfinite(value) else None for value in values.ravel().tolist()]
