"""The user's own measures. They are code, so a run works them out and stores them, and a report only reads them."""

import inspect
from collections.abc import Mapping

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.errors import ConfigError
from simstudy.plugins.measures import Measure
from simstudy.store.reader import StoredStudy

_GROUPS = 20
"""The Monte Carlo error is the jackknife's, over so many groups of replicates."""


def own_measures(study: StoredStudy, measures: Mapping[str, Measure]) -> pd.DataFrame:
    """A row for each estimator, indicator and domain; and one without a domain, for the mean over the domains."""
    groups = np.arange(study.is_done.shape[1]) % (study.population_count or study.is_done.shape[1]) % _GROUPS
    parts = []
    for indicator in study.indicators:
        truths = np.broadcast_to(study.truth_by_replicate(indicator), (len(groups), len(study.domains)))
        cubes = study.cube(indicator), study.cube(indicator, "mse")
        for estimator, estimates, mse in zip(study.estimator_names, *cubes, strict=True):
            columns: dict[str, object] = {
                "estimator": estimator,
                "indicator": indicator,
                "domain": [*study.domains["domain"], None],
            }
            for name, function in measures.items():
                try:
                    values = _with_jackknife(function, estimates, truths, mse, groups)
                except Exception as error:  # it is the user's code
                    raise ConfigError(
                        f"the measure '{name}' failed for '{estimator}': {type(error).__name__}: {error}. The "
                        "replicates are stored, so mend it and run the same command again."
                    ) from error
                spread = values[1:].std(axis=0) * np.sqrt(len(values) - 2) if len(values) > 2 else np.nan
                columns |= {name: values[0], f"{name}_mcse": spread}
            parts.append(pd.DataFrame(columns | study.labels))
    return pd.concat(parts, ignore_index=True)


def _with_jackknife(function: Measure, estimates: Array, truths: Array, mse: Array, groups: Array) -> Array:
    """By domains and then their mean (columns): on all replicates, and then without each group (rows)."""
    takes_mse = "mse" in inspect.signature(function).parameters
    kept = [groups >= 0, *(groups != group for group in np.unique(groups))]
    values = np.full((len(kept), estimates.shape[1]), np.nan)
    for domain, is_known in enumerate(~np.isnan(estimates + truths).T):
        for row, is_kept in enumerate(kept):
            if len(used := np.flatnonzero(is_known & is_kept)):
                more = {"mse": mse[used, domain]} if takes_mse else {}
                with np.errstate(all="ignore"):
                    values[row, domain] = float(function(estimates[used, domain], truths[used, domain], **more))
    has_value = np.isfinite(values[0])
    means = values[:, has_value].mean(axis=1) if has_value.any() else np.full(len(kept), np.nan)
    return np.column_stack([values, means])
