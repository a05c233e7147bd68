"""Diagnostic plots of a fitted model, and the plot of estimates against direct estimates.

The tables `units`, `effects` and `profile` are described in `simstudy.estimation.model_diagnostics.Diagnosis`.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from simstudy.base.arrays import Array
from simstudy.report.figures import canvas
from simstudy.report.figures.canvas import BLUE, GREY, VERMILLION
from simstudy.report.figures.tracing import trace

_MAX_VECTOR_DOTS = 200
"""More dots than this are drawn small and as an image, which keeps them apart and the PDF light."""
_DENSITY_BINS = 2000
"""The number of bins in the histogram that is smoothed into a density. It is large enough to hide the steps."""
_MAX_DISTANCES = 1000
"""The number of Cook's distances that are drawn. Only the largest are, because the rest are too small to see."""
_MIN_LABELLED_SHARE = 0.05
"""A distance under this share of the largest gets no label, which would be lost among the other lines."""
_LOG_SCALE_RATIO = 30
"""Lambda gets a log scale if its largest value exceeds this multiple of its median, or most would bunch at 0."""


def _scatter(ax: Axes, x: Array, y: Array) -> None:
    is_crowded = len(x) > _MAX_VECTOR_DOTS
    ax.plot(
        x,
        y,
        "o",
        ms=2.2 if is_crowded else 4,
        mew=0,
        alpha=0.55 if is_crowded else 0.8,
        color=BLUE,
        rasterized=is_crowded,
    )


def normal_plot(ax: Axes, values: Array, label: str) -> None:
    """Draw a normal Q-Q plot, with the line through the quartiles as R draws it."""
    expected = ndtri((np.arange(len(values)) + 0.5) / len(values))
    _scatter(ax, expected, np.sort(values))
    lower, upper = np.quantile(values, [0.25, 0.75])
    ends = expected[[0, -1]]
    ax.plot(ends, (lower + upper) / 2 + ends * (upper - lower) / (2 * ndtri(0.75)), color=VERMILLION, lw=0.9)
    ax.set(xlabel="Normal quantile", ylabel=label)


def density(ax: Axes, values: Array, label: str, against_normal: bool = False) -> None:
    """Draw a density estimate: a Gaussian kernel with Silverman's bandwidth, on a fine histogram."""
    from scipy.ndimage import gaussian_filter1d  # slow to import, and seldom needed

    quartiles = np.quantile(values, [0.25, 0.75])
    spread = min(values.std(), np.ptp(quartiles) / 1.34) or values.std() or 1.0
    bandwidth = 0.9 * spread * len(values) ** -0.2
    ends = (values.min() - 3 * bandwidth, values.max() + 3 * bandwidth)
    heights, edges = np.histogram(values, _DENSITY_BINS, ends, density=True)
    centres = (edges[1:] + edges[:-1]) / 2
    bandwidth_in_bins = max(bandwidth / (edges[1] - edges[0]), 0.5)
    ax.plot(centres, gaussian_filter1d(heights, bandwidth_in_bins, mode="constant"), color=BLUE)
    if against_normal and values.std():
        z = (centres - values.mean()) / values.std()
        ax.plot(centres, np.exp(-z * z / 2) / (values.std() * np.sqrt(2 * np.pi)), color=VERMILLION, lw=0.9, ls="--")
    ax.set(xlabel=label, ylabel="Density", ylim=(0, None))


def residual_plot(ax: Axes, units: pd.DataFrame) -> None:
    """Plot the sampled units' standardised residuals against their fitted values."""
    _scatter(ax, units["fitted"].to_numpy(), units["residual"].to_numpy())
    ax.axhline(0, color=VERMILLION, lw=0.9)
    ax.set(xlabel="Fitted value", ylabel="Standardised residual")


def cooks_plot(ax: Axes, units: pd.DataFrame) -> None:
    """Draw the units' Cook's distances, and label the three largest with their domains."""
    distances = units["cooks_distance"].to_numpy()
    largest = np.argsort(distances)[-_MAX_DISTANCES:]
    ax.vlines(largest + 1, 0, distances[largest], color=BLUE, lw=0.8)
    for unit in largest[-3:]:
        if distances[unit] > _MIN_LABELLED_SHARE * distances.max():
            label = canvas.shorten(units["domain"].iloc[unit], 16)
            ax.text(unit + 1, distances[unit], label, size=7, ha="center", va="bottom")
    ax.margins(0.1)
    ax.set(xlabel="Unit", ylabel="Cook's distance", ylim=(0, None))


def _profile_plot(ax: Axes, profile: pd.DataFrame) -> None:
    """Plot the profile log-likelihood of the transformation parameter lambda, with a line at its fitted value."""
    values = profile["lambda"].to_numpy()
    best = float(profile.loc[profile["is_best"], "lambda"].iloc[0])
    ax.plot(values, profile["log_likelihood"], color=BLUE)
    ax.axvline(best, color=VERMILLION, lw=0.9)
    if values.min() >= 0 and values.max() > _LOG_SCALE_RATIO * np.median(values) > 0:
        ax.set_xscale("log", nonpositive="mask")
        canvas.set_log_ticks(ax.xaxis, values[values > 0].min(), values.max(), max_ticks=4)
    ax.set(xlabel=f"lambda (best: {best:.4g})", ylabel="Relative log-likelihood")


def model_checks(units: pd.DataFrame, effects: pd.DataFrame, profile: pd.DataFrame) -> Figure:
    """Draw the standard diagnostic plots of one mixed model: Q-Q plots, residuals, densities and Cook's distances.

    If `profile` is not empty, the density of the domain effects and the likelihood profile of lambda are added.
    """
    residuals = units["residual"].to_numpy()
    predicted = effects["effect"].to_numpy()
    plots: dict[str, Callable[[Axes], None]] = {
        "Units: Q-Q plot": lambda ax: normal_plot(ax, residuals, "Standardised residual"),
        "Domains: Q-Q plot": lambda ax: normal_plot(ax, predicted, "Predicted effect"),
        "Residuals against fitted values": lambda ax: residual_plot(ax, units),
        "Residuals, and the normal": lambda ax: density(ax, residuals, "Standardised residual", against_normal=True),
        "Influence on the fixed part": lambda ax: cooks_plot(ax, units),
        "The transformed response": lambda ax: density(ax, units["transformed"].to_numpy(), "T(y)"),
    }
    if len(profile):
        plots["Effects, and the normal"] = lambda ax: density(ax, predicted, "Predicted effect", against_normal=True)
        plots["Likelihood profile"] = lambda ax: _profile_plot(ax, profile)
    return titled_panels(plots)


def titled_panels(plots: Mapping[str, Callable[[Axes], None]]) -> Figure:
    """Make a figure with a panel for each entry of `plots`, which maps a title to a function that draws on the axes."""
    columns = 2 if len(plots) in (2, 4) else 3
    height = 2.3 if len(plots) > 2 else 3.0
    figure, axes = canvas.panels(len(plots), columns, height)
    for ax, (title, plot) in zip(axes, plots.items(), strict=True):
        plot(ax)
        ax.set_title(title)
        ax.tick_params(labelsize=7)
        if ax.get_xscale() == "linear":
            ax.locator_params(axis="x", nbins=4)
    return figure


def against_direct(tables: Mapping[str, pd.DataFrame], indicator: str) -> Figure:
    """Plot each domain's estimate against its direct estimate, with a panel for each estimator.

    `tables` maps each estimator's name to a table with the columns `direct` and `estimate`, indexed by domain.
    """

    def plot(name: str, table: pd.DataFrame) -> Callable[[Axes], None]:
        def draw(ax: Axes) -> None:
            ends = [table.min(axis=None), table.max(axis=None)]
            ax.plot(ends, ends, color=GREY, lw=0.7)  # type: ignore[arg-type]
            direct, estimates = table["direct"].to_numpy(), table["estimate"].to_numpy()
            _scatter(ax, direct, estimates)
            trace(ax, direct, estimates, [name], list(table.index), {"Direct": direct, "Estimate": estimates})
            ax.set(xlabel=f"Direct {indicator}", ylabel="Estimate")

        return draw

    return titled_panels({canvas.wrap(name, 32): plot(name, table) for name, table in tables.items()})
