"""The model of the zeros in `robust_ratio`: the probability that a unit's response is not 0.

    P(y != 0) = (1 - c_d) expit(terms' beta + v_d)

Each domain is in one of a few discrete states. In a usual state c_d is 0, and the domain's log odds differ from the
others' by a normal effect v_d, whose variance is estimated. In a rare state v_d is 0, and a share c_d of the domain's
units have closed, whatever their size. So one sector can collapse without the others following. The coefficients and
the probabilities of the states are fitted in turn.

docs/robust_ratio.md defines the model in full. It writes k_d for c_d, and gamma for beta.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from simstudy.base.arrays import Array, Groups, ReadOnly

_EFFECTS = np.array([-2, -1.5, -1, -0.6, -0.3, 0, 0.3, 0.6, 1, 1.5, 2])
"""The values that a domain's effect v on the log odds can take. They form a grid for its normal distribution."""
_CLOSURES = np.array([0.05, 0.1, 0.17, 0.25, 0.35, 0.5, 0.7, 0.9])
"""The values that the share c of closed units can take, in a domain that has closures."""
_EFFECT_SDS = np.array([0.01, 0.2, 0.35, 0.6, 1.0])
"""The candidate standard deviations of the domain effects. Each is weighted by its likelihood."""
_CLOSURE_PRIOR = 0.05
"""The prior probability that a domain has closures."""
_STATE_EFFECTS = np.append(_EFFECTS, np.zeros(len(_CLOSURES)))
"""The effect v in each state. The usual states come first, and then those with closures."""
_STATE_CLOSURES = np.append(np.zeros(len(_EFFECTS)), _CLOSURES)
"""The share c of closed units in each state."""
_NEWTON_STEPS = (4, 2, 2)
"""The number of Newton steps for the coefficients in each round. They are fixed, so the fit cannot fail to converge."""
_MAX_STEP = 2.0
"""The largest change of any coefficient in one Newton step."""
_LOG_OFFSET_DIVISOR = 20
"""A column's positive median divided by this is added before taking logs, so that tiny values stay close together."""
_SQUARE_FACTOR = 0.15
"""The factor on the squared log terms. It makes the prior keep their effects closer to 0 than those of the logs."""
_MAX_LOG_ODDS = 30.0
"""The bound on the log odds during the fit, so that no probability is exactly 0 or 1."""


def _state_priors() -> Array:
    """Return the prior probability of each state (columns) under each candidate sd of the domain effects (rows)."""
    usual = np.exp(-0.5 * (_EFFECTS / _EFFECT_SDS[:, None]) ** 2) * np.gradient(_EFFECTS)
    usual *= (1 - _CLOSURE_PRIOR) / usual.sum(axis=1, keepdims=True)
    return np.hstack([usual, np.full((len(_EFFECT_SDS), len(_CLOSURES)), _CLOSURE_PRIOR / len(_CLOSURES))])


_PRIORS = _state_priors()


@dataclass(frozen=True, eq=False)
class ZeroFit(ReadOnly):
    """A fitted model of the probability that a unit's response is not 0."""

    beta: Array
    """The coefficient of each term, on the scale of the log odds."""
    beta_root: Array
    """A square root L of the covariance of the coefficients, which is L L'."""
    states: Array
    """The posterior probability that each domain is in each state, with shape (domains, states)."""

    def probabilities(self, terms: Array, domains: Groups) -> Array:
        """Return each unit's probability that its response is not 0. `terms` has shape (terms, units).

        Each domain's effect and its share of closed units are taken at their posterior means.
        """
        effects = self.states @ _STATE_EFFECTS
        closures = self.states @ _STATE_CLOSURES
        return _non_zero_probabilities(self.beta @ terms, effects, closures, domains)

    def draw_probabilities(self, terms: Array, domains: Groups, rng: np.random.Generator) -> Array:
        """Return each unit's probability of a non-zero response, under one random draw of the model's parameters.

        The coefficients are drawn from their normal approximation, and each domain's state from its posterior. `terms`
        has shape (terms, units).
        """
        beta = self.beta + self.beta_root @ rng.standard_normal(len(self.beta))
        cumulative = self.states.cumsum(axis=1)[:, :-1]
        states = (cumulative < rng.random((len(self.states), 1))).sum(axis=1)
        return _non_zero_probabilities(beta @ terms, _STATE_EFFECTS[states], _STATE_CLOSURES[states], domains)


def _non_zero_probabilities(log_odds: Array, effects: Array, closures: Array, domains: Groups) -> Array:
    """Return each unit's probability of a non-zero response, (1 - closure) expit(log odds + effect).

    `log_odds` has a value for each unit. `effects` and `closures` have one for each domain.
    """
    with np.errstate(over="ignore"):
        return np.asarray(domains.spread(1 - closures) / (1 + np.exp(-log_odds - domains.spread(effects))))


def zero_dependence(is_non_zero: Array, probabilities: Array) -> float:
    """Estimate how far two variables are 0 in the same units, beyond what their fitted probabilities explain.

    Both arguments have the shape (2, units). The result is the correlation of the residuals, as a share of the
    strongest correlation of that sign which the probabilities allow. It is 1 if the zeros coincide, near 0 if they are
    independent, and near -1 if they avoid each other.
    """
    residuals = is_non_zero - probabilities
    correlation = residuals[0] @ residuals[1] / np.sqrt((residuals**2).sum(axis=1).prod())
    both = probabilities.min(axis=0) if correlation > 0 else np.maximum(probabilities.sum(axis=0) - 1, 0)
    variances = (probabilities * (1 - probabilities)).sum(axis=1)
    strongest = abs((both - probabilities.prod(axis=0)).sum()) / np.sqrt(variances.prod())
    return float(np.clip(correlation / strongest, -1, 1)) if strongest > 0 else 0.0


def non_zero_terms(columns: list[Array], register: list[Array]) -> Array:
    """Return the explanatory terms of the model for non-zero responses, with shape (terms, units).

    The terms are an intercept, an indicator of new units (those whose first column is 0), and each column's log and
    squared log. `register` holds the same columns for the whole register, on which the logs are standardised. A column
    without a positive value there gives no log terms.
    """
    terms = [np.ones(len(columns[0])), 1.0 * (columns[0] == 0)]
    for values, register_values in zip(columns, register, strict=True):
        if (register_values > 0).any():
            offset = np.median(register_values[register_values > 0]) / _LOG_OFFSET_DIVISOR
            register_logs = np.log(register_values + offset)
            logs = register_logs if values is register_values else np.log(values + offset)
            sd = register_logs.std() if np.ptp(register_logs) else 1.0
            standardised = (logs - register_logs.mean()) / sd
            terms += [standardised, _SQUARE_FACTOR * (standardised**2 - 1)]
    return np.array(terms)


def fit_zeros(is_zero: Array, terms: Array, domains: Groups) -> ZeroFit:
    """Fit the model of the probability that a response is not 0. `terms` has shape (terms, units).

    Every coefficient except the intercept has a standard normal prior. The fit is unweighted.
    """
    is_non_zero = ~is_zero
    penalty = np.diag([1e-6, *np.ones(len(terms) - 1)])
    beta = np.zeros(len(terms))
    beta[0] = np.log((is_non_zero.sum() + 0.5) / (is_zero.sum() + 0.5))
    effects, closures = np.zeros((2, len(is_zero)))
    for steps in _NEWTON_STEPS:
        for _ in range(steps):
            probabilities = expit(np.clip(beta @ terms + effects, -_MAX_LOG_ODDS, _MAX_LOG_ODDS))
            # Each zero is weighted by the probability that it is not a closure, so that one domain's closures do not
            # affect the predictions for other domains.
            weights = 1 - is_zero * closures / (1 - (1 - closures) * probabilities)
            information = (terms * (weights * probabilities * (1 - probabilities))) @ terms.T + penalty
            step = np.linalg.solve(information, terms @ (weights * (is_non_zero - probabilities)) - penalty @ beta)
            beta += step / max(1, np.abs(step).max() / _MAX_STEP)
        states = _state_posteriors(np.clip(beta @ terms, -_MAX_LOG_ODDS, _MAX_LOG_ODDS), is_zero, domains)
        effects, closures = domains.spread(states @ _STATE_EFFECTS), domains.spread(states @ _STATE_CLOSURES)
    return ZeroFit(beta, np.linalg.inv(np.linalg.cholesky(information)).T, states)


def _state_posteriors(log_odds: Array, is_zero: Array, domains: Groups) -> Array:
    """Return the posterior probability that each domain is in each state, with shape (domains, states).

    `log_odds` holds each unit's terms' beta. The prior is averaged over the candidate standard deviations of the
    effects, each weighted by its likelihood over all the domains.
    """
    odds = np.exp(log_odds)
    non_zero_counts = domains.sum(~is_zero)[:, None]
    normalisers = domains.sum(np.log1p(np.multiply.outer(np.exp(_EFFECTS), odds)).T)
    # Both log-likelihoods omit the non-zero units' sum of log odds, which is the same in every state.
    with_effects = non_zero_counts * _EFFECTS - normalisers
    zero_terms = domains.take(is_zero).sum(np.log1p(np.multiply.outer(odds[is_zero], _CLOSURES)))
    with_closures = non_zero_counts * np.log1p(-_CLOSURES) + zero_terms - normalisers[:, _EFFECTS == 0]
    likelihoods = softmax(np.hstack([with_effects, with_closures]), axis=1)
    sd_posterior = softmax(np.log(likelihoods @ _PRIORS.T + 1e-300).sum(axis=0))
    states = likelihoods * (sd_posterior @ _PRIORS)
    return np.asarray(states / states.sum(axis=1, keepdims=True))
