"""Mixed models by the textbook formulas, with n-by-n matrices."""

import numpy as np


def projection(x, v):
    inverse = np.linalg.inv(v)
    return inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)


def criterion(x, y, v):
    """-2 times the REML log-likelihood."""
    determinants = np.linalg.slogdet(v)[1] + np.linalg.slogdet(x.T @ np.linalg.solve(v, x))[1]
    return determinants + y @ projection(x, v) @ y + (len(y) - x.shape[1]) * np.log(2 * np.pi)


def gls(x, y, v):
    return np.linalg.solve(x.T @ np.linalg.solve(v, x), x.T @ np.linalg.solve(v, y))


def information(x, v, parts):
    p = projection(x, v)
    return np.array([[np.trace(p @ first @ p @ second) / 2 for second in parts] for first in parts])


def same_domain(codes):
    return (codes[:, None] == codes).astype(float)
