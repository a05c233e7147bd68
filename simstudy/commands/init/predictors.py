"""Which columns predict one response: the auxiliary, the size measure, and a predictor that is no amount."""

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
from simstudy.commands.init.evidence import CLEAR, MODEST, Evidence
from simstudy.commands.init.input_files import Data
from simstudy.commands.init.options import NONE
from simstudy.commands.init.rejected_columns import name_passed_over, nothing_predicts
from simstudy.errors import DataError, listing

ASKED = "as you asked"
_SAME_ORDER = 0.9999
_MOST_CLASSES = 6
"""A column with no more values than this is a classification, and no measure of size."""
_FEW_GAPS = 0.05
_MOST_MULTIPLIED = 8
_ROWS_FOR_PAIRS = 20_000
"""Pairs of columns are compared on about so many rows, since there are many pairs."""
_PRODUCT_LEAVES = 0.75
"""A product is taken if it leaves at most this share of the spread that the best single column leaves."""
_YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")


@dataclass(frozen=True)
class Predictors:
    """There is an `auxiliary`, a `covariate` or both."""

    auxiliary: str | None = None
    multiplier: str | None = None
    """If there is one, the response follows its product with the auxiliary."""
    size: str | None = None
    covariate: str | None = None
    """A column that goes only into the models, since it is no amount."""
    covariate_rises: bool = True
    reasons: dict[str, str] = field(default_factory=dict)

    @property
    def factors(self) -> list[str]:
        """The columns that make up the auxiliary."""
        return [name for name in (self.auxiliary, self.multiplier) if name]


def choose_predictors(
    data: Data,
    candidates: dict[str, Candidate],
    response: str,
    domain: str,
    warnings: Notes,
    auxiliary: str | None = None,
    size: str | None = None,
) -> Predictors:
    """Choose for one response. `auxiliary` and `size` are what the user has asked for."""
    asked = [name for name in (auxiliary, None if size == NONE else size) if name]
    evidence = Evidence(data, candidates, response, domain, asked, warnings)
    if auxiliary:
        chosen = _asked_auxiliary(evidence, auxiliary, warnings)
    else:
        chosen = _best_auxiliary(evidence, size)
        chosen = _with_covariate(evidence, chosen, size)
    if not (chosen.auxiliary or chosen.covariate):
        name_passed_over(evidence, chosen.factors, chosen.size, warnings)
        raise DataError("\n".join([nothing_predicts(evidence), *warnings.lines()]))
    if not size:
        chosen = _with_size(evidence, chosen)
    elif size != NONE:
        chosen = replace(chosen, size=size)
    if auxiliary:
        return _with_asked_product(evidence, chosen, size is not None, warnings)
    name_passed_over(evidence, chosen.factors, chosen.size, warnings)
    return chosen


def _best_auxiliary(evidence: Evidence, size: str | None) -> Predictors:
    shares = evidence.shares
    ranked = sorted(filter(evidence.explains, evidence.amounts), key=shares.__getitem__, reverse=True)
    singles = [name for name in ranked if name != size]
    pair = _best_pair(evidence, evidence.amounts)
    if pair and _product_wins(evidence, pair, shares[ranked[0]] if ranked else 0):
        first, second = sorted(pair, key=shares.__getitem__, reverse=True)
        reason = _explains(evidence.product_share(*pair), {name: shares[name] for name in ranked})
        return Predictors(first, second, reasons={"auxiliary": reason})
    if singles:
        reason = _explains(shares[singles[0]], {name: shares[name] for name in singles[1:]})
        return Predictors(singles[0], reasons={"auxiliary": reason})
    following = [name for name in evidence.amounts if evidence.follows(name, CLEAR) and evidence.is_measurement(name)]
    best = max((name for name in following if name != size), key=evidence.correlations.__getitem__, default=None)
    if best:
        reason = f"its rank correlation with the response is {evidence.correlations[best]:.2f}, though no multiple fits"
        return Predictors(best, reasons={"auxiliary": reason})
    return Predictors(reasons={"auxiliary": "no column of amounts follows the response"})


def _explains(share: float, others: dict[str, float]) -> str:
    reason = f"a multiple of it explains {share:.0%} of the response's spread"
    if others:
        reason += f" ({listing((f'{name}: {other:.0%}' for name, other in others.items()), 3)})"
    return reason


def _best_pair(evidence: Evidence, names: list[str]) -> tuple[str, str] | None:
    likely = sorted(names, key=lambda name: abs(evidence.correlations[name]), reverse=True)[:_MOST_MULTIPLIED]
    rows = slice(None, None, len(evidence.y) // _ROWS_FOR_PAIRS + 1)

    def share(pair: tuple[str, str]) -> float:
        first, second = (association.as_amounts(evidence.columns[name][rows]) for name in pair)
        return association.explained(evidence.y[rows], first * second, evidence.weights[rows])

    return max(itertools.combinations(likely, 2), key=share, default=None)


def _product_wins(evidence: Evidence, pair: tuple[str, str], best_single: float) -> bool:
    return 1 - evidence.product_share(*pair) <= _PRODUCT_LEAVES * (1 - max(best_single, 0))


def _with_covariate(evidence: Evidence, chosen: Predictors, size: str | None) -> Predictors:
    """Add a column that is signed or falls with the response, if it follows that more closely than the auxiliary."""
    strengths = {
        name: abs(evidence.correlations[name])
        for name in evidence.usable
        if name not in (size, *chosen.factors)
        and (name not in evidence.amounts or evidence.correlations[name] < 0)
        and evidence.is_measurement(name)
    }
    least = max(CLEAR, 3 / np.sqrt(len(evidence.y)), evidence.correlations.get(chosen.auxiliary or "", 0))
    best = max(strengths, key=strengths.__getitem__, default=None)
    return _as_covariate(evidence, chosen, best) if best and strengths[best] >= least else chosen


def _as_covariate(evidence: Evidence, chosen: Predictors, name: str) -> Predictors:
    correlation = evidence.correlations.get(name, 0)
    what = "is often negative" if evidence.candidates[name].is_signed else "falls as the response rises"
    reason = f"it {what}, so it is no auxiliary, but its rank correlation with the response is {correlation:.2f}"
    return replace(
        chosen, covariate=name, covariate_rises=correlation >= 0, reasons=chosen.reasons | {"covariate": reason}
    )


def _asked_auxiliary(evidence: Evidence, name: str, warnings: Notes) -> Predictors:
    candidate = evidence.candidates[name]
    if candidate.is_signed:
        return _as_covariate(evidence, Predictors(reasons={"auxiliary": f"'{name}' is no amount"}), name)
    if candidate.looks_like:
        warnings.warn(f"'{name}' looks like {candidate.looks_like}. It is the auxiliary only because you asked.")
    elif name in evidence.columns and not (evidence.explains(name) or evidence.follows(name, CLEAR)):
        warnings.warn(f"'{name}' hardly follows the response. It is the auxiliary only because you asked.")
    return Predictors(name)


def _with_asked_product(evidence: Evidence, chosen: Predictors, is_size_asked: bool, warnings: Notes) -> Predictors:
    """If the user has named both factors, take their product. If only one, say which other would serve."""
    auxiliary = chosen.auxiliary
    if auxiliary is None or auxiliary not in evidence.columns:
        return chosen
    partners = [chosen.size] if is_size_asked else evidence.amounts
    pairs = [(auxiliary, name) for name in partners if name and name != auxiliary and name in evidence.columns]
    pair = max(pairs, key=lambda factors: evidence.product_share(*factors), default=None)
    if not (pair and _product_wins(evidence, pair, max(evidence.shares[name] for name in pair))):
        return chosen
    alone = {name: evidence.shares[name] for name in pair if evidence.explains(name)}
    reason = _explains(evidence.product_share(*pair), alone)
    if is_size_asked:
        return replace(chosen, multiplier=pair[1], reasons={"auxiliary": reason})
    warnings.warn(
        f"The product of '{auxiliary}' and '{pair[1]}' would be a better auxiliary: {reason}. To use it, also name "
        f"'{pair[1]}' with --size."
    )
    return chosen


def _with_size(evidence: Evidence, chosen: Predictors) -> Predictors:
    """Add a second measure of a unit's size."""
    useful = [name for name in evidence.amounts if _could_be_size(evidence, chosen, name)]
    if not useful:
        return replace(chosen, reasons=chosen.reasons | {"size": "no other column follows the response"})
    # A gap counts as 0, which puts a large unit into the smallest class. So it counts so here too.
    correlations = {
        name: association.rank_correlation(association.as_amounts(evidence.columns[name]), evidence.y)
        for name in useful
    }

    def merit(name: str) -> tuple[float, ...]:
        gaps = evidence.candidates[name].gaps
        is_known_before = not _is_as_recent(name, evidence.response)
        if is_named_like_a_size(name):
            # A size class is named like the measure that it is cut from, which has more values.
            return (gaps <= _FEW_GAPS, True, is_known_before, -gaps, _distinct(evidence.columns[name]))
        return (gaps <= _FEW_GAPS, False, is_known_before, correlations[name])

    size = max(useful, key=merit)
    correlation = evidence.correlations[size]
    if is_named_like_a_size(size):
        reason = f"it is named like a size, and its rank correlation with the response is {correlation:.2f}"
    elif correlation >= max(evidence.correlations[name] for name in useful):
        reason = f"of the other columns it has the highest rank correlation with the response at {correlation:.2f}"
    else:
        reason = (
            f"its rank correlation with the response is {correlation:.2f}, and the columns with a higher one have gaps "
            "or are as recent as the response"
        )
    return replace(chosen, size=size, reasons=chosen.reasons | {"size": reason})


def _could_be_size(evidence: Evidence, chosen: Predictors, name: str) -> bool:
    x = evidence.columns[name]
    if evidence.correlations[name] <= MODEST or _distinct(x) <= _MOST_CLASSES:
        return False
    if chosen.multiplier or chosen.auxiliary not in evidence.columns:
        return True
    return association.rank_correlation(x, evidence.columns[chosen.auxiliary]) < _SAME_ORDER


def _distinct(values: Array) -> int:
    return len(pd.unique(values[~np.isnan(values)]))


def _is_as_recent(name: str, response: str) -> bool:
    """Whether both names hold a year, and the column's is not the earlier one."""
    own, theirs = (re.findall(r"(?<!\d)(?:19|20)\d\d(?:[\W_]?q\d)?(?!\d)", text.lower()) for text in (name, response))
    return bool(own and theirs and own[-1] >= theirs[-1])


def earlier_value(response: str, columns: Collection[str]) -> str | None:
    """The column that has the same name but for an earlier year; the latest of those."""
    alike = [name for name in columns if _YEAR.split(name) == _YEAR.split(response)]
    return max(
        (name for name in alike if _YEAR.findall(name) < _YEAR.findall(response)), key=_YEAR.findall, default=None
    )
