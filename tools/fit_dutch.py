"""Fit `rate` in populations/dutch_symmetric.yaml to published facts: python tools/fit_dutch.py

The facts are fixed here, and only design-based estimators are run. Copy the line that it prints into the recipe.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, stats

import simstudy
from simstudy.base import bundled
from simstudy.models.least_squares import orthonormal_basis
from simstudy.models.robust.m_quantile import MQuantileRegression
from simstudy.population.synthetic import read_recipe, synthesise

FITTED = {"correlation": 0.996, "greg_rrmse": 3.78}
"""Smith et al. (2021), section 2 and Table 4. The other facts follow from the recipe's form, and are only checked."""
GREG = {"name": "GREG", "method": "greg", "model": "tax1", "by": ["ind", "size_group"]}


def line(point):
    return f"{np.exp(point[0]):.3f} * wp ** -1 * (total / 700) ** {point[1]:.2f}"


def facts(rate):
    recipe = read_recipe(bundled.recipes()["dutch_symmetric"])
    firms = synthesise(recipe.model_copy(update={"draw": recipe.draw | {"rate": rate}}), "trial").to_pandas()
    settings = {"population.synthetic": None, "population.file": firms, "estimators": [GREG], "report": {}}
    with tempfile.TemporaryDirectory() as folder:
        results = simstudy.run("dutch_robust", Path(folder), 1, replicates=200, settings=settings, report=False)
        greg = results.ranking["mean_rrmse"].item()
    x = np.column_stack([pd.get_dummies(firms["sc"]), firms["tax1"], firms["wp"], firms["tax1"] * firms["wp"]])
    x, y = x.astype(float), firms["tto"].to_numpy()
    huber = MQuantileRegression(orthonormal_basis(x), y, 1.345)
    residuals = y - x @ huber.coefficients(huber.centre())
    low, middle, high = np.quantile(residuals, [0.01, 0.5, 0.99])
    growth = 100 * (firms.groupby("ind")["tto"].sum() / firms.groupby("ind")["tax1"].sum() - 1)
    return {
        "correlation": firms["tto"].corr(firms["tax1"]),
        "greg_rrmse": greg,
        "quantile_skewness": (high + low - 2 * middle) / (high - low),
        "kurtosis": stats.kurtosis(residuals),
        "least_growth": growth.min(),
        "most_growth": growth.max(),
    }


def misfit(point):
    found = facts(line(point))
    return np.log(
        [(1 - found["correlation"]) / (1 - FITTED["correlation"]), found["greg_rrmse"] / FITTED["greg_rrmse"]]
    )


if __name__ == "__main__":
    best = optimize.least_squares(misfit, [-1.2, -1.5], diff_step=0.2, max_nfev=5).x
    print(f"rate: {line(best)}")
    print(pd.Series(facts(line(best))).round(4).to_string())
