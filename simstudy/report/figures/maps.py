"""Choropleth maps."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path

from simstudy.readers.boundaries import Rings
from simstudy.report.figures import canvas

_MAX_STRETCH = 10
"""The largest vertical stretch of a map in degrees. A limit is needed because longitude has no width at a pole."""


def choropleth(shapes: Mapping[str, Rings], layers: Mapping[str, "pd.Series[float]"]) -> Figure:
    """Draw one or two choropleth maps side by side, one for each layer.

    `shapes` has each domain's outline. `layers` maps each title to values indexed by domain. A domain without a value
    is grey.
    """
    points = np.concatenate([ring for rings in shapes.values() for ring in rings])
    low, high = points.min(axis=0), points.max(axis=0)
    is_degrees = (np.abs(points).max(axis=0) <= (180, 90)).all()
    aspect = 1.0
    if is_degrees:
        latitude = np.radians((low[1] + high[1]) / 2)
        aspect = 1 / max(np.cos(latitude), 1 / _MAX_STRETCH)
    height = float(np.clip(canvas.WIDTH / len(layers) * aspect * (high[1] - low[1]) / (high[0] - low[0]), 1.5, 4.5))
    figure, axes = canvas.panels(len(layers), 2, height + 0.7)
    paths = [Path.make_compound_path(*(Path(ring, closed=True) for ring in rings)) for rings in shapes.values()]
    for ax, palette, (title, values) in zip(axes, ("viridis", "cividis"), layers.items(), strict=False):
        patches = PathCollection(
            paths, cmap=colormaps[palette].with_extremes(bad="#DDDDDD"), edgecolors="white", lw=0.3
        )
        patches.set_array(np.ma.masked_invalid(values.reindex(list(shapes)).to_numpy(dtype=float)))
        ax.add_collection(patches, autolim=False)
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect=aspect, title=title)
        ax.axis("off")
        figure.colorbar(patches, ax=ax, location="bottom", shrink=0.8, aspect=30).ax.locator_params(nbins=5)
    return figure
