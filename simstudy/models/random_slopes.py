"""The two-level model y = Xb + Z v_d + e with an unstructured, possibly singular covariance of v (Krieg et al. (2)).

Unit i has error variance s2e r_c / w_i, with known weights w and a fitted ratio r for its class. REML needs only each
domain's cross-products of [Z X y]. It is maximised by Newton's method on a square root of Theta / s2e, with the exact
gradient and Hessian; a singular optimum is then an ordinary interior point.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simstudy.base.arrays import Array, Groups, ReadOnly, ratio
from simstudy.errors import FitError
from simstudy.models.least_squares import Basis, residual_degrees

_MOST_STEPS = 200
_CONVERGED = 1e-8
"""The gain in -2 log-likelihood that a further Newton step may still promise."""
_LOG_RATIO_LIMIT = 40.0


@dataclass(frozen=True, eq=False)
class RandomSlopesFit(ReadOnly):
    beta: Array
    domain_effects: Array
    """Domains by columns of Z."""
    effect_covariance: Array
    """Theta."""
    sigma2_e: float
    class_ratios: Array
    criterion: float
    """-2 times the REML log-likelihood, as lme4 reports it."""
    is_singular: bool
    point: "_Point"


class RandomSlopesDesign:
    """Both bases carry the same weights."""

    def __init__(self, fixed: Basis, random: Basis, domains: Groups, classes: Groups | None = None) -> None:
        self.fixed, self.domains, self.degrees = fixed, domains, residual_degrees(fixed)
        if not random.rank:
            raise FitError("every column of the random part is 0 in this sample")
        self.classes = classes or Groups.single(len(domains.codes))
        # Scaled so that Theta = s2e I is as large as the noise in an average domain: the place to start from.
        stretch = math.sqrt(np.count_nonzero(domains.sizes))
        self._z, self._to_effects = random.vectors * stretch, random.to_coefficients * stretch
        self._cells = Groups(
            self.classes.codes * len(domains) + domains.codes, ("",) * len(self.classes) * len(domains)
        )

    def fit(self, y: Array) -> RandomSlopesFit:
        residuals = self.fixed.residuals(y)
        weights = np.ones(len(y)) if self.fixed.weights is None else self.fixed.weights
        scale = math.sqrt(weights @ residuals**2 / self.degrees)
        if not scale > 1e-13 * math.sqrt(weights @ y**2 / len(y)):
            raise FitError("the fixed part fits the sample exactly, so there is no variance to estimate")
        problem = _Problem(self._cross_products(residuals / scale, weights), self._z.shape[1], self.classes.sizes)
        spreads = ratio(self.classes.sum(weights * (residuals / scale) ** 2), self.classes.sizes, 1.0)
        point = _minimise(_Point(problem, np.eye(problem.q), np.log(np.maximum(spreads, 1e-4))))

        sigma2_e, root = scale**2 * point.squares / self.degrees, self._to_effects @ point.root
        kept = np.delete(self.fixed.to_coefficients, self.fixed.dropped, axis=0)
        constant = self.degrees * (1 + math.log(2 * math.pi * scale**2 / self.degrees)) - np.log(weights).sum()
        # The ratios average 1 over the sample, which is also what a class without sampled units gets.
        level = self.classes.sizes @ np.exp(point.log_ratios) / len(y)
        return RandomSlopesFit(
            self.fixed.coefficients(y) + scale * self.fixed.to_coefficients @ point.beta,
            scale * point.scores @ point.root @ root.T,
            sigma2_e * root @ root.T,
            float(sigma2_e * level),
            np.where(self.classes.sizes > 0, np.exp(point.log_ratios) / level, 1.0),
            float(point.criterion + constant - 2 * np.linalg.slogdet(kept)[1]),
            bool(np.linalg.svd(point.root, compute_uv=False)[-1] < 1e-3),
            point,
        )

    def prediction_error(self, fit: RandomSlopesFit, x_sums: Array, z_sums: Array) -> tuple[Array, Array]:
        """For each domain's predictor of x_sums'b + z_sums'v: g1 + 2 g3, and rows whose squares sum to g2.

        Prasad and Rao (1990), as in Krieg et al. (B.2). The predictor depends on the variances through Theta / s2e
        alone, so g3 needs only that block of the inverse information. Class ratios count as known.
        """
        point, q = fit.point, fit.point.problem.q
        sigma2 = fit.sigma2_e * self.classes.sizes.sum() / (self.classes.sizes @ np.exp(point.log_ratios))
        loads = z_sums @ self._to_effects
        pulled = loads @ point.root @ point.root.T
        left = loads - np.einsum("dij,dj->di", point.z_z, pulled)
        g1 = (left * pulled).sum(axis=1)
        g2_rows = x_sums @ self.fixed.to_coefficients @ point.whitener - np.einsum("di,dip->dp", pulled, point.z_x)
        rows, columns = np.tril_indices(q)
        changes = np.zeros((len(rows), q, q))
        changes[np.arange(len(rows)), rows, columns] = changes[np.arange(len(rows)), columns, rows] = 1
        flat = changes.reshape(len(rows), -1)
        traces = flat @ point.trace_gradient.ravel()
        information = (flat @ point.trace_hessian @ flat.T - np.outer(traces, traces) / self.degrees) / 2
        covariance = np.linalg.pinv(information, rcond=1e-10, hermitian=True) * (information.max() > 1e-10)
        moved = np.einsum("kij,dj->dki", changes, left)
        g3 = ((moved @ point.z_z) * (covariance @ moved)).sum(axis=(1, 2))
        return sigma2 * (g1 + 2 * g3), math.sqrt(sigma2) * g2_rows

    def _cross_products(self, y: Array, weights: Array) -> Array:
        """Classes by domains by [Z X y] by [Z X y]."""
        columns = (np.vstack([self._z.T, self.fixed.vectors.T, y]) * np.sqrt(weights)).take(self._cells.order, axis=1)
        products, bounds = np.zeros((len(self._cells), len(columns), len(columns))), self._cells.bounds.tolist()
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
    def free_classes(self) -> Array:
        """The largest class keeps its ratio, since s2e is profiled out."""
        return np.setdiff1d(np.flatnonzero(self.class_sizes), [self.class_sizes.argmax()])


class _Point:
    """The profiled criterion at Theta / s2e = root root', with its derivatives on request."""

    def __init__(self, problem: _Problem, root: Array, log_ratios: Array) -> None:
        self.problem, self.root, self.log_ratios, q = problem, root, log_ratios, problem.q
        shape = problem.cross_products.shape
        products = (np.exp(-log_ratios) @ problem.cross_products.reshape(shape[0], -1)).reshape(shape[1:])
        loaded = root.T @ products[:, :q]
        core = loaded[:, :, :q] @ root + np.eye(q)
        self._absorbed = np.linalg.inv(core) @ loaded
        inverse_products = products - loaded.transpose(0, 2, 1) @ self._absorbed  # [Z X y]' V^-1 [Z X y], by Woodbury
        total = inverse_products[:, q:, q:].sum(axis=0)
        factor = np.linalg.cholesky(total)
        self.whitener = np.linalg.inv(factor[:-1, :-1]).T
        self.beta, self.squares = self.whitener @ factor[-1, :-1], float(factor[-1, -1] ** 2)
        self.z_z, self.z_x = inverse_products[:, :q, :q], inverse_products[:, :q, q:-1] @ self.whitener
        self.scores = inverse_products[:, :q, -1] - inverse_products[:, :q, q:-1] @ self.beta  # Z' P y
        determinants = np.linalg.slogdet(core)[1].sum() + 2 * np.log(factor.diagonal()[:-1]).sum()
        self.criterion = float(
            determinants + problem.class_sizes @ log_ratios + problem.degrees * math.log(self.squares)
        )
        self._precision = problem.degrees / self.squares

    @cached_property
    def _shared(self) -> Array:
        return np.asarray(self.z_x @ self.z_x.transpose(0, 2, 1))

    @cached_property
    def trace_gradient(self) -> Array:
        """tr(P dV) = <this, dTheta>."""
        return np.asarray((self.z_z - self._shared).sum(axis=0))

    @cached_property
    def trace_hessian(self) -> Array:
        """tr(P dV P dV), as a quadratic form in a symmetric dTheta laid flat."""
        q, p = self.z_x.shape[1:]
        flat = self.z_x.reshape(len(self.z_x), -1)
        pooled = (flat.T @ flat).reshape(q, p, q, p).transpose(0, 2, 1, 3).reshape(q * q, p * p)
        return np.asarray(_kronecker_sum(self.z_z, self.z_z - 2 * self._shared) + pooled @ pooled.T)

    @cached_property
    def gradient(self) -> Array:
        """In Theta / s2e."""
        return np.asarray(self.trace_gradient - self._precision * self.scores.T @ self.scores)

    def hessian(self) -> Array:
        q = self.problem.q
        outer = self.scores[:, :, None] * self.scores[:, None, :]
        pooled = np.einsum("di,djp->ijp", self.scores, self.z_x).reshape(q * q, -1)
        quadratic, total = _kronecker_sum(outer, self.z_z) - pooled @ pooled.T, outer.sum(axis=0).ravel()
        return np.asarray(
            self._precision * (2 * quadratic - np.outer(total, total) / self.squares) - self.trace_hessian
        )

    def class_gradient(self) -> Array:
        """In the free log ratios."""
        problem, q = self.problem, self.problem.q
        free, size = problem.free_classes, problem.cross_products.shape[-1]
        if not len(free):
            return np.zeros(0)
        pulled = self.root @ self._absorbed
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


def _kronecker_sum(first: Array, second: Array) -> Array:
    """The sum over domains of kron(first, second)."""
    domains, q, _ = first.shape
    products = first.reshape(domains, -1).T @ second.reshape(domains, -1)
    return np.asarray(products.reshape(q, q, q, q).transpose(0, 2, 1, 3).reshape(q * q, q * q))


def _minimise(point: _Point) -> _Point:
    problem, q = point.problem, point.problem.q
    rows, columns = np.tril_indices(q)
    for _ in range(_MOST_STEPS):
        # A triangle in the current principal axes has no redundant direction, and no false optimum at singularity.
        axes, lengths, _ = np.linalg.svd(point.root)
        root, moves = axes * lengths, np.zeros((len(rows), q, q))
        moves[np.arange(len(rows)), :, columns] = (axes * np.sqrt(0.25 + lengths**2)).T[rows]  # relative to each size
        gradient, hessian = _derivatives(point, root, moves)
        curvatures, directions = np.linalg.eigh(hessian)
        slopes = gradient @ directions
        steps = -slopes / (np.hypot(curvatures, slopes) + 1e-9)  # Newton's near the optimum, and never above 1
        downhill = curvatures < -1e-5  # leave a saddle even where the slope is 0
        steps[downhill] = np.copysign(np.maximum(np.abs(steps[downhill]), 0.2), steps[downhill])
        promised = -slopes @ steps
        if promised < _CONVERGED and not downhill.any():
            return point
        step = directions @ steps
        for _ in range(30):
            log_ratios = point.log_ratios.copy()
            log_ratios[problem.free_classes] += step[len(rows) :]
            trial = _try(problem, root + np.tensordot(step[: len(rows)], moves, 1), log_ratios)
            if trial and trial.criterion < point.criterion:
                point = trial
                break
            step /= 2
        else:
            if promised < 1e-3:  # what is left is rounding error
                return point
            break
    raise FitError(f"REML did not converge: its criterion could still fall by about {promised:.2g}")


def _try(problem: _Problem, root: Array, log_ratios: Array) -> _Point | None:
    try:
        return _Point(problem, root, log_ratios) if np.abs(log_ratios).max() < _LOG_RATIO_LIMIT else None
    except np.linalg.LinAlgError:
        return None


def _derivatives(point: _Point, root: Array, moves: Array) -> tuple[Array, Array]:
    """Gradient and Hessian along these moves of the root, and then the free log ratios."""
    count, free = len(moves), point.problem.free_classes
    changes = moves @ root.T
    jacobian = (changes + changes.transpose(0, 2, 1)).reshape(count, -1)

    def gradient_at(other: _Point) -> Array:
        return np.concatenate([jacobian @ other.gradient.ravel(), other.class_gradient()])

    gradient, hessian = gradient_at(point), np.zeros((count + len(free),) * 2)
    bending = 2 * moves.reshape(count, -1) @ (point.gradient @ moves).reshape(count, -1).T
    hessian[:count, :count] = jacobian @ point.hessian() @ jacobian.T + bending
    for position, index in enumerate(free, count):  # few, so differences of the gradient will do
        nudged = point.log_ratios.copy()
        nudged[index] += 1e-5
        hessian[position] = hessian[:, position] = (gradient_at(_Point(point.problem, root, nudged)) - gradient) / 1e-5
    return gradient, hessian
