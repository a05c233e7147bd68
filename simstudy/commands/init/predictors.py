"""Choosing the columns that predict one response: the auxiliary, the size measure and a further covariate.

The auxiliary and the size measure are amounts: quantities such as turnover or staff, which are seldom negative.
"""

import itertools
import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.base.notes import Notes
from simstudy.commands.init import association
from simstudy.commands.init.candidates import Candidate, is_named_like_a_size
from simstudy.commands.init.evidence import CLEAR_CORRELATION, MODEST_CORRELATION, Evidence
from simstudy.commands.init.input_files import InputData
from simstudy.commands.init.options import NONE
from simstudy.commands.init.rejected_columns import no_predictor_message, warn_of_rejected_columns
from simstudy.errors import DataError, listing
from simstudy.readers.header import normalised_name

AS_ASKED = "as you asked"
"""The reason given for a choice that the user made with a flag."""
_SAME_ORDER_CORRELATION = 0.9999
"""A column whose rank correlation with the auxiliary reaches this adds nothing as a size measure."""
_MAX_CLASSES = 6
"""A column with at most this many distinct values is a classification rather than a measure of size."""
_MAX_MISSING_SHARE = 0.05
"""A size measure is preferred if at most this share of its values are missing."""
_MAX_COLUMNS_PAIRED = 8
"""The number of columns, those most correlated with the response, whose pairwise products are tried."""
_ROWS_FOR_PAIRS = 20_000
"""Products of two columns are compared on at most about this many rows, since there are many pairs."""
_MAX_PRODUCT_RESIDUAL = 0.75
"""A product is chosen if its unexplained spread is at most this share of that of the best single column."""
_YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")


@dataclass(frozen=True)
class Predictors:
    """The names of the columns chosen to predict a response.

    A final choice has an `auxiliary`, a `covariate` or both.
    """

    auxiliary: str | None = None
    """The column to which the response is roughly proportional."""
    multiplier: str | None = None
    """A second factor, if the response is proportional to the product of this column and `auxiliary`."""
    size: str | None = None
    """A second measure of a unit's size, from which the size classes are cut."""
    covariate: str | None = None
    """A column that is used only in the models, because it is often negative or falls as the response rises."""
    covariate_rises: bool = True
    """Whether the covariate is positively correlated with the response."""
    reasons: dict[str, str] = field(default_factory=dict)
    """The reason for each choice, under the keys "auxiliary", "size" and "covariate"."""

    @property
    def factors(self) -> list[str]:
        """The columns whose product is the auxiliary variable: none, one or two."""
        return [name for name in (self.auxiliary, self.multiplier) if name]


def choose_predictors(
    data: InputData,
    candidates: dict[str, Candidate],
    response: str,
    domain: str,
    warnings: Notes,
    auxiliary: str | None = None,
    size: str | None = None,
) -> Predictors:
    """Choose the predictors of one response among the candidates, or raise a DataError if no column predicts it.

    `auxiliary` and `size` are the columns that the user asked for, if any.
    """
    asked = [name for name in (auxiliary, None if size == NONE else size) if name]
    evidence = Evidence(data, candidates, response, domain, asked, warnings)
    if auxiliary:
        chosen = _asked_auxiliary(evidence, auxiliary, warnings)
    else:
        chosen = _best_auxiliary(evidence, size)
        chosen = _with_covariate(evidence, chosen, size)
    if not (chosen.auxiliary or chosen.covariate):
        warn_of_rejected_columns(evidence, chosen.factors, chosen.size, warnings)
        raise DataError("\n".join([no_predictor_message(evidence), *warnings.lines()]))
    if not size:
        chosen = _with_size(evidence, chosen)
    elif size != NONE:
        chosen = replace(chosen, size=size)
    if auxiliary:
        return _with_asked_product(evidence, chosen, size is not None, warnings)
    warn_of_rejected_columns(evidence, chosen.factors, chosen.size, warnings)
    return chosen


def _best_auxiliary(evidence: Evidence, size: str | None) -> Predictors:
    """Choose the column, or the product of two, to which the response is most nearly proportional.

    If there is none, the measurement with the highest rank correlation is chosen, provided that it is clear. The column
    `size`, which the user named as the size measure, can be a factor but not the auxiliary alone.
    """
    shares = evidence.shares
    ranked = sorted(filter(evidence.explains, evidence.amounts), key=shares.__getitem__, reverse=True)
    singles = [name for name in ranked if name != size]
    pair = _best_pair(evidence, evidence.amounts)
    if pair and _product_wins(evidence, pair, shares[ranked[0]] if ranked else 0):
        first, second = sorted(pair, key=shares.__getitem__, reverse=True)
        reason = _auxiliary_reason(evidence.product_share(*pair), {name: shares[name] for name in ranked})
        return Predictors(first, second, reasons={"auxiliary": reason})
    if singles:
        reason = _auxiliary_reason(shares[singles[0]], {name: shares[name] for name in singles[1:]})
        return Predictors(singles[0], reasons={"auxiliary": reason})
    correlated = [
        name for name in evidence.amounts if evidence.follows(name, CLEAR_CORRELATION) and evidence.is_measurement(name)
    ]
    best = max((name for name in correlated if name != size), key=evidence.correlations.__getitem__, default=None)
    if best:
        reason = (
            f"its rank correlation with the response is {evidence.correlations[best]:.2f}, though the two are not "
            "proportional"
        )
        return Predictors(best, reasons={"auxiliary": reason})
    return Predictors(reasons={"auxiliary": "no column of amounts follows the response"})


def _auxiliary_reason(share: float, others: dict[str, float]) -> str:
    """Return the reason for choosing an auxiliary: the `share` of spread that it explains, and that of `others`."""
    reason = f"a multiple of it explains {share:.0%} of the response's spread"
    if others:
        comparisons = [f"{name}: {other_share:.0%}" for name, other_share in others.items()]
        reason += f" ({listing(comparisons, 3)})"
    return reason


def _best_pair(evidence: Evidence, names: list[str]) -> tuple[str, str] | None:
    """Return the two named columns whose product best explains the response, or None if there are fewer than two."""
    likely = sorted(names, key=lambda name: abs(evidence.correlations[name]), reverse=True)[:_MAX_COLUMNS_PAIRED]
    rows = slice(None, None, len(evidence.y) // _ROWS_FOR_PAIRS + 1)

    def share(pair: tuple[str, str]) -> float:
        first, second = (association.as_amounts(evidence.columns[name][rows]) for name in pair)
        return association.share_explained(evidence.y[rows], first * second, evidence.weights[rows])

    return max(itertools.combinations(likely, 2), key=share, default=None)


def _product_wins(evidence: Evidence, pair: tuple[str, str], best_single: float) -> bool:
    """Whether the pair's product explains the response clearly better than one column, whose share is `best_single`."""
    return 1 - evidence.product_share(*pair) <= _MAX_PRODUCT_RESIDUAL * (1 - max(best_single, 0))


def _with_covariate(evidence: Evidence, chosen: Predictors, size: str | None) -> Predictors:
    """Add a covariate to the chosen predictors, if one is more correlated with the response than the auxiliary is.

    Only columns that cannot be the auxiliary are considered: those that are often negative, or fall as the response
    rises.
    """
    strengths = {
        name: abs(evidence.correlations[name])
        for name in evidence.usable
        if name not in (size, *chosen.factors)
        and (name not in evidence.amounts or evidence.correlations[name] < 0)
        and evidence.is_measurement(name)
    }
    minimum = max(CLEAR_CORRELATION, 3 / np.sqrt(len(evidence.y)), evidence.correlations.get(chosen.auxiliary or "", 0))
    best = max(strengths, key=strengths.__getitem__, default=None)
    return _as_covariate(evidence, chosen, best) if best and strengths[best] >= minimum else chosen


def _as_covariate(evidence: Evidence, chosen: Predictors, name: str) -> Predictors:
    """Return the chosen predictors with the named column as their covariate, and the reason for that."""
    correlation = evidence.correlations.get(name, 0)
    behaviour = "is often negative" if evidence.candidates[name].is_signed else "falls as the response rises"
    reason = (
        f"it {behaviour}, so it cannot be the auxiliary, but its rank correlation with the response is "
        f"{correlation:.2f}"
    )
    return replace(
        chosen, covariate=name, covariate_rises=correlation >= 0, reasons=chosen.reasons | {"covariate": reason}
    )


def _asked_auxiliary(evidence: Evidence, name: str, warnings: Notes) -> Predictors:
    """Use the column that the user named as the auxiliary, with a warning if it seems unsuitable.

    A column that is often negative becomes the covariate instead.
    """
    candidate = evidence.candidates[name]
    if candidate.is_signed:
        return _as_covariate(evidence, Predictors(reasons={"auxiliary": f"'{name}' is often negative"}), name)
    if candidate.looks_like:
        warnings.warn(f"'{name}' looks like {candidate.looks_like}. It is the auxiliary only because you asked.")
    elif name in evidence.columns and not (evidence.explains(name) or evidence.follows(name, CLEAR_CORRELATION)):
        warnings.warn(f"'{name}' hardly follows the response. It is the auxiliary only because you asked.")
    return Predictors(name)


def _with_asked_product(evidence: Evidence, chosen: Predictors, is_size_asked: bool, warnings: Notes) -> Predictors:
    """Check whether the auxiliary that the user named works better when multiplied by a second column.

    If the user also named that column, with --size, the product becomes the auxiliary. Otherwise a warning suggests it.
    """
    auxiliary = chosen.auxiliary
    if auxiliary is None or auxiliary not in evidence.columns:
        return chosen
    partners = [chosen.size] if is_size_asked else evidence.amounts
    pairs = [(auxiliary, name) for name in partners if name and name != auxiliary and name in evidence.columns]
    pair = max(pairs, key=lambda factors: evidence.product_share(*factors), default=None)
    if not (pair and _product_wins(evidence, pair, max(evidence.shares[name] for name in pair))):
        return chosen
    alone = {name: evidence.shares[name] for name in pair if evidence.explains(name)}
    reason = _auxiliary_reason(evidence.product_share(*pair), alone)
    if is_size_asked:
        return replace(chosen, multiplier=pair[1], reasons={"auxiliary": reason})
    warnings.warn(
        f"The product of '{auxiliary}' and '{pair[1]}' would be a better auxiliary: {reason}. To use it, also name "
        f"'{pair[1]}' with --size."
    )
    return chosen


def _with_size(evidence: Evidence, chosen: Predictors) -> Predictors:
    """Choose a size measure, and add it to the chosen predictors with the reason.

    In order of importance, it should have few missing values, be named like a size, and date from before the response.
    """
    useful = [name for name in evidence.amounts if _could_be_size(evidence, chosen, name)]
    if not useful:
        return replace(chosen, reasons=chosen.reasons | {"size": "no other column follows the response"})
    # The study treats a missing size as 0, which puts a large unit into the smallest class. Judge columns likewise.
    correlations = {
        name: association.rank_correlation(association.as_amounts(evidence.columns[name]), evidence.y)
        for name in useful
    }

    def merit(name: str) -> tuple[float, ...]:
        missing_share = evidence.candidates[name].missing_share
        is_known_before = not _is_as_recent(name, evidence.response)
        if is_named_like_a_size(name):
            # A size class is named like the measure that it is cut from, which has more values.
            return (
                missing_share <= _MAX_MISSING_SHARE,
                True,
                is_known_before,
                -missing_share,
                _count_distinct(evidence.columns[name]),
            )
        return (missing_share <= _MAX_MISSING_SHARE, False, is_known_before, correlations[name])

    size = max(useful, key=merit)
    correlation = evidence.correlations[size]
    if is_named_like_a_size(size):
        reason = f"it is named like a size, and its rank correlation with the response is {correlation:.2f}"
    elif correlation >= max(evidence.correlations[name] for name in useful):
        reason = f"of the other columns it has the highest rank correlation with the response at {correlation:.2f}"
    else:
        reason = (
            f"its rank correlation with the response is {correlation:.2f}, and the columns with a higher one have "
            "missing values or are as recent as the response"
        )
    return replace(chosen, size=size, reasons=chosen.reasons | {"size": reason})


def _could_be_size(evidence: Evidence, chosen: Predictors, name: str) -> bool:
    """Whether a column can be the size measure.

    It must be correlated with the response, have more than a few values, and not order the units just as the auxiliary
    does.
    """
    x = evidence.columns[name]
    if evidence.correlations[name] <= MODEST_CORRELATION or _count_distinct(x) <= _MAX_CLASSES:
        return False
    if chosen.multiplier or chosen.auxiliary not in evidence.columns:
        return True
    return association.rank_correlation(x, evidence.columns[chosen.auxiliary]) < _SAME_ORDER_CORRELATION


def _count_distinct(values: Array) -> int:
    return len(pd.unique(values[~np.isnan(values)]))


def _is_as_recent(name: str, response: str) -> bool:
    """Whether the names of the column and the response both have a year or quarter, and the column's is no earlier."""
    column_periods, response_periods = (
        re.findall(r"(?<!\d)(?:19|20)\d\d(?:[\W_]?q\d)?(?!\d)", text.lower()) for text in (name, response)
    )
    return bool(column_periods and response_periods and column_periods[-1] >= response_periods[-1])


def earlier_year_column(response: str, columns: Collection[str]) -> str | None:
    """Return the column named like the response but with an earlier year, the latest if there are several, or None."""
    alike = [name for name in columns if _YEAR.split(normalised_name(name)) == _YEAR.split(normalised_name(response))]
    earlier = [name for name in alike if _YEAR.findall(name) < _YEAR.findall(response)]
    # Letter case decides only between two columns of the same year.
    return max(
        earlier, key=lambda name: (_YEAR.findall(name), _YEAR.split(name) == _YEAR.split(response)), default=None
    )
