"""The chance that a response is not 0.

    P(y != 0) = (1 - c_d) expit(terms' b + v_d)

A domain is in one of a few states. Usually its odds differ from the others' by a normal effect v, whose variance is
estimated. Rarely a share c of its units have closed, whatever their size: so one sector can collapse without the others
following. The coefficients and the states' chances are fitted in turns.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from simstudy.base.arrays import Array, Groups, ReadOnly

_EFFECTS = np.array([-2, -1.5, -1, -0.6, -0.3, 0, 0.3, 0.6, 1, 1.5, 2])
_CLOSURES = np.array([0.05, 0.1, 0.17, 0.25, 0.35, 0.5, 0.7, 0.9])
_EFFECT_SDS = np.array([0.01, 0.2, 0.35, 0.6, 1.0])
_COLLAPSE = 0.05
"""The chance that a domain has closures, before its sample is seen."""
_STATE_EFFECTS = np.append(_EFFECTS, np.zeros(len(_CLOSURES)))
_STATE_CLOSURES = np.append(np.zeros(len(_EFFECTS)), _CLOSURES)
_STEPS = (4, 2, 2)
"""Newton's steps for the coefficients in each turn. They are fixed, so that the fit cannot fail to converge."""
_LONGEST_STEP = 2.0
_OFFSET = 20
"""A column's typical value over this is added before the log, so that tiny values stay together."""
_CURVATURE = 0.15
"""The squares of the logs are scaled down by this, so that the penalty holds them closer to 0 than the logs."""
_LARGEST_LOG_ODDS = 30.0


def _priors() -> Array:
    """The states' chances (columns) under each standard deviation of the effects (rows)."""
    usual = np.exp(-0.5 * (_EFFECTS / _EFFECT_SDS[:, None]) ** 2) * np.gradient(_EFFECTS)
    usual *= (1 - _COLLAPSE) / usual.sum(axis=1, keepdims=True)
    return np.hstack([usual, np.full((len(_EFFECT_SDS), len(_CLOSURES)), _COLLAPSE / len(_CLOSURES))])


_PRIORS = _priors()


@dataclass(frozen=True, eq=False)
class ZeroFit(ReadOnly):
    beta: Array
    beta_root: Array
    """L with L L' the covariance of the coefficients."""
    states: Array
    """Each domain's (rows) chance of each state (columns), given its sample."""

    def chances(self, terms: Array, domains: Groups) -> Array:
        """Each unit's chance that its response is not 0."""
        return _chances(self.beta @ terms, self.states @ _STATE_EFFECTS, self.states @ _STATE_CLOSURES, domains)

    def drawn_chances(self, terms: Array, domains: Groups, rng: np.random.Generator) -> Array:
        """The same, with coefficients and states that are drawn by what the sample leaves open."""
        beta = self.beta + self.beta_root @ rng.standard_normal(len(self.beta))
        states = (self.states.cumsum(axis=1)[:, :-1] < rng.random((len(self.states), 1))).sum(axis=1)
        return _chances(beta @ terms, _STATE_EFFECTS[states], _STATE_CLOSURES[states], domains)


def _chances(log_odds: Array, effects: Array, closures: Array, domains: Groups) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray(domains.spread(1 - closures) / (1 + np.exp(-log_odds - domains.spread(effects))))


def chance_terms(columns: list[Array], register: list[Array]) -> Array:
    """Terms by units: 1, being new, and each column's log with its square, standardised on the register."""
    terms = [np.ones(len(columns[0])), 1.0 * (columns[0] == 0)]
    for values, whole in zip(columns, register, strict=True):
        if (whole > 0).any():
            offset = np.median(whole[whole > 0]) / _OFFSET
            reference = np.log(whole + offset)
            logs = reference if values is whole else np.log(values + offset)
            spread = reference.std() if np.ptp(reference) else 1.0
            standardised = (logs - reference.mean()) / spread
            terms += [standardised, _CURVATURE * (standardised**2 - 1)]
    return np.array(terms)


def fit_zeros(is_zero: Array, terms: Array, domains: Groups) -> ZeroFit:
    """Every coefficient but the first has a standard normal prior."""
    is_open = ~is_zero
    penalty = np.diag([1e-6, *np.ones(len(terms) - 1)])
    beta = np.zeros(len(terms))
    beta[0] = np.log((is_open.sum() + 0.5) / (is_zero.sum() + 0.5))
    effects, closures = np.zeros((2, len(is_zero)))
    for steps in _STEPS:
        for _ in range(steps):
            chances = expit(np.clip(beta @ terms + effects, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS))
            # A zero counts by the chance that it is no closure, so that closures do not leak into other domains.
            counts = 1 - is_zero * closures / (1 - (1 - closures) * chances)
            information = (terms * (counts * chances * (1 - chances))) @ terms.T + penalty
            step = np.linalg.solve(information, terms @ (counts * (is_open - chances)) - penalty @ beta)
            beta += step / max(1, np.abs(step).max() / _LONGEST_STEP)
        states = _states(np.clip(beta @ terms, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS), is_zero, domains)
        effects, closures = domains.spread(states @ _STATE_EFFECTS), domains.spread(states @ _STATE_CLOSURES)
    return ZeroFit(beta, np.linalg.inv(np.linalg.cholesky(information)).T, states)


def _states(log_odds: Array, is_zero: Array, domains: Groups) -> Array:
    """Each domain's chance of each state. The effects' variance is averaged over, by how well it fits all domains."""
    odds = np.exp(log_odds)
    open_units = domains.sum(~is_zero)[:, None]
    normalisers = domains.sum(np.log1p(np.multiply.outer(np.exp(_EFFECTS), odds)).T)
    # Both leave out the open units' sum of log odds, which is the same in every state.
    with_effects = open_units * _EFFECTS - normalisers
    of_zeros = domains.take(is_zero).sum(np.log1p(np.multiply.outer(odds[is_zero], _CLOSURES)))
    with_closures = open_units * np.log1p(-_CLOSURES) + of_zeros - normalisers[:, _EFFECTS == 0]
    likelihoods = softmax(np.hstack([with_effects, with_closures]), axis=1)
    support = softmax(np.log(likelihoods @ _PRIORS.T + 1e-300).sum(axis=0))
    states = likelihoods * (support @ _PRIORS)
    return np.asarray(states / states.sum(axis=1, keepdims=True))
