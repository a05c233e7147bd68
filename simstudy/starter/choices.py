"""The choices that make a study of a user's file, each with its reason."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, Groups, weighted_median
from simstudy.base.notes import Notes
from simstudy.config.schema import FileConfig
from simstudy.config.validation import validate
from simstudy.errors import ConfigError, DataError, listing
from simstudy.population.preparation import require
from simstudy.starter import columns
from simstudy.surveys.weighting import varies_within
from simstudy.tables.reading import read_table
from simstudy.tables.table import Table

_CLASS_SHARES = (0.5, 0.8, 0.95)
_LARGEST_SAMPLE = 5000
MINIMUM = 2
_FEW_NEGATIVES = 0.05


@dataclass(frozen=True)
class Wishes:
    """The flags of `init`. None leaves the choice to it."""

    file: Path
    response: str
    domain: str
    sample: Path | None = None
    auxiliary: str | None = None
    size: str | None = None
    id: str | None = None
    weights: str | None = None
    strata: tuple[str, ...] | None = None
    classes: tuple[float, ...] | None = None
    sample_size: int | None = None
    shift: float | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)


class Choices:
    """`reasons` go by the choice's name. In `strata`, None stands for the size class."""

    def __init__(self, wishes: Wishes) -> None:
        self.wishes = wishes
        self.reasons: dict[str, str] = {}
        self.warnings = Notes()
        self.register = _read(wishes, wishes.file, "population")
        self.observed = _read(wishes, wishes.sample, "sample") if wishes.sample else self.register
        require(
            self.register,
            [
                wishes.domain,
                *(name for name in (wishes.auxiliary, wishes.size, wishes.id) if name not in (None, "none")),
            ],
            "init",
        )
        require(self.observed, [wishes.response], "--response")
        self.observed.number_columns.add(wishes.response)
        if not (self.observed.numbers(wishes.response) > 0).any():
            raise DataError(f"{self.observed.source}: '{wishes.response}' has no positive value.")
        self.id = self._find_id()
        self.weights = self._find_weights() if wishes.sample else None
        self.auxiliary, self.size = self._find_predictors()
        self.drops_negatives, self.shift = self._find_shift()
        self.is_amount = self.drops_negatives or -np.nansum(np.minimum(self.y, 0)) <= _FEW_NEGATIVES * np.nansum(
            np.abs(self.y)
        )
        if not self.is_amount:
            self.warnings.warn(f"'{wishes.response}' is too often negative for `robust_ratio`, which is left out.")
        self.breaks = self._find_breaks()
        self.strata, self.sample_size = (self._own_strata(), 0) if wishes.sample else self._find_design()

    @property
    def y(self) -> Array:
        return self.observed.numbers(self.wishes.response)

    def amounts(self, name: str) -> Array:
        """A predictor as the study will have it: 0 for a gap or a negative value."""
        return np.asarray(np.maximum(np.nan_to_num(self.register.numbers(name)), 0))

    def typical(self, name: str) -> float:
        values = self.amounts(name)
        return _round(np.median(values[values > 0])) if (values > 0).any() else 1.0

    def _find_id(self) -> str | None:
        wishes = self.wishes
        if wishes.id:
            return None if wishes.id == "none" else wishes.id
        found = columns.find_id(
            self.register, {wishes.response, wishes.domain, wishes.auxiliary or "", wishes.size or ""}
        )
        return found if found and found in self.observed else None

    def _find_weights(self) -> str:
        if not (name := self.wishes.weights or columns.find_weights(self.observed, self.register)):
            raise ConfigError(
                f"Name the sample's design weights with --weights. It has {listing(self.observed.columns, 12)}."
            )
        require(self.observed, [name], "--weights")
        return name

    def _beside_response(self, candidates: Mapping[str, Array]) -> dict[str, Array]:
        """The register's columns, for the rows that have the response."""
        if self.observed is self.register:
            return dict(candidates)
        if self.id:
            rows = pd.Index(self.register.text(self.id)).get_indexer(pd.Index(self.observed.text(self.id)))
            return {name: np.where(rows < 0, np.nan, values[rows]) for name, values in candidates.items()}
        return {name: self.observed.numbers(name) for name in candidates if name in self.observed}

    def _find_predictors(self) -> tuple[str, str | None]:
        wishes, known = self.wishes, ~np.isnan(self.y)
        taken = {wishes.response, wishes.domain, self.id or ""}
        numbers = {
            name: values
            for name in self.register.readable()
            if name not in taken and (values := self.register.numbers_if_clean(name)) is not None
        }
        y, amounts = self.y[known], columns.quantities(self.register, taken)
        beside = {name: x[known] for name, x in self._beside_response(numbers | amounts).items()}
        for name, why in (hidden := columns.disguises(y, beside)).items():
            fate = (
                "It is used as you asked, so the errors will look too small"
                if name in (wishes.auxiliary, wishes.size)
                else "It is not used"
            )
            self.warnings.warn(f"'{name}' looks like the response in disguise: {why}. {fate}.")
        usable = {name: x for name, x in beside.items() if name in amounts and name not in hidden}
        weights = np.nan_to_num(self.observed.numbers(self.weights))[known] if self.weights else np.ones(len(y))
        shares = {name: columns.explained(y, x, weights) for name, x in usable.items() if name != wishes.size}
        if not (wishes.auxiliary or shares):
            raise DataError(
                " ".join(
                    [
                        f"{self.register.source} has no column of amounts that could predict '{wishes.response}'. Name "
                        "one with --auxiliary.",
                        *self.warnings.lines(),
                    ]
                )
            )
        auxiliary = wishes.auxiliary or max(shares, key=shares.__getitem__)
        if not wishes.auxiliary:
            ranked = sorted(shares, key=shares.__getitem__, reverse=True)
            others = listing((f"{name}: {max(shares[name], 0):.0%}" for name in ranked[1:]), 3)
            self.reasons["auxiliary"] = (
                f"a multiple of it explains {max(shares[auxiliary], 0):.0%} of the response's spread"
                + f" ({others})" * bool(others)
            )
        if wishes.size:
            return auxiliary, None if wishes.size == "none" else wishes.size
        first = beside.get(auxiliary, y)
        size = columns.find_size(
            y,
            {
                name: x
                for name, x in usable.items()
                if name != auxiliary and columns.rank_correlation(x, first) < 0.9999
            },
        )
        self.reasons["size"] = size[1] if size else "no other column follows the response"
        return auxiliary, size[0] if size else None

    def _find_shift(self) -> tuple[bool, float]:
        """Whether negative responses are left out, and the shift."""
        y = self.y[~np.isnan(self.y)]
        drops = bool(0 < np.mean(y < 0) <= _FEW_NEGATIVES) and not self.wishes.sample
        if self.wishes.shift is not None:
            return drops, self.wishes.shift
        weights = (
            np.nan_to_num(self.observed.numbers(self.weights)[~np.isnan(self.y)]) if self.weights else np.ones(len(y))
        )
        typical = _round(weighted_median(y[y > 0], weights[y > 0]))
        self.reasons["shift"] = (
            "about the median of the positive responses, so that zeros are no outliers on the log scale"
        )
        if y.min() >= 0 or drops:
            return drops, typical
        self.reasons["shift"] = "enough to make the lowest response positive, and about its median more"
        return drops, _round(1.1 * (typical - y.min()))

    def _find_breaks(self) -> tuple[float, ...]:
        if self.wishes.classes:
            return tuple(sorted(set(self.wishes.classes)))
        values = self.amounts(self.size or self.auxiliary)
        self.reasons["classes"] = "cut near its 50th, 80th and 95th percentiles"
        cuts = {_round(cut) for cut in np.quantile(values, _CLASS_SHARES, method="lower")}
        return tuple(cut for cut in sorted(cuts) if values.min() <= cut < values.max())

    def _find_design(self) -> tuple[tuple[str | None, ...], int]:
        """The finest strata whose minimum fits in the given sample, or else in a quarter of the population."""
        wishes, table = self.wishes, self.register
        require(table, [name for name in wishes.strata or () if name != "size_class"], "--strata")
        kept = (table.codes(wishes.domain).codes >= 0) & ~np.isnan(self.y) & ~(self.drops_negatives & (self.y < 0))
        classes = Groups(
            np.searchsorted(self.breaks, self.amounts(self.size or self.auxiliary)), ("",) * (len(self.breaks) + 1)
        )
        given = (
            [tuple(None if name == "size_class" and name not in table else name for name in wishes.strata)]
            if wishes.strata
            else []
        )
        for strata in given or [(wishes.domain, None), (wishes.domain,), (None,)]:
            codes = np.array([(classes if name is None else table.codes(name)).codes[kept] for name in strata])
            least = int(np.minimum(np.unique(codes, axis=1, return_counts=True)[1], MINIMUM).sum())
            if least <= (wishes.sample_size or kept.sum() / 4):
                break
        if wishes.sample_size:
            return strata, wishes.sample_size
        size = max(min(kept.sum() / 10, _LARGEST_SAMPLE), 1.75 * least, 30)
        self.reasons["sample_size"] = f"a tenth of the units up to {_LARGEST_SAMPLE:,}, or what the strata need"
        return strata, int(min(max(_round(size), least), kept.sum()))

    def _own_strata(self) -> tuple[str | None, ...]:
        """The coarsest cells within which the sample's weights are equal."""
        if self.wishes.strata:
            return self.wishes.strata
        sample, domain = self.observed.copy(), self.wishes.domain
        rows = pd.Index(self.register.text(self.id)).get_indexer(pd.Index(sample.text(self.id))) if self.id else None
        for name in self.register.readable() if rows is not None and rows.min() >= 0 else ():
            if name not in sample and rows is not None:
                sample.set(name, self.register.column(name).take(rows))
        weights = self.observed.numbers(str(self.weights))
        few = [
            name
            for name in sample.readable()
            if name not in (self.weights, self.wishes.response, domain)
            and sample.count_distinct(name) <= len(sample) / 2
        ]
        options = [(domain,), *((name,) for name in few), *((domain, name) for name in few)]
        complete = [
            names for names in options if all(name in sample and sample.codes(name).codes.min() >= 0 for name in names)
        ]
        fitting = [
            names
            for names in complete
            if not varies_within(weights, sample.cells(names)) and len(sample.cells(names)) <= len(sample) / 1.5
        ]
        if not varies_within(weights, Groups.single(len(sample))):
            self.reasons["strata"] = "all weights are equal"
            return ()
        self.reasons["strata"] = (
            "the weights are equal within these"
            if fitting
            else "no columns explain the weights; name them with --strata"
        )
        return min(fitting, key=lambda names: len(sample.cells(names)), default=())


def _read(wishes: Wishes, file: Path, role: str) -> Table:
    own = {key.partition(".")[2]: value for key, value in wishes.settings.items() if key.startswith(f"{role}.")}
    options = {key: value for key, value in own.items() if key in FileConfig.model_fields}
    named = {wishes.response, wishes.domain, wishes.auxiliary, wishes.size, wishes.id, wishes.weights}
    table = read_table(
        validate(FileConfig, options | {"file": file}, "init", role), {name for name in named if name}, role
    )
    table.code_columns = {wishes.domain}
    return table


def _round(value: float) -> float:
    """To two significant digits."""
    return float(f"{value:.2g}")
