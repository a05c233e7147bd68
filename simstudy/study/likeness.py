"""How like the sample are the populations that were built from it."""

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.design.sample import Sample
from simstudy.fits.neighbours import BuiltPopulations
from simstudy.indicators.definitions import step_quantile


def likeness(sample: Sample, built: BuiltPopulations, auxiliary: str) -> pd.DataFrame:
    """The sample's figures are design-weighted, so they have sampling errors of their own."""
    frame = sample.frame
    own = _features(sample.y, sample.column(auxiliary), sample.weights, auxiliary)
    theirs = pd.DataFrame(
        _features(built.response(number + 1), frame.column(auxiliary), np.ones(frame.size), auxiliary)
        for number in range(built.count)
    )
    table = {"sample": pd.Series(own), "populations": theirs.mean(), "lowest": theirs.min(), "highest": theirs.max()}
    return pd.DataFrame(table).rename_axis("feature").reset_index()


def _features(y: Array, x: Array, weights: Array, auxiliary: str) -> dict[str, float]:
    def quantiles(values: Array, counts: Array, *shares: float) -> list[float]:
        if not len(values):
            return [np.nan] * len(shares)
        order = np.argsort(values)[None]
        return [float(step_quantile(values[order], counts[order], share)[0]) for share in shares]

    features = {"Mean": float(np.average(y, weights=weights)), "Zeros (%)": 100 * np.average(y == 0, weights=weights)}
    names = ["10th percentile", "Median", "90th percentile", "99th percentile"]
    features |= dict(zip(names, quantiles(y, weights, 0.1, 0.5, 0.9, 0.99), strict=True))
    ratios = quantiles(y[x > 0] / x[x > 0], weights[x > 0], 0.1, 0.5, 0.9)
    return features | {
        f"Ratio to {auxiliary}: {name.lower()}": value for name, value in zip(names, ratios, strict=False)
    }
