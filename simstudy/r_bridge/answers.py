"""The data frame that an R function returns, as an `Estimate`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.errors import FitError, UnservedError, listing
from simstudy.indicators.definitions import RATES
from simstudy.plugins.interface import Estimate
from simstudy.sample.sample import Sample

_AMOUNTS = ("total", "mean")
_LIKE_ERRORS = ("mse", "se", "sd", "var", "variance", "rmse", "cv")
_LARGEST_RATE = 2.0
"""A linear estimator of a share may pass 1, but not by this much."""


def as_estimate(sample: Sample, columns: Mapping[str, Any]) -> Estimate:
    frame = sample.frame
    if "domain" not in columns:
        raise UnservedError(f"its answer has no column `domain`, only {listing(columns, 10)}")
    places = _places(columns["domain"], frame.domains.labels)

    def by_domain(name: str) -> Array:
        if not isinstance(columns[name], np.ndarray) or len(columns[name]) != len(places):
            raise FitError(f"the column `{name}` of its answer must hold one number for each row")
        values = np.full(len(frame.domains), np.nan)
        values[places] = columns[name]
        return values

    given = [name for name in dict.fromkeys([*_AMOUNTS, *sample.targets.names]) if name in columns]
    has_amount = not set(given).isdisjoint(_AMOUNTS)
    if lacking := [name for name in sample.targets.names if not (has_amount if name in _AMOUNTS else name in given)]:
        raise UnservedError(f"its answer has no column for {listing(lacking)}, only {listing(columns, 10)}")
    totals = None
    if has_amount:
        totals = by_domain("total") if "total" in given else by_domain("mean") * frame.domain_sizes
    others = {name: _by_area(sample, name, by_domain(name)) for name in given if name not in _AMOUNTS}
    for name in set(RATES).intersection(others):
        if (largest := np.nanmax(others[name], initial=0)) > _LARGEST_RATE:
            raise FitError(f"its {name} reaches {largest:.3g}. Give it as a share, and not in per cent")
    if unused := [name for name in columns if name != "mse" and name.lower() in _LIKE_ERRORS]:
        sample.warn(
            "unused_column", f"its column `{unused[0]}` is not used. Give its errors as `mse`, `lower` and `upper`"
        )

    errors: dict[str, dict[str, Array]] = {}
    for kind, power in (("mse", 2), ("lower", 1), ("upper", 1)):
        found = errors[kind] = {name: by_domain(column) for name, column in _columns_of(kind, columns, given).items()}
        if "mean" in found:
            found.setdefault("total", found["mean"] * frame.domain_sizes.astype(float) ** power)
    if errors["lower"].keys() != errors["upper"].keys():
        raise UnservedError("its answer must have both `lower` and `upper`, or neither")
    if frame.areas is not frame.domains and any(errors.values()):
        sample.warn("no_mse", "its own errors are those of the domains, and say nothing of other cells")
        return Estimate(totals, indicators=others)
    intervals = {name: (errors["lower"][name], errors["upper"][name]) for name in errors["lower"]}
    return Estimate(totals, indicators=others, mse=errors["mse"] or None, interval=intervals or None)


def _columns_of(kind: str, columns: Mapping[str, Any], indicators: list[str]) -> dict[str, str]:
    """Each indicator's column of this kind, such as `mse_mean`. With one indicator, it may be called `mse`."""
    found = {name: f"{kind}_{name}" for name in indicators if f"{kind}_{name}" in columns}
    if kind not in columns:
        return found
    if len(indicators) > 1:
        raise UnservedError(
            f"its answer has {listing(indicators)}, so `{kind}` does not say which it is of. Call it "
            f"`{kind}_{indicators[0]}`, say"
        )
    return {indicators[0]: kind} | found


def _places(given: Array | list[str | None], labels: tuple[str, ...]) -> list[int]:
    """Each row's domain, by its label. A label may have become a number in R."""
    position: dict[object, int] = {label: place for place, label in enumerate(labels)}
    keys: list[Any] = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(given, np.ndarray):
        numbers = [_as_number(label) for label in labels]
        position = {number: place for place, number in enumerate(numbers)} if len(set(numbers)) == len(labels) else {}
    if unknown := [f"{key:g}" if isinstance(key, float) else repr(key) for key in keys if key not in position]:
        raise FitError(f"its answer has the domains {listing(unknown)}, but the labels are {listing(labels)}")
    places = [position[key] for key in keys]
    if len(set(places)) < len(places):
        repeated = np.flatnonzero(np.bincount(places) > 1)
        raise FitError(f"its answer has several rows for the domains {listing(np.array(labels)[repeated])}")
    return places


def _as_number(label: str) -> float | str:
    try:
        return float(label)
    except ValueError:
        return label


def _by_area(sample: Sample, indicator: str, values: Array) -> Array:
    frame = sample.frame
    if frame.areas is frame.domains:
        return values
    if frame.area_of_domain is None or indicator not in (item.name for item in sample.targets.sums):
        raise UnservedError(f"it gives the {indicator} of the domains, from which that of other areas does not follow")
    return ratio(frame.area_sum(values * frame.domain_sizes), frame.area_sizes, np.nan)
