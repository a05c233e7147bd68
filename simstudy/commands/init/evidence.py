"""Measuring how well each candidate column predicts one response."""

from dataclasses import replace

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.base.notes import Notes
from simstudy.base.randomness import random_stream
from simstudy.commands.init import association
from simstudy.commands.init.candidates import Candidate, is_named_like_a_size
from simstudy.commands.init.input_files import InputData, advice_as_flags
from simstudy.commands.init.response_leakage import leaking_columns
from simstudy.errors import DataError

MIN_EXPLAINED_SHARE = 0.02
"""A column must explain at least this share of the response's spread to count as explaining it at all."""
WEAK_CORRELATION = 0.1
"""The lowest rank correlation with the response that an auxiliary may have."""
MODEST_CORRELATION = 0.2
"""The rank correlation with the response that a size measure must exceed."""
CLEAR_CORRELATION = 0.3
"""The rank correlation with the response that a predictor needs if the response is not proportional to it."""
_MAX_ROWS = 250_000
"""Columns are judged on a random subset of at most this many rows. A census would take minutes, and add nothing."""
_MAX_CLASSIFICATION_CODES = 500
"""A column with this many distinct values is unlikely to be a classification, since few have so many codes."""
_MIN_GAIN_AS_GROUPS = 0.2
"""A column is taken for codes only if its values explain at least this much more as groups than by their order."""


class Evidence:
    """The association of each candidate column with one response, in the rows that have that response and a domain.

    `asked` are the columns that the user named. They are included even if they are not candidates, or leak the
    response.

    Attributes:
        y, weights: The response and the design weights in those rows.
        columns: Each candidate's values in the same rows. Candidates that leak the response are removed.
        shares: The share of the response's spread that a multiple of each column explains.
        correlations: Each column's rank correlation with the response.
        usable: The columns that have no fault, and do not look like a code, a date, a weight or a rank.
        amounts: The usable columns that are seldom negative, and so can be the auxiliary or the size measure.
    """

    def __init__(
        self,
        data: InputData,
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
        domains = self._in_observed_rows(domain, data.register.codes(domain).codes.astype(float), as_codes=True)
        self._rows = np.isfinite(y) if domains is None else np.isfinite(y) & (domains >= 0)
        if not self._rows.any():
            raise DataError(f"{data.observed.source}: no row has both '{response}' and a '{domain}' of the population.")
        if len(rows := np.flatnonzero(self._rows)) > _MAX_ROWS:
            self._rows = np.sort(random_stream("evidence").choice(rows, _MAX_ROWS, replace=False))
        self.y = y[self._rows]
        self.weights = data.design_weights[self._rows]
        self._domains = np.zeros(len(self.y)) if domains is None else domains[self._rows]
        self.columns = {}
        for name, candidate in self.candidates.items():
            values = self.align(name, candidate.values)
            if values is not None:
                self.columns[name] = values
        self._remove_leaking_columns(asked, warnings)
        self.shares = {name: self.share(x) for name, x in self.columns.items()}
        self.correlations = {name: association.rank_correlation(x, self.y) for name, x in self.columns.items()}
        for name in self.columns:
            if not self.candidates[name].looks_like and self._acts_as_a_code(name):
                self.candidates[name] = replace(self.candidates[name], looks_like="a code")
        self.usable = [
            name for name in self.columns if not (self.candidates[name].looks_like or self.candidates[name].fault)
        ]
        self.amounts = [name for name in self.usable if not self.candidates[name].is_signed]

    def align(self, name: str, values: Array) -> Array | None:
        """Return a register column's `values` for the rows of `y`; None if an unlinked sample lacks that column."""
        observed = self._in_observed_rows(name, values)
        return None if observed is None else observed[self._rows]

    def share(self, x: Array) -> float:
        """Return the share of the response's spread that a multiple of `x` explains.

        `x` has a value for each row of `y`.
        """
        return association.share_explained(self.y, x, self.weights)

    def product_share(self, *names: str) -> float:
        """Return the share of the response's spread that a multiple of the product of the named columns explains."""
        return self.share(np.prod([association.as_amounts(self.columns[name]) for name in names], axis=0))

    def follows(self, name: str, minimum: float) -> bool:
        """Whether the column's rank correlation with the response is at least `minimum` and two standard errors."""
        return self.correlations[name] >= max(minimum, 2 / np.sqrt(len(self.y)))

    def explains(self, name: str) -> bool:
        """Whether the response is close enough to proportional to the named column for that to be the auxiliary."""
        return self.shares[name] >= MIN_EXPLAINED_SHARE and self.follows(name, WEAK_CORRELATION)

    def is_measurement(self, name: str) -> bool:
        """Whether the column is a measurement rather than a code, judged by its name, its signs or its many values."""
        values = pd.unique(self.columns[name][~np.isnan(self.columns[name])])
        if is_named_like_a_size(name) or self.candidates[name].is_signed:
            return True
        are_equally_long = (values % 1 == 0).all() and len(f"{values.min():.0f}") == len(f"{values.max():.0f}")
        return len(values) >= min(len(self.y) / 5, _MAX_CLASSIFICATION_CODES) and not are_equally_long

    def _in_observed_rows(self, name: str, values: Array, as_codes: bool = False) -> Array | None:
        """Return a register column's `values` for each row of the table that has the response.

        For a sample that no id links, the result is the sample's column of that name, or None if it has no usable one.
        """
        data = self.data
        if data.observed is data.register:
            return values
        if data.rows is not None:
            return np.where(data.rows < 0, np.nan, values[data.rows])
        if name not in data.observed.readable():
            return None
        return data.observed.codes(name).codes if as_codes else data.observed.numbers_if_clean(name)

    def _remove_leaking_columns(self, asked: list[str], warnings: Notes) -> None:
        """Warn of each column that leaks the response, and remove it from `columns` unless the user asked for it."""
        for name, reason in leaking_columns(self.y, self.columns).items():
            if name in asked:
                consequence = "It is used as you asked, so the errors will look too small"
            else:
                consequence = "It is not used"
                del self.columns[name]
            warnings.warn(f"'{name}' looks like the response in disguise: {reason}. {consequence}.")

    def _acts_as_a_code(self, name: str) -> bool:
        """Whether a column of few whole numbers predicts the response as group labels would, not by its order."""
        x = self.columns[name]
        values = pd.unique(x[~np.isnan(x)])
        if is_named_like_a_size(name) or (values % 1 != 0).any() or 3 * len(values) > len(x):
            return False
        if not self.follows(name, WEAK_CORRELATION):
            return False
        explained_by_order = self.correlations[name] ** 2
        if association.share_explained_by_groups(x, self.y) > explained_by_order + max(
            explained_by_order, _MIN_GAIN_AS_GROUPS
        ):
            return True
        # A code that numbers the domains or their parts follows the response between the domains, and not within.
        has_replication = 2 * len(pd.unique(self._domains)) <= len(x)
        return (
            has_replication
            and association.rank_correlation_within(x, self.y, self._domains) < self.correlations[name] / 4
        )
