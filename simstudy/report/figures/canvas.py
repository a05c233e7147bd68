"""The style that all figures share, and helpers that keep axes and labels legible when the data are extreme."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis, YAxis
from matplotlib.figure import Figure

from simstudy.base.arrays import Array
from simstudy.report.figures.fonts import font_families_with, missing_letters, users_fonts, without_layout_tables
from simstudy.report.figures.tracing import traced_points

WIDTH = 7.5
"""The width of every figure, in inches."""
# Okabe and Ito's colours, which colour-blind readers can distinguish.
BLUE = "#0072B2"
VERMILLION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
COLOURS = (BLUE, VERMILLION, GREEN, ORANGE, PURPLE, SKY)
GREY = "#666666"
NEGLIGIBLE = 1e-9
"""Absolute values up to this are rounding error, and must not set the scale of an axis."""
_LARGE_UNITS = ((1e12, "tn"), (1e9, "bn"), (1e6, "m"))
_RANGE_WRITTEN_IN_FULL = (100, 1e6)
"""Ticks in this range are written as whole numbers. Smaller ones need decimals, and larger ones too much room."""
_MIN_SPAN_FOR_SEPARATORS = 5_000
"""An axis that spans this much gets thousands separators."""
_MIN_DECADES = 0.7
"""A log axis that spans no more than this gets evenly spaced ticks, because too few round ones fall on it."""
_FEW_SERIES = 4
"""With at most this many series, the median one may be an unbiased estimator's, which makes all others look extreme."""
_FEW_SERIES_FACTOR = 10
"""With few series, an axis may extend this many times further, so that it still shows the biased estimators."""
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # dollar signs in a label must not start a formula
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


def figure_style(fonts: Mapping[str, Any] | None = None) -> Any:
    """Return a context manager in which figures have simstudy's style, with the given fonts or else the user's."""
    backend = dict.get(matplotlib.rcParams, "backend")
    settings: dict[Any, Any] = {**matplotlib.rcParamsDefault, **_STYLE, **(fonts or users_fonts()), "backend": backend}
    return matplotlib.rc_context(settings)


def draw_styled(draw: Callable[[], Figure], remark: str) -> Figure:
    """Call `draw` in simstudy's style and return its figure, with `remark` added in the bottom right corner."""
    with figure_style():
        figure = draw()
        _spell_out_large_numbers(figure)
        if remark:
            figure.text(0.995, 0.02 / figure.get_figheight(), remark, ha="right", va="bottom", size=7, color=GREY)
            room = 0.16 / figure.get_figheight()
            figure.set_layout_engine("constrained", rect=(0, room, 1, 1 - room))
    return figure


def _spell_out_large_numbers(figure: Figure) -> None:
    """Write large tick values as "100,000" or "1 bn", where matplotlib would write 100000 or put 1e9 in a corner."""
    for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
        is_default = isinstance(axis.get_major_formatter(), ticker.ScalarFormatter)
        ends = axis.get_view_interval()
        if is_default and (np.abs(ends).max() >= _RANGE_WRITTEN_IN_FULL[1] or np.ptp(ends) >= _MIN_SPAN_FOR_SEPARATORS):
            axis.set_major_formatter(ticker.FuncFormatter(format_tick))


class Rendered(NamedTuple):
    png: bytes
    pdf: bytes
    missing_letters: set[str]
    points: list[dict[str, Any]] | None
    """The positions and labels of its points, or None if there are too many to trace."""


def render(draw: Callable[[], Figure], remark: str, fonts: Mapping[str, Any], may_add_fonts: bool = True) -> Rendered:
    """Draw a figure, and return it as PNG and as PDF, with its points and the letters that its fonts lack.

    If `fonts` lack some letters and `may_add_fonts` is true, the figure is drawn again with any installed fonts that
    have them.
    """
    png, pdf = io.BytesIO(), io.BytesIO()
    with figure_style(fonts), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph")
        figure = draw_styled(draw, remark)
        if engine := figure.get_layout_engine():  # lay out once, or each save would draw everything twice
            engine.execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(png, format="png", pil_kwargs={"compress_level": 3})
        points = traced_points(figure)
        with without_layout_tables():
            figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    missing = missing_letters(caught)
    if missing and may_add_fonts:
        extra_families = font_families_with(missing)
        if extra_families:
            wider_fonts = {**fonts, "font.family": [*fonts["font.family"], *extra_families]}
            return render(draw, remark, wider_fonts, may_add_fonts=False)
    return Rendered(png.getvalue(), pdf.getvalue(), missing, points)


def single_panel(height: float) -> tuple[Figure, Axes]:
    """Make a figure of the standard width with one pair of axes. `height` is in inches."""
    figure = Figure((WIDTH, height), layout="constrained")
    return figure, figure.add_subplot()


def panels(count: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """Make a figure with a grid of `count` panels, and return it with their axes.

    `height` is the height of one row in inches. `sharing` is passed to matplotlib's `subplots`, as in `sharex=True`.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure((WIDTH, rows * height + 0.45), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for position in range(count, len(axes)):
        axes[position].remove()
        axes[position - columns].tick_params(labelbottom=True)
    return figure, axes[:count]


def shorten(label: str, max_length: int = 38) -> str:
    """Shorten a label to at most `max_length` characters by replacing its middle with an ellipsis."""
    if len(label) <= max_length:
        return label
    half = max_length // 2
    return f"{label[:half]}\N{HORIZONTAL ELLIPSIS}{label[-(half - 1) :]}"


def wrap(label: str, width: int) -> str:
    """Break a label into lines of at most `width` characters, after shortening it to about two lines."""
    return textwrap.fill(shorten(label, 2 * width), width)


def format_tick(value: float, _position: object = None) -> str:
    """Format a number compactly for an axis, as in "0.25", "12,000" or "3.5 bn"."""
    low, high = _RANGE_WRITTEN_IN_FULL
    if high <= abs(value) < 1000 * _LARGE_UNITS[0][0]:
        size, word = next(item for item in _LARGE_UNITS if abs(value) >= item[0])
        return f"{value / size:.4g} {word}"
    return f"{value:,.0f}" if low <= abs(value) < high else f"{value:.3g}"


def set_log_ticks(axis: Axis, low: float, high: float, max_ticks: int = 7) -> None:
    """Give a logarithmic axis from `low` to `high` ticks at round values, written as plain numbers."""
    axis.set_major_locator(log_tick_locator(low, high, max_ticks))
    axis.set_major_formatter(ticker.FuncFormatter(format_tick))
    axis.set_minor_locator(ticker.NullLocator())


def log_tick_locator(low: float, high: float, max_ticks: int) -> ticker.Locator:
    """Return a locator of round tick values for a log scale from `low` to `high`, with up to about `max_ticks`."""
    decades = math.log10(high / low)
    if not decades > _MIN_DECADES:
        return ticker.MaxNLocator(4)
    for steps in ((1, 2, 5), (1, 3)):
        if len(steps) * decades <= max_ticks:
            return ticker.LogLocator(subs=steps, numticks=99)
    return ticker.LogLocator(subs=(1,), numticks=max(max_ticks, 3))


def label_categories(axis: Axis, labels: Sequence[str], max_labels: int = 60, **text_style: Any) -> None:
    """Label the positions 0, 1, 2 ... of an axis. If there are more than `max_labels`, evenly spaced ones are shown."""
    positions = range(0, len(labels), math.ceil(len(labels) / max_labels))
    max_length = 38 if isinstance(axis, YAxis) else 20
    axis.set_ticks(positions, [shorten(labels[position], max_length) for position in positions], **text_style)


def axis_limit(sizes: Array, factor: float = 3.0) -> float:
    """Return the upper limit for an axis: the largest of `sizes` that is at most `factor` times their median.

    Extreme values are thus left off the scale, and do not squeeze the rest together. With few sizes, the factor is
    larger.
    """
    sizes = np.sort(sizes[np.isfinite(sizes) & (sizes > NEGLIGIBLE)])
    if not len(sizes):
        return 1.0
    if len(sizes) <= _FEW_SERIES:
        factor = _FEW_SERIES_FACTOR * factor
    typical = sizes[(len(sizes) - 1) // 2]
    return float(sizes[sizes <= typical * factor].max())
