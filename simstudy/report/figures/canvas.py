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
from simstudy.report.figures.fonts import families_with, missing_letters, users_fonts

WIDTH = 7.5
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, VERMILLION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
COLOURS = (BLUE, VERMILLION, GREEN, ORANGE, PURPLE, SKY)
GREY = "#666666"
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
    """Ours, but for the user's fonts."""
    backend = dict.get(matplotlib.rcParams, "backend")
    settings: dict[Any, Any] = {**matplotlib.rcParamsDefault, **_STYLE, **(fonts or users_fonts()), "backend": backend}
    return matplotlib.rc_context(settings)


def drawn(draw: Callable[[], Figure], remark: str) -> Figure:
    with style():
        figure = draw()
        if remark:
            figure.text(0.995, 0.02 / figure.get_figheight(), remark, ha="right", va="bottom", size=7, color=GREY)
            room = 0.16 / figure.get_figheight()
            figure.set_layout_engine("constrained", rect=(0, room, 1, 1 - room))
    return figure


def render(
    draw: Callable[[], Figure], remark: str, fonts: Mapping[str, Any], may_add_fonts: bool = True
) -> tuple[bytes, bytes, set[str]]:
    """PNG, PDF, and the letters that no font has."""
    png, pdf = io.BytesIO(), io.BytesIO()
    with style(fonts), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph")
        figure = drawn(draw, remark)
        figure.savefig(png, format="png", pil_kwargs={"compress_level": 3})
        figure.set_layout_engine("none")
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    if (missing := missing_letters(caught)) and may_add_fonts and (more := families_with(missing)):
        return render(draw, remark, {**fonts, "font.family": [*fonts["font.family"], *more]}, may_add_fonts=False)
    return png.getvalue(), pdf.getvalue(), missing


def single(height: float) -> tuple[Figure, Axes]:
    figure = Figure((WIDTH, height), layout="constrained")
    return figure, figure.add_subplot()


def panels(count: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """`height` is that of one row."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure((WIDTH, rows * height + 0.45), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for position in range(count, len(axes)):
        axes[position].remove()
        axes[position - columns].tick_params(labelbottom=True)
    return figure, axes[:count]


def short(label: str, most: int = 38) -> str:
    return label if len(label) <= most else f"{label[: most // 2]}\N{HORIZONTAL ELLIPSIS}{label[-(most // 2 - 1) :]}"


def wrapped(label: str, width: int) -> str:
    return textwrap.fill(short(label, 2 * width), width)


def plain(value: float, _position: object = None) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


def logarithmic(axis: Axis, low: float, high: float, most: int = 7) -> None:
    """Round ticks, written as plain numbers, for an axis that has a log scale."""
    axis.set_major_locator(round_ticks(low, high, most))
    axis.set_major_formatter(ticker.FuncFormatter(plain))
    axis.set_minor_locator(ticker.NullLocator())


def round_ticks(low: float, high: float, most: int) -> ticker.Locator:
    decades = math.log10(high / low)
    steps = (1, 2, 5) if 3 * decades <= most else (1, 3) if 2 * decades <= most else (1,)
    locator = ticker.LogLocator(subs=steps, numticks=max(most, 3) if steps == (1,) else 99)
    return locator if decades > 0.7 else ticker.MaxNLocator(4)


def label_categories(axis: Axis, labels: Sequence[str], most: int = 60, **text: Any) -> None:
    """Every label if there is room, else evenly spaced ones."""
    positions = range(0, len(labels), math.ceil(len(labels) / most))
    letters = 38 if isinstance(axis, YAxis) else 20
    axis.set_ticks(positions, [short(labels[position], letters) for position in positions], **text)


def reach(sizes: Array, factor: float = 3.0) -> float:
    """How far a scale goes: over all these sizes, but for those far beyond the typical one."""
    sizes = np.sort(sizes[np.isfinite(sizes) & (sizes > 1e-9)])
    if not len(sizes):
        return 1.0
    # With few series the typical one may be an unbiased estimator's, next to which everything is far.
    typical = sizes[(len(sizes) - 1) // 2]
    return float(sizes[sizes <= typical * (factor if len(sizes) > 4 else 10 * factor)].max())
