"""Fitted models tied to the register's columns, so that they can predict or simulate any unit."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from simstudy.base.arrays import Array, Groups, ReadOnly, ratio
from simstudy.fits.error_variance import CONSTANT, ErrorVariance
from simstudy.fits.prediction import observed_totals, unsampled_sizes, unsampled_sums
from simstudy.models.mixed.nested_error import NestedErrorFit
from simstudy.models.transformations.families import Profile
from simstudy.models.transformations.transforms import Transform
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample


@dataclass(frozen=True, eq=False)
class SecondLevel(ReadOnly):
    """A further random intercept, for each cell of `columns`."""

    columns: tuple[str, ...]
    effects: Array
    variance: float

    def of(self, units: Frame | Sample) -> Array:
        return units.groups(self.columns).spread(self.effects)


@dataclass(frozen=True, eq=False)
class UnitModel(ReadOnly):
    """T(y) = x'b + z'v_d + e, with v_d ~ N(0, effect_covariance) and e ~ N(0, error_sd[cell]^2)."""

    formula: str
    transform: Transform
    beta: Array
    effects: Array
    """The predicted v, with a row for each domain and a column for each random coefficient."""
    effect_covariance: Array
    error_sd: Array
    cells: tuple[str, ...] = ()
    random: str | None = None
    """The formula of z, or None for a random intercept alone."""
    profile: Callable[[], Profile] | None = None
    """The likelihood of lambda, where one was fitted."""
    second: SecondLevel | None = None

    @staticmethod
    def of(
        formula: str, transform: Transform, fit: NestedErrorFit, profile: Callable[[], Profile] | None = None
    ) -> UnitModel:
        covariance = np.array([[fit.sigma2_u]])
        error_sd = np.sqrt([fit.sigma2_e])
        return UnitModel(
            formula, transform, fit.beta, fit.domain_effect[:, None], covariance, error_sd, profile=profile
        )

    @property
    def kind(self) -> Hashable:
        """A key that is equal for fits of the same model, whatever their weighting."""
        return (
            self.formula,
            self.transform,
            self.random,
            self.cells,
            self.profile is None,
            self.second and self.second.columns,
        )

    def mean(self, units: Frame | Sample, effects: Array | None = None, fixed: Array | None = None) -> Array:
        """x'b + z'v for each unit, with the predicted effects or the given ones. `fixed` is x'b, if it is at hand."""
        effects = self.effects if effects is None else effects
        if self.random == self.formula and isinstance(units, Frame):  # one pass over the register does both parts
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
        return units.groups(self.cells)

    def unit_sd(self, units: Frame | Sample) -> Array:
        return self.error_groups(units).spread(self.error_sd)

    def standardised_residuals(self, sample: Sample) -> Array:
        return ratio(self.transform.forward(sample.y) - self.mean(sample), self.unit_sd(sample))

    def unsampled_loads(self, sample: Sample, census: bool) -> Array:
        """Return the domain sums of z over the predicted units."""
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
    """A linear predictor for each domain, and the sample's residuals from it."""

    formula: str
    betas: Array
    residuals: Array
    orders: Array
    """Each domain's M-quantile order."""
    variance: ErrorVariance = CONSTANT

    @staticmethod
    def of(sample: Sample, formula: str, betas: Array, orders: Array, variance: ErrorVariance) -> DomainRegressions:
        fitted = np.einsum("ij,ij->i", sample.matrix(formula), sample.domains.spread(betas))
        return DomainRegressions(formula, betas, sample.y - fitted, orders, variance)

    @staticmethod
    def pooled(sample: Sample, formula: str, beta: Array, variance: ErrorVariance) -> DomainRegressions:
        """One regression, of order 0.5, for every domain."""
        count = len(sample.domains)
        return DomainRegressions.of(sample, formula, np.tile(beta, (count, 1)), np.full(count, 0.5), variance)

    def mean(self, units: Frame | Sample) -> Array:
        if isinstance(units, Frame):
            return units.linear_predictor(self.formula, self.betas)
        return np.asarray(np.einsum("ij,ij->i", units.matrix(self.formula), units.domains.spread(self.betas)))

    def totals(self, sample: Sample, census: bool) -> Array:
        predicted = (unsampled_sums(sample, self.formula, census) * self.betas).sum(axis=1)
        return np.asarray(observed_totals(sample, census) + predicted)
