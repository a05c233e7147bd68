"""The look that all figures share, and what keeps them legible when the data are extreme."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis, YAxis
from matplotlib.figure import Figure

from simstudy.base.arrays import Array
from simstudy.report.figures.fonts import embedding_outlines_alone, families_with, missing_letters, users_fonts

WIDTH = 7.5
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
VERMILLION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
COLOURS = (BLUE, VERMILLION, GREEN, ORANGE, PURPLE, SKY)
GREY = "#666666"
NEGLIGIBLE = 1e-9
"""Sizes up to this are rounding error, and must not set a scale."""
_LARGE = ((1e12, "tn"), (1e9, "bn"), (1e6, "m"))
_PLAIN_SIZES = (100, 1e6)
"""Numbers in this range are written in full, since smaller ones need decimals and larger ones too much room."""
_WITH_COMMAS = 5_000
"""An axis that spans this much gets thousands separators."""
_FEWEST_DECADES = 0.7
"""A log axis that spans no more than this gets evenly spaced ticks, because too few round ones fall on it."""
_FEW_SERIES = 4
"""Among so few series the typical one may be an unbiased estimator's, next to which everything is far."""
_FEW_SERIES_REACH = 10
"""With few series a scale goes this many times further, so that it still shows the biased estimators."""
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # $x$ in a label is no formula
    "font.size": 8.5,
    "axes.titlesize": 8.5,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "grid.color": "#E3E3E3",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "pdf.fonttype": 42,
    "savefig.dpi": 170,
}


def style(fonts: Mapping[str, Any] | None = None) -> Any:
    """Return a context in which figures have our style, with the user's fonts."""
    backend = dict.get(matplotlib.rcParams, "backend")
    settings: dict[Any, Any] = {**matplotlib.rcParamsDefault, **_STYLE, **(fonts or users_fonts()), "backend": backend}
    return matplotlib.rc_context(settings)


def drawn(draw: Callable[[], Figure], remark: str) -> Figure:
    with style():
        figure = draw()
        _spell_out_large_numbers(figure)
        if remark:
            figure.text(0.995, 0.02 / figure.get_figheight(), remark, ha="right", va="bottom", size=7, color=GREY)
            room = 0.16 / figure.get_figheight()
            figure.set_layout_engine("constrained", rect=(0, room, 1, 1 - room))
    return figure


def _spell_out_large_numbers(figure: Figure) -> None:
    """Matplotlib would write 100000, or put a factor such as 1e9 in a corner."""
    for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
        is_default = isinstance(axis.get_major_formatter(), ticker.ScalarFormatter)
        ends = axis.get_view_interval()
        if is_default and (np.abs(ends).max() >= _PLAIN_SIZES[1] or np.ptp(ends) >= _WITH_COMMAS):
            axis.set_major_formatter(ticker.FuncFormatter(plain))


def render(
    draw: Callable[[], Figure], remark: str, fonts: Mapping[str, Any], may_add_fonts: bool = True
) -> tuple[bytes, bytes, set[str]]:
    """Return the figure as PNG and as PDF, and the letters that no font has."""
    png, pdf = io.BytesIO(), io.BytesIO()
    with style(fonts), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph")
        figure = drawn(draw, remark)
        if engine := figure.get_layout_engine():  # once, where saving would draw everything to that end
            engine.execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(png, format="png", pil_kwargs={"compress_level": 3})
        with embedding_outlines_alone():
            figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    missing = missing_letters(caught)
    if missing and may_add_fonts:
        more = families_with(missing)
        if more:
            return render(draw, remark, {**fonts, "font.family": [*fonts["font.family"], *more]}, may_add_fonts=False)
    return png.getvalue(), pdf.getvalue(), missing


def single(height: float) -> tuple[Figure, Axes]:
    figure = Figure((WIDTH, height), layout="constrained")
    return figure, figure.add_subplot()


def panels(count: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """Make a figure with a grid of `count` panels. `height` is that of one row."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure((WIDTH, rows * height + 0.45), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for position in range(count, len(axes)):
        axes[position].remove()
        axes[position - columns].tick_params(labelbottom=True)
    return figure, axes[:count]


def short(label: str, most: int = 38) -> str:
    if len(label) <= most:
        return label
    half = most // 2
    return f"{label[:half]}\N{HORIZONTAL ELLIPSIS}{label[-(half - 1) :]}"


def wrapped(label: str, width: int) -> str:
    return textwrap.fill(short(label, 2 * width), width)


def plain(value: float, _position: object = None) -> str:
    low, high = _PLAIN_SIZES
    if high <= abs(value) < 1000 * _LARGE[0][0]:
        size, word = next(item for item in _LARGE if abs(value) >= item[0])
        return f"{value / size:.4g} {word}"
    return f"{value:,.0f}" if low <= abs(value) < high else f"{value:.3g}"


def logarithmic(axis: Axis, low: float, high: float, most: int = 7) -> None:
    """Give an axis that has a log scale round ticks, written as plain numbers."""
    axis.set_major_locator(round_ticks(low, high, most))
    axis.set_major_formatter(ticker.FuncFormatter(plain))
    axis.set_minor_locator(ticker.NullLocator())


def round_ticks(low: float, high: float, most: int) -> ticker.Locator:
    decades = math.log10(high / low)
    if not decades > _FEWEST_DECADES:
        return ticker.MaxNLocator(4)
    for steps in ((1, 2, 5), (1, 3)):
        if len(steps) * decades <= most:
            return ticker.LogLocator(subs=steps, numticks=99)
    return ticker.LogLocator(subs=(1,), numticks=max(most, 3))


def label_categories(axis: Axis, labels: Sequence[str], most: int = 60, **text: Any) -> None:
    """Put every label on the axis if there is room, else evenly spaced ones."""
    positions = range(0, len(labels), math.ceil(len(labels) / most))
    letters = 38 if isinstance(axis, YAxis) else 20
    axis.set_ticks(positions, [short(labels[position], letters) for position in positions], **text)


def reach(sizes: Array, factor: float = 3.0) -> float:
    """How far a scale goes: over all these sizes, but for those far beyond the typical one."""
    sizes = np.sort(sizes[np.isfinite(sizes) & (sizes > NEGLIGIBLE)])
    if not len(sizes):
        return 1.0
    if len(sizes) <= _FEW_SERIES:
        factor = _FEW_SERIES_REACH * factor
    typical = sizes[(len(sizes) - 1) // 2]
    return float(sizes[sizes <= typical * factor].max())
