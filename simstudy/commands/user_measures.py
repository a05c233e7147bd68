"""Evaluating the performance measures that users define.

They need the user's code, so a run computes and stores them, and a report only reads the stored values.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.errors import ConfigError
from simstudy.report.measures.mse_quality import MseQuality
from simstudy.report.measures.performance import Performance
from simstudy.store.reader import StoredStudy
from simstudy.user_functions.base import FunctionError, UserFunction

_JACKKNIFE_GROUPS = 20
"""The number of groups of replicates in the jackknife that gives a measure's Monte Carlo error."""


def evaluate_user_measures(study: StoredStudy, measures: Mapping[str, UserFunction]) -> pd.DataFrame:
    """Tabulate the user's performance measures, each with its jackknife Monte Carlo error in a column `<name>_mcse`.

    There is a row for each estimator, indicator and domain. A further row without a domain has the mean over the
    domains.
    """
    replicates = study.is_done.shape[1]
    # Replicates of the same pseudo-population are not independent, so they go in the same group.
    groups = np.arange(replicates) % (study.population_count or replicates) % _JACKKNIFE_GROUPS
    takes_intervals = any(item.asks_for("lower") or item.asks_for("upper") for item in measures.values())
    tables = []
    for indicator in study.indicators:
        truths = np.broadcast_to(study.truth_by_replicate(indicator), (len(groups), len(study.domains)))
        cubes = study.cube(indicator), study.cube(indicator, "mse")
        quality = MseQuality(Performance(study, indicator))
        for estimator, estimates, mse in zip(study.estimator_names, *cubes, strict=True):
            offered = {"mse": mse}
            if takes_intervals:
                offered["lower"], offered["upper"] = quality.limits(estimator)
            columns: dict[str, object] = {
                "estimator": estimator,
                "indicator": indicator,
                "domain": [*study.domains["domain"], None],
            }
            for name, function in measures.items():
                try:
                    values = _evaluate_for_jackknife(function, estimates, truths, offered, groups)
                except FunctionError as error:
                    raise ConfigError(
                        f"the measure '{name}' failed for '{estimator}': {error}. The "
                        "replicates are stored, so fix the measure and run the same command again."
                    ) from error
                mcse = values[1:].std(axis=0) * np.sqrt(len(values) - 2) if len(values) > 2 else np.nan
                columns |= {name: values[0], f"{name}_mcse": mcse}
            tables.append(pd.DataFrame(columns | study.labels))
    return pd.concat(tables, ignore_index=True)


def _evaluate_for_jackknife(
    function: UserFunction, estimates: Array, truths: Array, offered: Mapping[str, Array], groups: Array
) -> Array:
    """Evaluate a measure on all replicates, and again with each group of replicates left out.

    `estimates`, `truths` and the `offered` arrays are replicates by domains, and `groups` gives each replicate's group.
    Row 0 of the result uses all replicates, and each later row omits one group. The columns are the domains, followed
    by their mean.
    """
    offered = {name: values for name, values in offered.items() if function.asks_for(name)}
    is_usable = ~np.isnan(estimates + truths + offered.get("lower", 0) + offered.get("upper", 0))
    subsets = [groups >= 0, *(groups != group for group in np.unique(groups))]
    values = np.full((len(subsets), estimates.shape[1]), np.nan)
    for domain, is_known in enumerate(is_usable.T):
        for row, is_kept in enumerate(subsets):
            if len(used := np.flatnonzero(is_known & is_kept)):
                arrays = {"estimates": estimates[used, domain], "truths": truths[used, domain]}
                keywords = {name: by_domain[used, domain] for name, by_domain in offered.items()}
                values[row, domain] = function.on_arrays(arrays, keywords)
    has_value = np.isfinite(values[0])
    means = values[:, has_value].mean(axis=1) if has_value.any() else np.full(len(subsets), np.nan)
    return np.column_stack([values, means])
