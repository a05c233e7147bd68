"""Times the Huber fits of one sample, in whichever release is on the path. `release.huber` runs it.

python huber_fits.py SAMPLE.csv SOLUTIONS.npy [dummies]
"""

import statistics
import sys
import time

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from simstudy.models.least_squares import orthonormal_basis
from simstudy.models.robust.m_quantile import MQuantileRegression

sample = pd.read_csv(sys.argv[1])
columns = [np.ones(len(sample)), sample["t2018"], sample["wp"], sample["t2018"] * sample["wp"]]
if sys.argv[3:]:
    columns += list(pd.get_dummies(sample["ind"], drop_first=True, dtype=float).to_numpy().T)
regression = MQuantileRegression(orthonormal_basis(np.column_stack(columns)), sample["t2020"].to_numpy(float), 1.345)
centre = regression.centre()
grid = regression.grid(centre)
orders = pd.Series(grid.unit_orders).groupby(sample["ind"]).mean().to_numpy()
regression._unit_orders = lambda solutions: grid.unit_orders  # only the fits are timed

seconds = []
with threadpool_limits(1):
    for _ in range(50):
        started = time.perf_counter()
        solutions = np.vstack([regression.grid(centre).solutions, regression.at(orders, grid)])
        seconds.append(time.perf_counter() - started)
np.save(sys.argv[2], solutions)
print(statistics.median(seconds) / (len(solutions) - 1))
