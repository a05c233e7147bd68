"""Fitted models that know their formulas, and can therefore predict or simulate any unit of the register."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from simstudy.base.arrays import Array, Groups, ReadOnly, ratio
from simstudy.fits.error_variance import CONSTANT, ErrorVariance
from simstudy.fits.prediction import observed_totals, unsampled_sizes, unsampled_sums
from simstudy.models.mixed.nested_error import NestedErrorFit
from simstudy.models.transformations.families import LambdaProfile
from simstudy.models.transformations.transforms import Transform
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample


@dataclass(frozen=True, eq=False)
class SecondLevel(ReadOnly):
    """A second random intercept, for the cells of `columns`: each cell's predicted effect, and their variance."""

    columns: tuple[str, ...]
    effects: Array
    variance: float

    def of(self, units: Frame | Sample) -> Array:
        """Return, for each unit, the predicted effect of its cell."""
        return units.groups(self.columns).spread(self.effects)


@dataclass(frozen=True, eq=False)
class UnitModel(ReadOnly):
    """A fitted unit-level linear mixed model of the transformed response.

    T(y) = x'b + z'v_d + e, with the domain effects v_d ~ N(0, effect_covariance) and e ~ N(0, error_sd[cell]^2).
    """

    formula: str
    transform: Transform
    beta: Array
    effects: Array
    """The predicted domain effects v, with a row for each domain and a column for each random coefficient."""
    effect_covariance: Array
    error_sd: Array
    """The standard deviation of the unit errors in each cell of `cells`. It has one value if `cells` is empty."""
    cells: tuple[str, ...] = ()
    """The columns whose cells each have their own error variance."""
    random: str | None = None
    """The formula of z, or None for a random intercept alone."""
    profile: Callable[[], LambdaProfile] | None = None
    """A function that returns the profile likelihood of the transformation's lambda.

    None if no lambda was estimated.
    """
    second: SecondLevel | None = None

    @staticmethod
    def of(
        formula: str, transform: Transform, fit: NestedErrorFit, profile: Callable[[], LambdaProfile] | None = None
    ) -> UnitModel:
        """Build a `UnitModel` from the fit of a nested error (random intercept) model."""
        covariance = np.array([[fit.sigma2_u]])
        error_sd = np.sqrt([fit.sigma2_e])
        return UnitModel(
            formula, transform, fit.beta, fit.domain_effect[:, None], covariance, error_sd, profile=profile
        )

    @property
    def kind(self) -> Hashable:
        """A cache key that identifies the model's specification. It does not distinguish between weightings."""
        return (
            self.formula,
            self.transform,
            self.random,
            self.cells,
            self.profile is None,
            self.second and self.second.columns,
        )

    def mean(self, units: Frame | Sample, effects: Array | None = None, fixed: Array | None = None) -> Array:
        """Return each unit's mean on the transformed scale: x'b + z'v, plus any second-level effect.

        `effects` replaces the predicted domain effects v. `fixed` is x'b, which saves time if the caller already has
        it.
        """
        effects = self.effects if effects is None else effects
        if self.random == self.formula and isinstance(units, Frame):  # z = x, so one pass computes x'(b + v)
            return units.linear_predictor(self.formula, effects + self.beta)
        if fixed is not None and self.random is None and not self.second:
            mean = units.domains.spread(effects[:, 0])
            mean += fixed
            return mean
        mean = units.matrix(self.formula) @ self.beta
        if self.random is None:
            mean += units.domains.spread(effects[:, 0])
        elif isinstance(units, Frame):
            mean += units.linear_predictor(self.random, effects)
        else:
            mean += np.einsum("ij,ij->i", units.matrix(self.random), units.domains.spread(effects))
        return np.asarray(mean + self.second.of(units) if self.second else mean)

    def error_groups(self, units: Frame | Sample) -> Groups:
        """Group the units by the cells that share an error variance."""
        return units.groups(self.cells)

    def unit_sd(self, units: Frame | Sample) -> Array:
        """Return the standard deviation of each unit's error."""
        return self.error_groups(units).spread(self.error_sd)

    def standardised_residuals(self, sample: Sample) -> Array:
        """Return each sampled unit's residual on the transformed scale, divided by its error standard deviation."""
        return ratio(self.transform.forward(sample.y) - self.mean(sample), self.unit_sd(sample))

    def unsampled_loads(self, sample: Sample, census: bool) -> Array:
        """Sum the random-effect columns z over each domain's unsampled units (over all its units with `census`).

        The result has the shape (domains, random coefficients).
        """
        if self.random is None:
            return unsampled_sizes(sample, census)[:, None]
        return unsampled_sums(sample, self.random, census)

    def linear_totals(self, sample: Sample, census: bool) -> Array:
        """Predict the domain totals of an untransformed response. Bocci and Smith (4); Krieg et al. (3)."""
        fixed = unsampled_sums(sample, self.formula, census) @ self.beta
        random = (self.unsampled_loads(sample, census) * self.effects).sum(axis=1)
        if self.second:
            random += sample.frame.domain_sum(self.second.of(sample.frame))
            if not census:
                random -= sample.domain_sum(self.second.of(sample))
        return np.asarray(observed_totals(sample, census) + fixed + random)


@dataclass(frozen=True, eq=False)
class DomainRegressions(ReadOnly):
    """A fitted M-quantile regression for each domain, with the residuals of the sampled units."""

    formula: str
    betas: Array
    """The coefficients, with a row for each domain."""
    residuals: Array
    orders: Array
    """Each domain's M-quantile order."""
    variance: ErrorVariance = CONSTANT

    @staticmethod
    def of(sample: Sample, formula: str, betas: Array, orders: Array, variance: ErrorVariance) -> DomainRegressions:
        """Build the regressions from each domain's coefficients and order, and compute the sample's residuals."""
        fitted = np.einsum("ij,ij->i", sample.matrix(formula), sample.domains.spread(betas))
        return DomainRegressions(formula, betas, sample.y - fitted, orders, variance)

    @staticmethod
    def pooled(sample: Sample, formula: str, beta: Array, variance: ErrorVariance) -> DomainRegressions:
        """Build the regressions for the case in which every domain has the same coefficients, of order 0.5."""
        count = len(sample.domains)
        return DomainRegressions.of(sample, formula, np.tile(beta, (count, 1)), np.full(count, 0.5), variance)

    def mean(self, units: Frame | Sample) -> Array:
        """Return x'b for each unit, with the coefficients of its domain."""
        if isinstance(units, Frame):
            return units.linear_predictor(self.formula, self.betas)
        return np.asarray(np.einsum("ij,ij->i", units.matrix(self.formula), units.domains.spread(self.betas)))

    def totals(self, sample: Sample, census: bool) -> Array:
        """Return each domain's observed sum plus its unsampled units' predictions. `census` predicts every unit."""
        predicted = (unsampled_sums(sample, self.formula, census) * self.betas).sum(axis=1)
        return np.asarray(observed_totals(sample, census) + predicted)
