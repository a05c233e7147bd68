"""The checks of the data frame that an R function returns, and its conversion to an `Estimate`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.errors import FitError, UnsupportedError, listing
from simstudy.indicators.definitions import RATES
from simstudy.plugins.interface import Estimate
from simstudy.sample.sample import Sample

_TOTAL_AND_MEAN = ("total", "mean")
_ERROR_COLUMN_NAMES = ("mse", "se", "sd", "var", "variance", "rmse", "cv")
"""Column names that suggest a measure of error. Only `mse` is read, so the others get a warning."""
_SAME_NUMBER = 1e-12
_MAX_RATE = 2.0
"""A rate above this is taken to be a percentage. A linear estimator of a rate can exceed 1, but not by this much."""


def as_estimate(sample: Sample, columns: Mapping[str, Any]) -> Estimate:
    """Convert the columns of an R function's result, which has a row for each domain, to an `Estimate`.

    A domain without a row gets NaN. Raises `UnsupportedError` if the columns do not fit the study, which stops the run,
    and `FitError` if the values are wrong, which fails only this replicate.
    """
    frame = sample.frame
    if "domain" not in columns:
        raise UnsupportedError(f"the R function's result has no column `domain`, only {listing(columns, 10)}")
    if len(set(columns.get("variant", ()))) > 1 and len(set(columns["domain"])) < len(columns["domain"]):
        raise UnsupportedError(
            "the R function's result has several variants. List those that you want under `variants`"
        )
    codes = _domain_codes(columns["domain"], frame.domains.labels)

    def by_domain(name: str) -> Array:
        if not isinstance(columns[name], np.ndarray) or len(columns[name]) != len(codes):
            raise FitError(f"the column `{name}` of the R function's result must hold one number for each row")
        values = np.full(len(frame.domains), np.nan)
        values[codes] = columns[name]
        return values

    indicators = [name for name in dict.fromkeys([*_TOTAL_AND_MEAN, *sample.targets.names]) if name in columns]
    has_total_or_mean = not set(indicators).isdisjoint(_TOTAL_AND_MEAN)
    # A total and a mean follow from each other.
    available = {*indicators, *_TOTAL_AND_MEAN} if has_total_or_mean else set(indicators)
    if missing := [name for name in sample.targets.names if name not in available]:
        raise UnsupportedError(
            f"the R function's result has no column for {listing(missing)}, only {listing(columns, 10)}"
        )
    masses = frame.domain_sizes if frame.weights is None else frame.domain_sum(frame.weights)
    values = {name: by_domain(name) for name in indicators}
    if has_total_or_mean:
        values.setdefault("total", values.get("mean", np.nan) * masses)
    # A mean such as Hajek's is not the total over the domain's size. It is then kept, and neither has the other's MSE.
    is_mean_derived = "mean" not in values or np.allclose(
        values["mean"] * masses, values["total"], rtol=_SAME_NUMBER, atol=0, equal_nan=True
    )
    totals = values.get("total") if frame.weights is None else None
    derived = {"mean"} if is_mean_derived else set()
    derived |= set() if totals is None else {"total"}
    others = {name: _by_area(sample, name, values[name], masses) for name in values if name not in derived}
    for name in set(RATES).intersection(others):
        if (largest := np.nanmax(others[name], initial=0)) > _MAX_RATE:
            raise FitError(
                f"the R function returned a {name} of {largest:.3g}. Return it as a proportion, not in per cent"
            )
    if unused := [name for name in columns if name != "mse" and name.lower() in _ERROR_COLUMN_NAMES]:
        sample.warn(
            "unused_column",
            f"the column `{unused[0]}` of the R function's result is not used. Return the uncertainty in the columns "
            "`mse`, `lower` and `upper`",
        )

    errors: dict[str, dict[str, Array]] = {}
    for kind, power in (("mse", 2), ("lower", 1), ("upper", 1)):
        column_names = _error_columns(kind, columns, indicators)
        by_indicator = errors[kind] = {name: by_domain(column) for name, column in column_names.items()}
        if by_indicator and not is_mean_derived:
            by_indicator.setdefault("mean", np.full(len(masses), np.nan))
        elif "mean" in by_indicator:
            by_indicator.setdefault("total", by_indicator["mean"] * masses.astype(float) ** power)
    if errors["lower"].keys() != errors["upper"].keys():
        raise UnsupportedError("the R function's result must have both `lower` and `upper`, or neither")
    if frame.areas is not frame.domains and any(errors.values()):
        sample.warn(
            "no_mse",
            "the R function's MSEs and intervals are for the domains, so they cannot be used for other areas or "
            "breakdowns",
        )
        return Estimate(totals, indicators=others)
    intervals = {name: (errors["lower"][name], errors["upper"][name]) for name in errors["lower"]}
    return Estimate(totals, indicators=others, mse=errors["mse"] or None, interval=intervals or None)


def rows_of_variant(columns: Mapping[str, Any], variant: str) -> dict[str, Any]:
    """Return the rows of an R function's result whose column `variant` has this value.

    The columns of MSEs and intervals that are empty in those rows are left out, since only other variants fill them.
    """
    if "variant" not in columns:
        raise UnsupportedError(f"the R function's result has no column `variant`, only {listing(columns, 10)}")
    given = columns["variant"]
    if any(len(values) != len(given) for values in columns.values()):
        raise FitError("the columns of the R function's result must have the same length")
    wanted = _as_number(variant) if isinstance(given, np.ndarray) else variant
    if not (rows := [row for row, value in enumerate(given) if value == wanted]):
        found = dict.fromkeys(f"{value:g}" if isinstance(value, float) else str(value) for value in given)
        raise FitError(f"the R function's result has no rows for the variant '{variant}', only for {listing(found)}")
    taken = {
        name: values[rows] if isinstance(values, np.ndarray) else [values[row] for row in rows]
        for name, values in columns.items()
    }

    def is_unfilled(name: str) -> bool:
        is_error = name.partition("_")[0] in ("mse", "lower", "upper")
        return is_error and isinstance(taken[name], np.ndarray) and bool(np.isnan(taken[name]).all())

    return {name: values for name, values in taken.items() if name != "variant" and not is_unfilled(name)}


def without_errors(estimate: Estimate) -> Estimate:
    """Return the estimate with no MSE and no interval in any domain."""
    return replace(estimate, mse={}, interval=None)


def _error_columns(kind: str, columns: Mapping[str, Any], indicators: list[str]) -> dict[str, str]:
    """Return, for each indicator that has one, the name of its column of the `kind` "mse", "lower" or "upper".

    The name is of the form `mse_mean`. If there is only one indicator, it may also be plain `mse`.
    """
    names = {name: f"{kind}_{name}" for name in indicators if f"{kind}_{name}" in columns}
    if kind not in columns:
        return names
    if len(indicators) > 1:
        raise UnsupportedError(
            f"the R function's result has several indicators ({listing(indicators)}), so it is unclear which one "
            f"`{kind}` belongs to. Call it `{kind}_{indicators[0]}`, for example"
        )
    return {indicators[0]: kind} | names


def _domain_codes(domain_column: Array | list[str | None], labels: tuple[str, ...]) -> list[int]:
    """Return the domain code of each row of an R result, by matching its `domain` column with the domains' labels.

    If R has turned the labels into numbers, they are matched as numbers. Raises `FitError` for an unknown or repeated
    domain.
    """
    code_of: dict[object, int] = {label: code for code, label in enumerate(labels)}
    keys: list[Any] = domain_column.tolist() if isinstance(domain_column, np.ndarray) else domain_column
    if isinstance(domain_column, np.ndarray):
        numbers = [_as_number(label) for label in labels]
        code_of = {number: code for code, number in enumerate(numbers)} if len(set(numbers)) == len(labels) else {}
    if unknown := [f"{key:g}" if isinstance(key, float) else repr(key) for key in keys if key not in code_of]:
        raise FitError(
            f"the R function's result has the unknown domains {listing(unknown)}; the labels are {listing(labels)}"
        )
    codes = [code_of[key] for key in keys]
    if len(set(codes)) < len(codes):
        repeated = np.array(labels)[np.flatnonzero(np.bincount(codes) > 1)]
        raise FitError(f"the R function's result has several rows for the domains {listing(repeated)}")
    return codes


def _as_number(label: str) -> float | str:
    """Return a label as a float if it is a number, and otherwise unchanged."""
    try:
        return float(label)
    except ValueError:
        return label


def _by_area(sample: Sample, indicator: str, values: Array, masses: Array) -> Array:
    """Aggregate an indicator's values from the domains to the areas, as a sum or as a mean weighted by `masses`.

    Raises `UnsupportedError` if the indicator is not a mean over units, or if the areas cut across the domains.
    """
    frame = sample.frame
    if frame.areas is frame.domains:
        return values
    if frame.area_of_domain is None or indicator not in (
        *_TOTAL_AND_MEAN,
        *(item.name for item in sample.targets.sums),
    ):
        raise UnsupportedError(
            f"the R function gives the {indicator} of each domain, and the {indicator} of other areas or breakdowns "
            "cannot be derived from that"
        )
    if indicator == "total":
        return frame.area_sum(values)
    return ratio(frame.area_sum(values * masses), frame.area_masses, np.nan)
