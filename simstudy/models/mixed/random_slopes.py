"""The two-level model y = Xb + Z v_d + e with an unstructured, possibly singular covariance of v (Krieg et al. (2)).

Unit i has error variance s2e r_c / w_i, with known weights w and a fitted ratio r for its class. REML needs only each
domain's cross-products of [Z X y]. It is maximised by Newton's method on a square root of Theta / s2e, with the exact
gradient and Hessian; a singular optimum is then an ordinary interior point.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from simstudy.base.arrays import Array, Groups, ReadOnly, ratio
from simstudy.errors import FitError
from simstudy.models.least_squares import EXACT_FIT, Basis, residual_degrees
from simstudy.models.mixed.slope_algebra import absorb, paired_sums, paired_traces

_MOST_STEPS = 200
"""Newton's method needs far fewer steps than this, so a fit that takes them all has failed."""
_CONVERGED = 1e-8
"""The gain in -2 log-likelihood that a further Newton step may still promise."""
_LOG_RATIO_LIMIT = 40.0
"""A class's log variance ratio stays within this, because a class that is fitted exactly would drive it on for ever."""
_LEAST_START_RATIO = 1e-4
"""A class's variance ratio starts from at least this, so that it has a logarithm."""
_SINGULAR = 1e-3
"""Theta is called singular when its root is this thin in some direction, against an average domain's noise."""
_NO_INFORMATION = 1e-10
"""Information under this, or under this share of the largest, is rounding error and is not inverted."""
_LEAST_STRIDE = 0.5
"""Steps are relative to each axis's length, but to at least this, so that an axis of length 0 can grow."""
_JITTER = 1e-9
"""This is added to a step's divisor, which is 0 in a direction without slope or curvature."""
_SADDLE_CURVATURE = -1e-5
"""A curvature below this is a way downhill, and no rounding error."""
_SADDLE_STEP = 0.2
"""A step off a saddle is at least this long, because the slope there may be 0."""
_MOST_HALVINGS = 30
"""A step that has been halved so often is too short to gain anything."""
_ROUNDING_GAIN = 1e-3
"""If no step gains and less than this was promised, what is left is rounding error."""
_NUDGE = 1e-5
"""The Hessian in a log ratio is a difference of gradients over this step, which is well above their rounding error."""


@dataclass(frozen=True, eq=False)
class RandomSlopesFit(ReadOnly):
    beta: Array
    domain_effects: Array
    """The predicted v, with a row for each domain and a column for each of Z's."""
    effect_covariance: Array
    """Theta, the covariance of v."""
    sigma2_e: float
    class_ratios: Array
    criterion: float
    """-2 times the REML log-likelihood, as lme4 reports it."""
    is_singular: bool
    point: "_Point"
    relative_root: Array
    """A square root of Theta / s2e, from which a fit to like data can start."""


class RandomSlopesDesign:
    """What does not depend on the response. Both bases carry the same weights."""

    def __init__(self, fixed: Basis, random: Basis, domains: Groups, classes: Groups | None = None) -> None:
        self.fixed = fixed
        self.domains = domains
        self.degrees = residual_degrees(fixed)
        if not random.rank:
            raise FitError("every column of the random part is 0 in this sample")
        self.classes = classes or Groups.single(len(domains.codes))
        # Scaled so that Theta = s2e I is as large as the noise in an average domain: the place to start from.
        stretch = math.sqrt(np.count_nonzero(domains.sizes))
        self._z = random.vectors * stretch
        self._to_effects = random.to_coefficients * stretch
        cells = self.classes.codes * len(domains) + domains.codes
        self._cells = Groups(cells, ("",) * len(self.classes) * len(domains)) if classes else domains

    def fit(self, y: Array, start: RandomSlopesFit | None = None) -> RandomSlopesFit:
        residuals = self.fixed.residuals(y)
        weights = np.ones(len(y)) if self.fixed.weights is None else self.fixed.weights
        scale = math.sqrt(weights @ residuals**2 / self.degrees)
        if not scale > EXACT_FIT * math.sqrt(weights @ y**2 / len(y)):
            raise FitError("the fixed part fits the sample exactly, so there is no variance to estimate")
        problem = _Problem(self._cross_products(residuals / scale, weights), self._z.shape[1], self.classes.sizes)
        spreads = ratio(self.classes.sum(weights * (residuals / scale) ** 2), self.classes.sizes, 1.0)
        root: Array = np.eye(problem.q)
        if start and len(start.class_ratios) == 1 and self._to_effects.shape == start.relative_root.shape == root.shape:
            root = np.linalg.solve(self._to_effects, start.relative_root)
        point = _minimise(_Point(problem, root, np.log(np.maximum(spreads, _LEAST_START_RATIO))))

        sigma2_e = scale**2 * point.squares / self.degrees
        root = self._to_effects @ point.root
        kept = np.delete(self.fixed.to_coefficients, self.fixed.dropped, axis=0)
        constant = self.degrees * (1 + math.log(2 * math.pi * scale**2 / self.degrees)) - np.log(weights).sum()
        # The ratios average 1 over the sample, which is also what a class without sampled units gets.
        level = self.classes.sizes @ np.exp(point.log_ratios) / len(y)
        return RandomSlopesFit(
            beta=self.fixed.coefficients(y) + scale * self.fixed.to_coefficients @ point.beta,
            domain_effects=scale * point.scores @ point.root @ root.T,
            effect_covariance=sigma2_e * root @ root.T,
            sigma2_e=float(sigma2_e * level),
            class_ratios=np.where(self.classes.sizes > 0, np.exp(point.log_ratios) / level, 1.0),
            criterion=float(point.criterion + constant - 2 * np.linalg.slogdet(kept)[1]),
            is_singular=bool(np.linalg.svd(point.root, compute_uv=False)[-1] < _SINGULAR),
            point=point,
            relative_root=root,
        )

    def prediction_error(self, fit: RandomSlopesFit, x_sums: Array, z_sums: Array) -> tuple[Array, Array]:
        """For each domain's predictor of x_sums'b + z_sums'v: g1 + 2 g3, and rows whose squares sum to g2.

        Prasad and Rao (1990), as in Krieg et al. (B.2). The predictor depends on the variances through Theta / s2e
        alone, so g3 needs only that block of the inverse information. Class ratios count as known.
        """
        point = fit.point
        q = point.problem.q
        sigma2 = fit.sigma2_e * self.classes.sizes.sum() / (self.classes.sizes @ np.exp(point.log_ratios))
        loads = z_sums @ self._to_effects
        pulled = loads @ point.root @ point.root.T
        left = loads - np.einsum("dij,dj->di", point.z_z, pulled)
        g1 = (left * pulled).sum(axis=1)
        g2_rows = x_sums @ self.fixed.to_coefficients @ point.whitener - np.einsum("di,dip->dp", pulled, point.z_x)
        rows, columns = point.problem.pairs.T
        changes = np.zeros((len(rows), q, q))
        changes[np.arange(len(rows)), rows, columns] = changes[np.arange(len(rows)), columns, rows] = 1
        halved = np.where(rows == columns, 0.5, 1.0)
        gradient, hessian = point.derivatives(np.eye(q), precision=0)
        traces = 2 * gradient[rows, columns]
        information = -(hessian + np.outer(traces, traces) / self.degrees) * np.outer(halved, halved) / 2
        is_informative = information.max() > _NO_INFORMATION
        covariance = np.linalg.pinv(information, rcond=_NO_INFORMATION, hermitian=True) * is_informative
        moved = np.einsum("kij,dj->dki", changes, left)
        g3 = ((moved @ point.z_z) * (covariance @ moved)).sum(axis=(1, 2))
        return sigma2 * (g1 + 2 * g3), math.sqrt(sigma2) * g2_rows

    def _cross_products(self, y: Array, weights: Array) -> Array:
        """Return the matrix [Z X y]' W [Z X y] for each class (the first axis) and each domain (the second)."""
        columns = np.vstack([self._z.T, self.fixed.vectors.T, y])
        columns *= np.sqrt(weights)
        if not self._cells.is_sorted:
            columns = columns.take(self._cells.order, axis=1)
        products = np.zeros((len(self._cells), len(columns), len(columns)))
        bounds = self._cells.bounds.tolist()
        for cell in np.flatnonzero(self._cells.sizes).tolist():
            block = columns[:, bounds[cell] : bounds[cell + 1]]
            products[cell] = block @ block.T
        return products.reshape(len(self.classes), len(self.domains), len(columns), len(columns))


@dataclass(frozen=True)
class _Problem:
    cross_products: Array
    q: int
    class_sizes: Array

    @cached_property
    def degrees(self) -> int:
        return int(self.class_sizes.sum() - (self.cross_products.shape[-1] - self.q - 1))

    @cached_property
    def pairs(self) -> Array:
        """The rows and columns of a lower triangle."""
        return np.array([(row, column) for row in range(self.q) for column in range(row + 1)])

    @cached_property
    def free_classes(self) -> Array:
        """The sampled classes whose ratios are fitted. The largest keeps its own, since s2e is profiled out."""
        is_free = self.class_sizes > 0
        is_free[self.class_sizes.argmax()] = False
        return np.flatnonzero(is_free)


class _Point:
    """The profiled criterion at Theta / s2e = root root', with its derivatives on request. NaN where there is none."""

    def __init__(self, problem: _Problem, root: Array, log_ratios: Array) -> None:
        self.problem = problem
        self.root = root
        self.log_ratios = log_ratios
        q = problem.q
        shape = problem.cross_products.shape
        self._products = (np.exp(-log_ratios) @ problem.cross_products.reshape(shape[0], -1)).reshape(shape[1:])
        absorbed, factor, determinants = absorb(self._products, np.ascontiguousarray(root))
        self.squares = float(factor[-1, -1]) if factor[-1, -1] > 0 else math.nan
        self.criterion = (
            determinants + float(problem.class_sizes @ log_ratios) + problem.degrees * math.log(self.squares)
        )
        self._precision = problem.degrees / self.squares
        factor[-1, -1] = 1
        self._to_loads = lapack.dtrtri(factor)[0]
        self.whitener = self._to_loads[:-1, :-1]
        self.beta = -self._to_loads[:-1, -1]
        self.z_z = absorbed[:, :q, :q]
        self._loads = absorbed[:, :q, q:] @ self._to_loads
        self.z_x = self._loads[:, :, :-1]
        self.scores = self._loads[:, :, -1]  # Z' P y

    def derivatives(self, axes: Array, precision: float | None = None) -> tuple[Array, Array]:
        """In Theta / s2e along these axes: the gradient as a matrix, and the Hessian for the changes E_ij of `pairs`.

        With a `precision` of 0, the response plays no part, and they are tr(P dV) and -tr(P dV P dV).
        """
        pairs = self.problem.pairs
        weights = np.ones(self._loads.shape[2])
        weights[-1] = math.sqrt(self._precision if precision is None else precision)
        z_z = axes.T @ self.z_z @ axes
        loads = axes.T @ self._loads * weights
        shared = loads @ loads.transpose(0, 2, 1)
        sums = paired_sums(_by_domain_last(loads), pairs)
        sums[:, -1, -1] /= math.sqrt(self.problem.degrees)
        traces = paired_traces(_by_domain_last(z_z), _by_domain_last(2 * shared - z_z), pairs)
        flat = sums.reshape(len(pairs), -1)
        return (z_z - shared).sum(axis=0), traces - flat @ flat.T

    def class_gradient(self) -> Array:
        """Return the criterion's gradient in the free log ratios."""
        problem = self.problem
        q = problem.q
        free = problem.free_classes
        size = problem.cross_products.shape[-1]
        if not len(free):
            return np.zeros(0)
        loaded = self.root.T @ self._products[:, :q]
        pulled = self.root @ np.linalg.solve(loaded[:, :, :q] @ self.root + np.eye(q), loaded)
        # The criterion's derivative in each domain's cross-products is sensitivity = directions directions' + K.
        directions = np.zeros((size, size - q))
        directions[q:-1, :-1] = self.whitener
        directions[q:, -1] = math.sqrt(self._precision) * np.append(-self.beta, 1)
        directions = np.repeat(directions[None], len(pulled), axis=0)
        directions[:, :q] = -pulled @ directions[0]
        sensitivity = directions @ directions.transpose(0, 2, 1)
        sensitivity[:, :q, :q] += (np.eye(q) - pulled[:, :, :q]) @ self.root @ self.root.T
        traces = problem.cross_products[free].reshape(len(free), -1) @ sensitivity.ravel()
        return np.asarray(problem.class_sizes[free] - np.exp(-self.log_ratios[free]) * traces)


def _by_domain_last(values: Array) -> Array:
    return np.ascontiguousarray(values.transpose(1, 2, 0))


def _minimise(point: _Point) -> _Point:
    problem = point.problem
    rows, columns = problem.pairs.T
    if math.isnan(point.criterion):
        raise FitError("the random part leaves no variance to estimate")
    for _ in range(_MOST_STEPS):
        # A triangle in the current principal axes has no redundant direction, and no false optimum at singularity.
        axes, lengths = lapack.dgesvd(point.root)[:2]
        strides = np.sqrt(_LEAST_STRIDE**2 + lengths**2)[rows]
        gradient, hessian = _derivatives(point, axes, lengths, strides)
        curvatures, directions = lapack.dsyevd(hessian)[:2]
        slopes = gradient @ directions
        steps = -slopes / (np.hypot(curvatures, slopes) + _JITTER)  # Newton's near the optimum, and never above 1
        is_saddle = curvatures[0] < _SADDLE_CURVATURE
        if is_saddle:
            downhill = curvatures < _SADDLE_CURVATURE
            steps[downhill] = np.copysign(np.maximum(np.abs(steps[downhill]), _SADDLE_STEP), steps[downhill])
        promised = -slopes @ steps
        if promised < _CONVERGED and not is_saddle:
            return point
        step = directions @ steps
        for _ in range(_MOST_HALVINGS):
            triangle = np.diag(lengths)
            triangle[rows, columns] += strides * step[: len(rows)]
            log_ratios = point.log_ratios.copy()
            log_ratios[problem.free_classes] += step[len(rows) :]
            is_within = len(step) == len(rows) or np.abs(log_ratios).max() < _LOG_RATIO_LIMIT
            if is_within:
                trial = _Point(problem, axes @ triangle, log_ratios)
                if trial.criterion < point.criterion:
                    point = trial
                    break
            step /= 2
        else:
            if promised < _ROUNDING_GAIN:
                return point
            break
    raise FitError(f"REML did not converge: its criterion could still fall by about {promised:.2g}")


def _derivatives(point: _Point, axes: Array, lengths: Array, strides: Array) -> tuple[Array, Array]:
    """Gradient and Hessian in the triangle's entries, counted in these strides; and then in the free log ratios."""
    rows, columns = point.problem.pairs.T
    free = point.problem.free_classes
    changes = strides * lengths[columns]
    in_theta, curvature = point.derivatives(axes)
    bending = (columns[:, None] == columns) * in_theta[rows[:, None], rows] * strides * (2 * strides[:, None])
    gradient = 2 * changes * in_theta[rows, columns]
    hessian = curvature * changes * changes[:, None] + bending
    if not len(free):
        return gradient, hessian
    gradient = np.concatenate([gradient, point.class_gradient()])
    hessian = np.pad(hessian, (0, len(free)))
    for position, index in enumerate(free, len(rows)):  # few, so differences of the gradient will do
        nudged = point.log_ratios.copy()
        nudged[index] += _NUDGE
        other = _Point(point.problem, point.root, nudged)
        there = np.concatenate([2 * changes * other.derivatives(axes)[0][rows, columns], other.class_gradient()])
        hessian[position] = hessian[:, position] = (there - gradient) / _NUDGE
    return gradient, hessian
