"""The linear mixed model with random slopes, fitted by REML (Krieg et al. (2)).

    y = X beta + Z v_d + e,    Cov(v_d) = Theta

Z has q columns. Theta is unstructured, and may be singular. Unit i has the error variance sigma2_e r_c / w_i, with a
known weight w_i and a fitted variance ratio r_c for its class c. V is the covariance of y divided by sigma2_e, and P is
the REML projection V^-1 - V^-1 X (X' V^-1 X)^-1 X' V^-1. The "criterion" is -2 times the REML log-likelihood.

REML needs only each domain's cross-products of [Z X y]. The criterion is minimised by Newton's method on a square root
of Theta / sigma2_e, with the exact gradient and Hessian. A singular optimum is then an ordinary interior point.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from simstudy.base.arrays import Array, Groups, ReadOnly, ratio
from simstudy.errors import FitError
from simstudy.models.least_squares import EXACT_FIT, Basis, residual_degrees
from simstudy.models.mixed.random_slopes_kernels import absorb_random_effects, paired_sums, paired_traces

_MAX_STEPS = 200
"""The limit on Newton steps. Far fewer are normally needed, so a fit that reaches it has failed."""
_GAIN_TOLERANCE = 1e-8
"""The fit has converged when a further Newton step is predicted to lower -2 log-likelihood by less than this."""
_MAX_LOG_RATIO = 40.0
"""The bound on a class's log variance ratio, which would diverge if the class were fitted exactly."""
_MIN_START_RATIO = 1e-4
"""The lower limit on the starting value of a class's variance ratio, so that it has a logarithm."""
_SINGULAR_SD = 1e-3
"""The effects' covariance counts as singular if their standard deviation in some direction is below this.

It is measured relative to the sampling noise in an average domain.
"""
_MIN_INFORMATION = 1e-10
"""Information below this value, or below this fraction of the largest, is rounding error and is not inverted."""
_MIN_STEP_SCALE = 0.5
"""Steps are scaled by the length of each principal axis, but by at least this, so that an axis of length 0 can grow."""
_JITTER = 1e-9
"""A small value added to the divisor of a step, which is 0 in a direction without slope or curvature."""
_SADDLE_CURVATURE = -1e-5
"""A curvature below this value marks a saddle point, and is not just rounding error."""
_SADDLE_STEP = 0.2
"""The minimum length of a step away from a saddle point, where the slope may be 0."""
_MAX_HALVINGS = 30
"""The limit on the halvings of one step. After these it is too short to gain anything."""
_ROUNDING_GAIN = 1e-3
"""If no step lowers the criterion, the fit is accepted when the predicted gain is below this, as rounding error."""
_DIFFERENCE_STEP = 1e-5
"""The step in a log variance ratio for the Hessian by differences of gradients.

It is well above their rounding error.
"""


@dataclass(frozen=True, eq=False)
class RandomSlopesFit(ReadOnly):
    """A fitted linear mixed model with random slopes, y = X beta + Z v_d + e."""

    beta: Array
    domain_effects: Array
    """The predicted random effects v_d, with shape (domains, columns of Z)."""
    effect_covariance: Array
    """The covariance matrix Theta of a domain's random effects."""
    sigma2_e: float
    class_ratios: Array
    """Each class's error variance divided by sigma2_e. The ratios average 1 over the sampled units."""
    criterion: float
    """The minimised criterion: -2 times the REML log-likelihood, as lme4 reports it."""
    is_singular: bool
    """Whether the covariance of the random effects is singular, or nearly so."""
    point: "_RemlPoint"
    """The optimiser's final state, from which `prediction_error` computes the MSE."""
    relative_root: Array
    """A square root of Theta / sigma2_e, from which a fit to similar data can start."""


class RandomSlopesDesign:
    """Fits the random slopes model to any response, for one fixed part, random part and set of domains.

    It holds everything that does not depend on the response. `fixed` and `random` are the bases of X and Z, and must
    have the same weights. If `classes` is given, each class gets its own error variance.
    """

    def __init__(self, fixed: Basis, random: Basis, domains: Groups, classes: Groups | None = None) -> None:
        self.fixed = fixed
        self.domains = domains
        self.degrees = residual_degrees(fixed)
        if not random.rank:
            raise FitError("every column of the model's random part (the option `random`) is 0 in this sample")
        self.classes = classes or Groups.single(len(domains.codes))
        # Z is scaled so that the starting value, Theta = sigma2_e I, is as large as the noise in an average domain.
        z_scale = math.sqrt(np.count_nonzero(domains.sizes))
        self._z = random.vectors * z_scale
        self._to_effects = random.to_coefficients * z_scale
        cells = self.classes.codes * len(domains) + domains.codes
        self._cells = Groups(cells, ("",) * len(self.classes) * len(domains)) if classes else domains

    def fit(self, y: Array, start: RandomSlopesFit | None = None) -> RandomSlopesFit:
        """Fit the model to the response `y` by REML. The search may begin at `start`, a fit to similar data."""
        residuals = self.fixed.residuals(y)
        weights = np.ones(len(y)) if self.fixed.weights is None else self.fixed.weights
        scale = math.sqrt(weights @ residuals**2 / self.degrees)
        if not scale > EXACT_FIT * math.sqrt(weights @ y**2 / len(y)):
            raise FitError("the model's fixed part fits the sample exactly, so there is no variance to estimate")
        problem = _RemlProblem(self._cross_products(residuals / scale, weights), self._z.shape[1], self.classes.sizes)
        class_variances = ratio(self.classes.sum(weights * (residuals / scale) ** 2), self.classes.sizes, 1.0)
        root: Array = np.eye(problem.q)
        if start and len(start.class_ratios) == 1 and self._to_effects.shape == start.relative_root.shape == root.shape:
            root = np.linalg.solve(self._to_effects, start.relative_root)
        point = _minimise(_RemlPoint(problem, root, np.log(np.maximum(class_variances, _MIN_START_RATIO))))

        sigma2_e = scale**2 * point.sum_of_squares / self.degrees
        root = self._to_effects @ point.root
        kept = np.delete(self.fixed.to_coefficients, self.fixed.dropped, axis=0)
        constant = self.degrees * (1 + math.log(2 * math.pi * scale**2 / self.degrees)) - np.log(weights).sum()
        # The ratios average 1 over the sample, which is also what a class without sampled units gets.
        mean_ratio = self.classes.sizes @ np.exp(point.log_ratios) / len(y)
        return RandomSlopesFit(
            beta=self.fixed.coefficients(y) + scale * self.fixed.to_coefficients @ point.beta,
            domain_effects=scale * point.scores @ point.root @ root.T,
            effect_covariance=sigma2_e * root @ root.T,
            sigma2_e=float(sigma2_e * mean_ratio),
            class_ratios=np.where(self.classes.sizes > 0, np.exp(point.log_ratios) / mean_ratio, 1.0),
            criterion=float(point.criterion + constant - 2 * np.linalg.slogdet(kept)[1]),
            is_singular=bool(np.linalg.svd(point.root, compute_uv=False)[-1] < _SINGULAR_SD),
            point=point,
            relative_root=root,
        )

    def prediction_error(self, fit: RandomSlopesFit, x_sums: Array, z_sums: Array) -> tuple[Array, Array]:
        """Return the MSE terms of each domain's predictor of x_sums' beta + z_sums' v.

        `x_sums` and `z_sums` have a row for each domain. The first result is g1 + 2 g3 for each domain. The second has
        a row for each domain, whose squares sum to g2.

        The terms are those of Prasad and Rao (1990), as in Krieg et al. (B.2). The predictor depends on the variances
        only through Theta / sigma2_e, so g3 needs only that block of the inverse information. The classes' variance
        ratios are treated as known.
        """
        point = fit.point
        q = point.problem.q
        sigma2 = fit.sigma2_e * self.classes.sizes.sum() / (self.classes.sizes @ np.exp(point.log_ratios))
        z = z_sums @ self._to_effects
        theta_z = z @ point.root @ point.root.T
        z_remainder = z - np.einsum("dij,dj->di", point.z_z, theta_z)
        g1 = (z_remainder * theta_z).sum(axis=1)
        g2_rows = x_sums @ self.fixed.to_coefficients @ point.whitener - np.einsum("di,dip->dp", theta_z, point.z_x)
        rows, columns = point.problem.pairs.T
        changes = np.zeros((len(rows), q, q))
        changes[np.arange(len(rows)), rows, columns] = changes[np.arange(len(rows)), columns, rows] = 1
        diagonal_halves = np.where(rows == columns, 0.5, 1.0)
        gradient, hessian = point.derivatives(np.eye(q), precision=0)
        traces = 2 * gradient[rows, columns]
        profiled_hessian = hessian + np.outer(traces, traces) / self.degrees
        information = -profiled_hessian * np.outer(diagonal_halves, diagonal_halves) / 2
        is_informative = information.max() > _MIN_INFORMATION
        covariance = np.linalg.pinv(information, rcond=_MIN_INFORMATION, hermitian=True) * is_informative
        changed_remainder = np.einsum("kij,dj->dki", changes, z_remainder)
        g3 = ((changed_remainder @ point.z_z) * (covariance @ changed_remainder)).sum(axis=(1, 2))
        return sigma2 * (g1 + 2 * g3), math.sqrt(sigma2) * g2_rows

    def _cross_products(self, y: Array, weights: Array) -> Array:
        """Return the matrices [Z X y]' W [Z X y], with shape (classes, domains, columns, columns).

        W is the diagonal matrix of the weights.
        """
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
class _RemlProblem:
    """The summary of one sample and one response that the REML criterion depends on."""

    cross_products: Array
    """The weighted cross-products of [Z X y], with shape (classes, domains, columns, columns)."""
    q: int
    """The number of random effects in each domain."""
    class_sizes: Array
    """The number of sampled units in each error variance class."""

    @cached_property
    def degrees(self) -> int:
        """The residual degrees of freedom, n - p."""
        return int(self.class_sizes.sum() - (self.cross_products.shape[-1] - self.q - 1))

    @cached_property
    def pairs(self) -> Array:
        """The (row, column) of each entry in the lower triangle of a q by q matrix, with shape (entries, 2)."""
        return np.array([(row, column) for row in range(self.q) for column in range(row + 1)])

    @cached_property
    def free_classes(self) -> Array:
        """The positions of the sampled classes whose variance ratios are fitted.

        The largest class keeps its starting ratio, since sigma2_e is profiled out.
        """
        is_free = self.class_sizes > 0
        is_free[self.class_sizes.argmax()] = False
        return np.flatnonzero(is_free)


class _RemlPoint:
    """The profiled REML criterion at one value of the variance parameters, with methods for its derivatives.

    The parameters are `root`, with Theta / sigma2_e = root root', and the log of each class's variance ratio. The
    criterion is NaN where it is not defined. Here X and Z are the design's bases, and y is the vector of scaled least
    squares residuals.
    """

    def __init__(self, problem: _RemlProblem, root: Array, log_ratios: Array) -> None:
        self.problem = problem
        self.root = root
        self.log_ratios = log_ratios
        q = problem.q
        shape = problem.cross_products.shape
        self._products = (np.exp(-log_ratios) @ problem.cross_products.reshape(shape[0], -1)).reshape(shape[1:])
        absorbed, factor, log_determinants = absorb_random_effects(self._products, np.ascontiguousarray(root))
        self.sum_of_squares = float(factor[-1, -1]) if factor[-1, -1] > 0 else math.nan
        log_determinants += float(problem.class_sizes @ log_ratios)
        self.criterion = log_determinants + problem.degrees * math.log(self.sum_of_squares)
        self._precision = problem.degrees / self.sum_of_squares
        factor[-1, -1] = 1
        self._inverse_factor = lapack.dtrtri(factor)[0]
        self.whitener = self._inverse_factor[:-1, :-1]
        """A matrix A such that A A' is the inverse of X' V^-1 X."""
        self.beta = -self._inverse_factor[:-1, -1]
        self.z_z = absorbed[:, :q, :q]
        """Each domain's Z' V^-1 Z, with shape (domains, q, q)."""
        self._z_xy = absorbed[:, :q, q:] @ self._inverse_factor
        self.z_x = self._z_xy[:, :, :-1]
        """Each domain's Z' V^-1 X times `whitener`, with shape (domains, q, p)."""
        self.scores = self._z_xy[:, :, -1]
        """Each domain's Z' P y, with shape (domains, q)."""

    def derivatives(self, axes: Array, precision: float | None = None) -> tuple[Array, Array]:
        """Return the criterion's gradient and Hessian with respect to Theta / sigma2_e, rotated to the given axes.

        The gradient is a q by q matrix. The Hessian has a row and a column for each change E_ij = e_i e_j' + e_j e_i',
        with (i, j) in `problem.pairs`. `precision` replaces the estimate of 1 / sigma2_e. If it is 0 the response plays
        no part, and the results are tr(P dV) and -tr(P dV P dV).
        """
        pairs = self.problem.pairs
        weights = np.ones(self._z_xy.shape[2])
        weights[-1] = math.sqrt(self._precision if precision is None else precision)
        z_z = axes.T @ self.z_z @ axes
        z_xy = axes.T @ self._z_xy * weights
        outer_products = z_xy @ z_xy.transpose(0, 2, 1)
        sums = paired_sums(_with_domains_last(z_xy), pairs)
        sums[:, -1, -1] /= math.sqrt(self.problem.degrees)
        traces = paired_traces(_with_domains_last(z_z), _with_domains_last(2 * outer_products - z_z), pairs)
        flat = sums.reshape(len(pairs), -1)
        return (z_z - outer_products).sum(axis=0), traces - flat @ flat.T

    def class_gradient(self) -> Array:
        """Return the criterion's gradient with respect to the log variance ratios of the classes that are fitted."""
        problem = self.problem
        q = problem.q
        free = problem.free_classes
        size = problem.cross_products.shape[-1]
        if not len(free):
            return np.zeros(0)
        root_products = self.root.T @ self._products[:, :q]
        core = root_products[:, :, :q] @ self.root + np.eye(q)
        effect_coefficients = self.root @ np.linalg.solve(core, root_products)
        # `sensitivity` is the criterion's derivative with respect to each domain's cross-products. It is
        # directions directions', plus a term in the block of Z that comes from log det V.
        directions = np.zeros((size, size - q))
        directions[q:-1, :-1] = self.whitener
        directions[q:, -1] = math.sqrt(self._precision) * np.append(-self.beta, 1)
        directions = np.repeat(directions[None], len(effect_coefficients), axis=0)
        directions[:, :q] = -effect_coefficients @ directions[0]
        sensitivity = directions @ directions.transpose(0, 2, 1)
        sensitivity[:, :q, :q] += (np.eye(q) - effect_coefficients[:, :, :q]) @ self.root @ self.root.T
        traces = problem.cross_products[free].reshape(len(free), -1) @ sensitivity.ravel()
        return np.asarray(problem.class_sizes[free] - np.exp(-self.log_ratios[free]) * traces)


def _with_domains_last(values: Array) -> Array:
    """Move the first axis, the domains, to the end, as the compiled loops need it."""
    return np.ascontiguousarray(values.transpose(1, 2, 0))


def _minimise(point: _RemlPoint) -> _RemlPoint:
    """Minimise the REML criterion by Newton's method with step halving, starting from `point`."""
    problem = point.problem
    rows, columns = problem.pairs.T
    if math.isnan(point.criterion):
        raise FitError("the model's random part fits the sample exactly, so there is no error variance to estimate")
    for _ in range(_MAX_STEPS):
        # The root is written as its principal axes times a lower triangle. These parameters have no redundant
        # direction, and no false optimum where Theta is singular.
        axes, lengths = lapack.dgesvd(point.root)[:2]
        step_scales = np.sqrt(_MIN_STEP_SCALE**2 + lengths**2)[rows]
        gradient, hessian = _newton_derivatives(point, axes, lengths, step_scales)
        curvatures, directions = lapack.dsyevd(hessian)[:2]
        slopes = gradient @ directions
        # This is Newton's step near the optimum, and is never longer than 1.
        steps = -slopes / (np.hypot(curvatures, slopes) + _JITTER)
        is_saddle = curvatures[0] < _SADDLE_CURVATURE
        if is_saddle:
            downhill = curvatures < _SADDLE_CURVATURE
            steps[downhill] = np.copysign(np.maximum(np.abs(steps[downhill]), _SADDLE_STEP), steps[downhill])
        predicted_gain = -slopes @ steps
        if predicted_gain < _GAIN_TOLERANCE and not is_saddle:
            return point
        step = directions @ steps
        for _ in range(_MAX_HALVINGS):
            triangle = np.diag(lengths)
            triangle[rows, columns] += step_scales * step[: len(rows)]
            log_ratios = point.log_ratios.copy()
            log_ratios[problem.free_classes] += step[len(rows) :]
            is_within = len(step) == len(rows) or np.abs(log_ratios).max() < _MAX_LOG_RATIO
            if is_within:
                trial = _RemlPoint(problem, axes @ triangle, log_ratios)
                if trial.criterion < point.criterion:
                    point = trial
                    break
            step /= 2
        else:
            if predicted_gain < _ROUNDING_GAIN:
                return point
            break
    raise FitError(
        f"the REML fit did not converge: -2 log-likelihood could still fall by about {predicted_gain:.2g}. "
        "Try fewer random slopes or variance classes"
    )


def _newton_derivatives(point: _RemlPoint, axes: Array, lengths: Array, step_scales: Array) -> tuple[Array, Array]:
    """Return the gradient and the Hessian of the REML criterion in the parameters that a Newton step moves.

    The root of Theta / sigma2_e is written as `axes` times a lower triangle, which is now diag(`lengths`). The
    parameters are the triangle's entries, in units of `step_scales`, followed by the fitted log variance ratios.
    """
    rows, columns = point.problem.pairs.T
    free = point.problem.free_classes
    changes = step_scales * lengths[columns]
    d_theta, curvature = point.derivatives(axes)
    is_same_column = columns[:, None] == columns
    second_order = is_same_column * d_theta[rows[:, None], rows] * step_scales * (2 * step_scales[:, None])
    gradient = 2 * changes * d_theta[rows, columns]
    hessian = curvature * changes * changes[:, None] + second_order
    if not len(free):
        return gradient, hessian
    gradient = np.concatenate([gradient, point.class_gradient()])
    hessian = np.pad(hessian, (0, len(free)))
    # There are few classes, so their rows of the Hessian can come from differences of the gradient.
    for position, index in enumerate(free, len(rows)):
        nudged_log_ratios = point.log_ratios.copy()
        nudged_log_ratios[index] += _DIFFERENCE_STEP
        nudged_point = _RemlPoint(point.problem, point.root, nudged_log_ratios)
        nudged_d_theta, _ = nudged_point.derivatives(axes)
        nudged_gradient = np.concatenate([2 * changes * nudged_d_theta[rows, columns], nudged_point.class_gradient()])
        hessian[position] = hessian[:, position] = (nudged_gradient - gradient) / _DIFFERENCE_STEP
    return gradient, hessian
