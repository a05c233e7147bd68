"""How each candidate bears on one response."""

from dataclasses import replace

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.base.notes import Notes
from simstudy.base.randomness import random_stream
from simstudy.commands.init import association
from simstudy.commands.init.candidates import Candidate, is_named_like_a_size
from simstudy.commands.init.input_files import Data, advice_as_flags
from simstudy.commands.init.response_leakage import disguises
from simstudy.errors import DataError

LEAST_SHARE = 0.02
"""A column that explains less of the response's spread explains nothing."""
WEAK = 0.1
"""An auxiliary has at least this rank correlation with the response."""
MODEST = 0.2
"""A size measure has more than this."""
CLEAR = 0.3
"""A column of which no multiple fits needs this."""
_MOST_ROWS = 250_000
"""Columns are judged on a random choice of so many rows. A census would take minutes, and tell no more."""
_MANY_VALUES = 500
"""Few classifications have so many codes."""
_BETWEEN_GROUPS = 0.2
"""Values that explain so much more as groups than by their order are codes."""


class Evidence:
    """The candidates beside one response, in the rows that have it and a domain."""

    def __init__(
        self,
        data: Data,
        candidates: dict[str, Candidate],
        response: str,
        domain: str,
        asked: list[str],
        warnings: Notes,
    ) -> None:
        self.data = data
        self.response = response
        self.candidates = dict(candidates)
        with advice_as_flags("population"):
            for name in asked:
                looks_like = candidates[name].looks_like if name in candidates else None
                self.candidates[name] = Candidate(data.register.numbers(name), looks_like)
        y = data.observed.numbers(response)
        domains = self._observed(domain, data.register.codes(domain).codes.astype(float), as_codes=True)
        self._known = np.isfinite(y) if domains is None else np.isfinite(y) & (domains >= 0)
        if not self._known.any():
            raise DataError(f"{data.observed.source}: no row has both '{response}' and a '{domain}' of the population.")
        if len(rows := np.flatnonzero(self._known)) > _MOST_ROWS:
            self._known = np.sort(random_stream("evidence").choice(rows, _MOST_ROWS, replace=False))
        self.y = y[self._known]
        self.weights = data.design_weights[self._known]
        self._domains = np.zeros(len(self.y)) if domains is None else domains[self._known]
        self.columns = {}
        for name, candidate in self.candidates.items():
            values = self.beside(name, candidate.values)
            if values is not None:
                self.columns[name] = values
        self._remove_disguises(asked, warnings)
        self.shares = {name: self.share(x) for name, x in self.columns.items()}
        self.correlations = {name: association.rank_correlation(x, self.y) for name, x in self.columns.items()}
        for name in self.columns:
            if not self.candidates[name].looks_like and self._acts_as_a_code(name):
                self.candidates[name] = replace(self.candidates[name], looks_like="a code")
        self.usable = [
            name for name in self.columns if not (self.candidates[name].looks_like or self.candidates[name].fault)
        ]
        self.amounts = [name for name in self.usable if not self.candidates[name].is_signed]

    def beside(self, name: str, values: Array) -> Array | None:
        """Return a column of the register for the rows of `y`, if the sample has it or is linked to it."""
        observed = self._observed(name, values)
        return None if observed is None else observed[self._known]

    def share(self, x: Array) -> float:
        return association.explained(self.y, x, self.weights)

    def product_share(self, *names: str) -> float:
        return self.share(np.prod([association.as_amounts(self.columns[name]) for name in names], axis=0))

    def follows(self, name: str, least: float) -> bool:
        """Whether its rank correlation with the response is at least this, and two standard errors."""
        return self.correlations[name] >= max(least, 2 / np.sqrt(len(self.y)))

    def explains(self, name: str) -> bool:
        return self.shares[name] >= LEAST_SHARE and self.follows(name, WEAK)

    def is_measurement(self, name: str) -> bool:
        """Whether its name or its many values show that it is no code, even if no multiple of it fits."""
        values = pd.unique(self.columns[name][~np.isnan(self.columns[name])])
        if is_named_like_a_size(name) or self.candidates[name].is_signed:
            return True
        are_equally_long = (values % 1 == 0).all() and len(f"{values.min():.0f}") == len(f"{values.max():.0f}")
        return len(values) >= min(len(self.y) / 5, _MANY_VALUES) and not are_equally_long

    def _observed(self, name: str, values: Array, as_codes: bool = False) -> Array | None:
        data = self.data
        if data.observed is data.register:
            return values
        if data.rows is not None:
            return np.where(data.rows < 0, np.nan, values[data.rows])
        if name not in data.observed.readable():
            return None
        return data.observed.codes(name).codes if as_codes else data.observed.numbers_if_clean(name)

    def _remove_disguises(self, asked: list[str], warnings: Notes) -> None:
        for name, why in disguises(self.y, self.columns).items():
            if name in asked:
                fate = "It is used as you asked, so the errors will look too small"
            else:
                fate = "It is not used"
                del self.columns[name]
            warnings.warn(f"'{name}' looks like the response in disguise: {why}. {fate}.")

    def _acts_as_a_code(self, name: str) -> bool:
        """Whether its few whole values tell groups apart, while their order says little about the response."""
        x = self.columns[name]
        values = pd.unique(x[~np.isnan(x)])
        if is_named_like_a_size(name) or (values % 1 != 0).any() or 3 * len(values) > len(x):
            return False
        if not self.follows(name, WEAK):
            return False
        by_order = self.correlations[name] ** 2
        if association.explained_as_groups(x, self.y) > by_order + max(by_order, _BETWEEN_GROUPS):
            return True
        # A code that numbers the domains or their parts follows the response between the domains, and not within.
        has_room = 2 * len(pd.unique(self._domains)) <= len(x)
        return has_room and association.rank_correlation_within(x, self.y, self._domains) < self.correlations[name] / 4
