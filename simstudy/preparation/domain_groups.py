"""The groups of domains that `report.by` asks for.

They are read from the population after it has been prepared, and are not among the columns that the study requires. So
they change no sample and no fingerprint.
"""

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, Groups
from simstudy.config.schema import DOMAIN
from simstudy.errors import listing, suggestion
from simstudy.preparation.prepared import Study

_KEY = "report.by"
_SIZES = ("population_size", "sample_size")
"""The built-in groupings. Each splits the domains at the median of that column of the table `domains`."""
_PILOT_SAMPLES = 20
_SIZE_LABELS = ("small", "large", "all equal", "unknown")


def check_groupings(study: Study) -> None:
    """Raise a ConfigError if a name in `report.by` does not put each domain in exactly one group."""
    loaded, table = study.loaded, study.population.table
    for name in loaded.config.report.by or ():
        if name in table:
            _check_column(study, name)
        elif name in _SIZES:
            if loaded.config.areas and not getattr(loaded.config.areas, name):
                raise loaded.error(_KEY, f"to group the areas by `{name}`, name its column in `areas.{name}`.")
        elif name in study.experiment.source.columns(1):
            raise loaded.error(
                _KEY, f"'{name}' is drawn again in each replicate, but a domain must stay in one group throughout."
            )
        else:
            hint = suggestion(name, [*table.columns, *_SIZES])
            raise loaded.error(_KEY, f"the population has no column '{name}'. {hint}")


def _check_column(study: Study, name: str) -> None:
    """Raise a ConfigError unless the column has one value, which is not missing, in all the units of each domain."""
    loaded, table = study.loaded, study.population.table
    groups, domains = table.codes(name), study.experiment.frame.areas
    if (is_missing := groups.codes < 0).any():
        raise loaded.error(
            _KEY,
            f"column '{name}' has no value in {table.where(is_missing)}, but each domain needs a group. Fill in the "
            f"values, for example with `fill_missing` in `{loaded.block}.derive`.",
        )
    if domains.parents_in(groups) is None:
        counts = pd.Series(groups.codes).groupby(domains.codes).nunique()
        mixed = [domains.labels[number] for number in counts.index[counts > 1]]
        population = loaded.config.population
        raise loaded.error(
            _KEY,
            f"column '{name}' must be constant within each value of '{population.aggregate_to or population.domain}', "
            f"but it varies within {listing(mixed)}. To estimate for groups of units, use `breakdowns`.",
        )


def domain_groups(study: Study, domains: pd.DataFrame) -> pd.DataFrame:
    """Return a table with the `group` of each `domain` for each name (`by`) in `report.by`, sorted by group.

    `domains` is the study's table of domains. If it has breakdowns, their cells are grouped too. A breakdown is left
    out if it has only one cell, or if any of its cells spans several groups.
    """
    table = study.population.table
    parts = []
    for name in study.loaded.config.report.by or ():
        for view in study.experiment.frame.views:
            rows = domains[domains["breakdown"] == (view.breakdown or DOMAIN)] if "breakdown" in domains else domains
            if name in table:
                groups = table.codes(name)
                codes, labels = view.areas.parents_in(groups), groups.labels
            elif name == "sample_size" and study.design.first_sample:
                codes, labels = _split_at_median(_pilot_sample_sizes(study, view.areas)), _SIZE_LABELS
            else:
                codes, labels = _split_at_median(rows[name].to_numpy(dtype=float)), _SIZE_LABELS
            if codes is not None and (len(rows) > 1 or not view.breakdown):
                part = rows.filter(["domain", "breakdown"]).assign(by=name, group=[labels[code] for code in codes])
                parts.append(part.iloc[np.argsort(codes, kind="stable")])
    return pd.concat(parts, ignore_index=True)


def _pilot_sample_sizes(study: Study, areas: Groups) -> Array:
    """Return each area's mean sample size in the first replicates, for a design whose expected sizes are unknown."""
    samples = map(study.experiment.sample, range(1, _PILOT_SAMPLES + 1))
    return np.asarray(np.mean([areas.take(sample.index).sizes for sample in samples], axis=0))


def _split_at_median(sizes: Array) -> Array:
    """Return the position of each size's label in `_SIZE_LABELS`.

    A size that equals the median is small, unless no size is larger.
    """
    is_known = ~np.isnan(sizes)
    known = sizes[is_known]
    codes = np.full(len(sizes), _SIZE_LABELS.index("unknown"))
    if len(np.unique(known)) < 2:
        codes[is_known] = _SIZE_LABELS.index("all equal")
    else:
        codes[is_known] = (known > np.median(known)) | (known == known.max())
    return codes
