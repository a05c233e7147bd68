"""Figures that compare the performance of estimators.

Unless a function says otherwise, its tables have a row for each estimator and a column for each domain.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from simstudy.base.arrays import Array
from simstudy.base.intervals import NORMAL_95
from simstudy.report.figures import canvas
from simstudy.report.figures.canvas import BLUE, COLOURS, GREY, VERMILLION
from simstudy.report.figures.tiles import Tiles
from simstudy.report.figures.tracing import trace

_MAX_LARGE_DOTS = 60
"""With more domains than this the dots would hide each other, so they are drawn smaller."""
_MAX_DOTS_WITH_BARS = 40
"""With more domains than this, their Monte Carlo intervals would merge, so only the mean gets one."""
_HEIGHT_FOR_BARS = 3.0
"""The inches that the rows of a strip plot may take together to keep their intervals apart."""
_MAX_VECTOR_DOTS = 200
"""With more domains than this the dots are drawn as an image, which keeps the PDF light."""
_GOLDEN_STEP = 0.618
"""The step of the vertical jitter. Multiples of the golden ratio spread dots evenly, and the same way each time."""
_SCATTER_LIMIT_FACTOR = 2.5
"""An estimator beyond this multiple of the median is drawn off the scale, so that the good ones stay apart."""
_CURVE_LIMIT_FACTOR = 5
"""A point beyond this multiple of the median is drawn off the scale, so that the curve's minimum still shows."""
_SHARED_LABEL_DISTANCE = 0.035
"""Dots closer than this share of the axis get one label, because separate labels would overlap."""
_LOWEST_QUANTILE = 0.02
"""A heat map's colours start at this quantile, so that a few tiny values do not use up the scale."""
_MIN_SAMPLE_SIZE = 0.1
"""A sample size of 0 is drawn at this value or below, because a log scale has no 0."""
_MIN_EFFICIENCY_RANGE = (50, 200)
"""The axis of efficiencies (%) covers at least this range, so that small differences look small."""
_MAX_EFFICIENCY_RANGE = (0.1, 1e4)
"""The axis of efficiencies (%) follows the data only within this range, so that no extreme domain flattens it."""
_MAX_LEGEND_LINES = 12
"""More lines than this get no legend, which would crowd out the panels."""
_MARKERS = "osD^vP"


def strip_plot(
    tables: Mapping[str, pd.DataFrame],
    label: str,
    dot: str = "domain",
    errors: Mapping[str, pd.DataFrame] | None = None,
    reference: float = 0.0,
) -> Figure:
    """Draw a strip plot: a row for each estimator, with a dot for each domain's value and a cross for their mean.

    `tables` maps each panel's title to a table of estimators by domains. `label` is the axis label, and `dot` is the
    legend's word for what one dot represents. `errors` has the Monte Carlo errors of each table, with a further column
    for those of the means. A vertical line marks `reference`.
    """
    rows = max(len(table) for table in tables.values())
    has_bars = bool(errors) and min(table.shape[1] for table in tables.values()) <= _MAX_DOTS_WITH_BARS
    row_height = float(np.clip(_HEIGHT_FOR_BARS / (rows * len(tables)), 0.3, 0.7)) if has_bars else 0.21
    figure, axes = canvas.panels(len(tables), 1, 0.55 + row_height * rows)
    for ax, (title, table) in zip(axes, tables.items(), strict=True):
        mcse = errors[title].to_numpy(dtype=float) if errors else None
        is_clipped = _draw_strip_panel(ax, table, mcse, label, reference)
        ax.set_title(title, loc="left")
        ax.set_xlabel(label + ("; triangles mark what is off the scale, with its extreme" if is_clipped else ""))
    marks = [
        Line2D([], [], ls="", marker="o", color=BLUE, alpha=0.6),
        Line2D([], [], ls="", marker="x", mew=1.6, color=VERMILLION),
    ]
    figure.legend(marks, [dot, f"mean over {dot}s"], loc="outside upper right", ncols=2, borderaxespad=0)
    return figure


def _draw_strip_panel(ax: Axes, table: pd.DataFrame, mcse: Array | None, label: str, reference: float) -> bool:
    """Draw one panel of `strip_plot`, and return whether anything is off its scale."""
    values = table.to_numpy(dtype=float)
    means = table.mean(axis=1).to_numpy()
    limit = canvas.axis_limit(table.abs().max(axis=1).to_numpy())
    shown = np.where(np.abs(values) <= limit, values, np.nan)
    shown_means = np.where(np.abs(means) <= limit, means, np.nan)
    dot_count = values.shape[1]
    has_bars = mcse is not None and dot_count <= _MAX_DOTS_WITH_BARS
    half_widths = np.zeros((len(table), dot_count + 1)) if mcse is None else NORMAL_95 * mcse
    # The scale takes in the bars, except for those that one wild replicate has made very long.
    reach = np.minimum(np.nan_to_num(half_widths[:, :-1]), limit / 3) * has_bars
    low = -limit if (values < -limit).any() else np.nanmin(shown - reach, initial=reference)
    high = limit if (values > limit).any() else np.nanmax(shown + reach, initial=reference)
    if not (values < 0).any():
        low = max(low, 0)
    span = (high - low) or 1.0
    rows = np.arange(len(table))
    if has_bars:
        offsets = np.linspace(-0.36, 0.36, dot_count) if dot_count > 1 else np.zeros(1)
    else:
        offsets = (np.arange(dot_count) * _GOLDEN_STEP % 1 - 0.5) * (0.55 if dot_count > _MAX_LARGE_DOTS else 0)
    heights = rows[:, None] + offsets
    if has_bars:
        left, right = (np.clip(shown + side * half_widths[:, :-1], low, high).ravel() for side in (-1, 1))
        ax.hlines(heights.ravel(), left, right, color=BLUE, lw=0.5, alpha=0.55)
    size, alpha = (2.6, 0.8) if has_bars else (4, 0.5) if dot_count <= _MAX_LARGE_DOTS else (1.8, 0.35)
    is_image = dot_count > _MAX_VECTOR_DOTS
    ax.plot(shown.ravel(), heights.ravel(), "o", ms=size, mew=0, alpha=alpha, color=BLUE, rasterized=is_image)
    if mcse is not None:
        left, right = (np.clip(shown_means + side * half_widths[:, -1], low, high) for side in (-1, 1))
        ax.hlines(rows, left, right, color=VERMILLION, lw=1.6, zorder=3)
    ax.plot(shown_means, rows, "x", ms=6, mew=1.6, color=VERMILLION, zorder=3)
    shown_values = {label: np.column_stack([values, means])} | ({} if mcse is None else {"MCSE": mcse})
    positions = np.clip(shown_values[label], low, high), np.column_stack([heights, rows])
    trace(ax, *positions, list(table.index), [*table.columns, "mean"], shown_values)
    x_limits = []
    for sign, edge, marker in ((-1, low, "<"), (1, high, ">")):
        beyond = sign * values > limit
        for row in np.flatnonzero(beyond.any(axis=1)).tolist():
            text = canvas.format_tick(sign * np.nanmax(sign * values[row]))
            ax.plot(edge + sign * 0.025 * span, row, marker, color=VERMILLION if sign * means[row] > limit else GREY)
            ax.text(edge + sign * 0.04 * span, row, text, va="center", ha="left" if sign > 0 else "right", size=7)
        x_limits.append(edge + sign * span * (0.16 if beyond.any() else 0.02))
    for row in np.flatnonzero(np.isnan(means)).tolist():
        ax.text(low + span / 2, row, "no value", va="center", ha="center", color=GREY)
    ax.axvline(reference, color=GREY, lw=0.7)
    candidates = ticker.MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(low, low + span)
    ticks = [tick for tick in candidates if low <= tick <= high]
    ax.set(xticks=ticks, xlim=x_limits if high > low else (-1, 1), ylim=(len(table) - 0.4, -0.6))
    canvas.label_categories(ax.yaxis, list(table.index), max_labels=len(table))
    ax.grid(True)
    return bool((np.abs(values) > limit).any())


def bias_against_standard_error(names: list[str], bias: Array, spread: Array) -> Figure:
    """Plot each estimator's mean absolute relative bias against its mean relative standard error (`spread`).

    The points are numbered and a key gives the names, because the names themselves would overlap.
    """
    figure = Figure((canvas.WIDTH, max(4.2, 0.5 + 0.135 * len(names))), layout="constrained")
    ax, key = figure.subplots(1, 2, width_ratios=[2.3, 1])
    larger = np.fmax(bias, spread)
    limit = 1.08 * canvas.axis_limit(larger, factor=_SCATTER_LIMIT_FACTOR)
    x, y = np.minimum(spread, limit), np.minimum(bias, limit)
    is_off_scale = larger > limit
    ax.plot(x[~is_off_scale], y[~is_off_scale], "o", color=BLUE, alpha=0.75, clip_on=False)
    ax.plot(x[is_off_scale], y[is_off_scale], "^", color=VERMILLION, clip_on=False)
    shown = {"Mean absolute relative bias (%)": bias[:, None], "Mean relative standard error (%)": spread[:, None]}
    trace(ax, x[:, None], y[:, None], names, [""], shown)
    clusters: list[list[int]] = []
    for index in np.flatnonzero(~np.isnan(x + y)):
        for group in clusters:
            if np.hypot(x[group[0]] - x[index], y[group[0]] - y[index]) < _SHARED_LABEL_DISTANCE * limit:
                group.append(int(index))
                break
        else:
            clusters.append([int(index)])
    for group in clusters:
        text = canvas.wrap(_format_ranges([index + 1 for index in group]), 14)
        ax.annotate(text, (x[group].max(), y[group[0]]), (4, 2), textcoords="offset points", size=7.5)
    ax.plot([0, limit], [0, limit], color=GREY, lw=0.7, ls="--")
    ax.set(
        xlim=(0, limit),
        ylim=(0, limit),
        xlabel="Mean relative standard error (%)",
        ylabel="Mean absolute relative bias (%)",
    )
    ax.grid(True)
    lines = []
    for position, name in enumerate(names):
        line = f"{position + 1}  {canvas.shorten(name, 30)}"
        if is_off_scale[position]:
            line += " (off the scale)"
        lines.append(line)
    key.text(0, 1, "\n".join(lines), va="top", size=7.5, linespacing=1.25, transform=key.transAxes)
    key.axis("off")
    return figure


def _format_ranges(numbers: list[int]) -> str:
    """Write increasing integers as a list in which consecutive ones form a range, as in "1-3, 7"."""
    runs = np.split(np.array(numbers), np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(str(run[0]) if len(run) == 1 else f"{run[0]}\N{EN DASH}{run[-1]}" for run in runs)


def heat_map(table: pd.DataFrame, label: str, x_label: str) -> Figure:
    """Draw a table of estimators by domains as a heat map, with a logarithmic colour scale titled `label`."""
    values = table.to_numpy(dtype=float)
    positive = values[values > canvas.NEGLIGIBLE]
    high = canvas.axis_limit(table.max(axis=1).to_numpy())
    low = high / 2
    if len(positive):
        low = min(float(np.quantile(positive, _LOWEST_QUANTILE)), low)
    figure, ax = canvas.single_panel(1.7 + 0.17 * len(table))
    image = ax.pcolormesh(
        np.arange(values.shape[1] + 1) - 0.5,
        np.arange(len(values) + 1) - 0.5,
        np.maximum(values, low / 2),
        cmap=colormaps["viridis_r"].with_extremes(over="black", bad="white"),
        norm=colors.LogNorm(low, high),
        rasterized=True,
    )
    rows, columns = np.indices(values.shape)
    trace(ax, columns, rows, list(table.index), list(table.columns), {label: values})
    if (values > high).any():
        label += "; black is off the scale"
    bar = figure.colorbar(image, extend="both", label=label, aspect=30, pad=0.02)
    canvas.set_log_ticks(bar.ax.yaxis, low, high)
    canvas.label_categories(ax.yaxis, list(table.index), max_labels=len(table))
    canvas.label_categories(ax.xaxis, list(table.columns), max_labels=40, rotation=90, size=7)
    ax.invert_yaxis()
    ax.set_xlabel(x_label)
    return figure


def efficiency_by_size(table: pd.DataFrame, sample_sizes: Array, baseline: str, size_label: str) -> Figure:
    """Plot each domain's efficiency against its sample size on log scales, with a panel for each estimator.

    `table` has the efficiencies as estimators by domains, in per cent of the MSE of the estimator `baseline`.
    For direct estimates of areas, `sample_sizes` may be their standard errors; `size_label` says which.
    """
    columns = min(4 if len(table) <= 24 else 5, len(table))
    values = table.to_numpy(dtype=float)
    sizes = np.where(sample_sizes > 0, sample_sizes, min(_MIN_SAMPLE_SIZE, sample_sizes.max() / 10))
    lowest = np.nanmin(values, initial=_MIN_EFFICIENCY_RANGE[0])
    highest = np.nanmax(values, initial=_MIN_EFFICIENCY_RANGE[1])
    low = float(max(lowest, _MAX_EFFICIENCY_RANGE[0])) / 1.4
    high = float(min(highest, _MAX_EFFICIENCY_RANGE[1])) * 1.4
    titles = [canvas.wrap(name, 24) for name in table.index]
    tiles = Tiles(titles, columns, 1.4 if len(table) > 4 else 2.4, (sizes.min() / 1.3, sizes.max() * 1.3), (low, high))
    tiles.plot(
        sizes,
        np.where((values >= low) & (values <= high), values, np.nan),
        "o",
        ms=3 if len(sizes) <= _MAX_LARGE_DOTS else 1.5,
        mew=0,
        alpha=0.6,
        color=BLUE,
    )
    for edge, marker, beyond in ((high / 1.25, "^", values > high), (low * 1.25, "v", values < low)):
        tiles.plot(sizes, np.where(beyond, edge, np.nan), marker, ms=3, color=VERMILLION)
    tiles.plot(np.array(tiles.x_limits), np.full((len(table), 2), 100.0), "-", color=GREY, lw=0.7)
    shown = {"Efficiency (%)": values, size_label: sample_sizes}
    trace(tiles.ax, *tiles.positions(sizes, np.clip(values, low, high)), list(table.index), list(table.columns), shown)
    tiles.ax.set(xlabel=size_label, ylabel=f"MSE in per cent of {canvas.shorten(baseline)}'s")
    return tiles.figure


def sweep_curves(option: str, label: str, tables: Mapping[str, pd.DataFrame], targets: Sequence[float] = ()) -> Figure:
    """Plot a performance measure against the value of a swept option, with 95% Monte Carlo intervals.

    `option` and `label` are the labels of the x and y axes. `tables` maps each panel's title to a table with the
    columns `value` (of the option), `mean` (of the measure), `mcse`, and `line`, which names the curve that the row
    belongs to. A dashed horizontal line is drawn at each of `targets`.
    """
    figure, axes = canvas.panels(len(tables), 2, 2.8 if len(tables) > 2 else 3.3)
    for ax, (title, table) in zip(axes, tables.items(), strict=True):
        is_numeric = pd.api.types.is_numeric_dtype(table["value"]) and not pd.api.types.is_bool_dtype(table["value"])
        sizes = table["mean"].abs()
        limit = canvas.axis_limit(sizes.to_numpy(), factor=_CURVE_LIMIT_FACTOR)
        if table["line"].nunique() > 1:  # a line that is high throughout, such as a baseline, stays on the scale
            limit = max(
                limit, canvas.axis_limit(sizes.groupby(table["line"]).max().to_numpy(), factor=_CURVE_LIMIT_FACTOR)
            )
        for position, (name, line) in enumerate(table.groupby("line", sort=False)):
            line = line.sort_values("value") if is_numeric else line
            x = np.asarray(line["value"] if is_numeric else line["value"].map(str))
            means = line["mean"].to_numpy()
            # Each time the colours start again, they are paired with other markers.
            cycle, colour = divmod(position, len(COLOURS))
            line_style: dict[str, Any] = {
                "color": COLOURS[colour],
                "marker": _MARKERS[(position + cycle) % len(_MARKERS)],
            }
            error = NORMAL_95 * line["mcse"].to_numpy()
            ax.errorbar(
                x,
                np.where(means > limit, np.nan, means),
                error,
                label=canvas.shorten(str(name)),
                ls="-" if is_numeric else "",
                **line_style,
            )
            places = np.array(ax.convert_xunits(x)).astype(float)  # type: ignore[no-untyped-call]
            shown = {label: means, "MCSE": line["mcse"].to_numpy()}
            trace(
                ax,
                places,
                np.where(means > limit, np.nan, means),
                [str(name)],
                [f"{option} = {value}" for value in x],
                shown,
            )
            for place, mean in zip(x[means > limit], means[means > limit], strict=True):
                top = ax.get_xaxis_transform()
                ax.plot([place], [0.98], "^", color=line_style["color"], transform=top, clip_on=False)
                ax.annotate(
                    canvas.format_tick(mean),
                    (ax.convert_xunits(place), 0.98),  # type: ignore[no-untyped-call]
                    (0, -11),
                    xycoords=top,
                    textcoords="offset points",
                    ha="center",
                    size=7,
                )
        remark = "; triangles are off the scale" if (table["mean"] > limit).any() else ""
        ax.set(title=title, xlabel=option + remark, ylabel=label)
        ax.margins(x=0.08)
        ax.grid(True)
        if not is_numeric and table["value"].nunique() > 5:
            ax.tick_params(axis="x", rotation=60)
        for target in targets:
            ax.axhline(target, color=GREY, lw=0.8, ls="--")
    handles, labels = axes[0].get_legend_handles_labels()
    if 1 < len(labels) <= _MAX_LEGEND_LINES:
        figure.legend(handles, labels, loc="outside upper center", ncols=min(len(labels), 4))
    return figure
