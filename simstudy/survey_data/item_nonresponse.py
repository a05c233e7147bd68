"""The part of a real sample that has values of some variables, when each variable lacks its own rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simstudy.base.arrays import Array, ratio, take_columns
from simstudy.design.samplers.stratified import StratifiedSampler
from simstudy.design.selection import Selection, Stages
from simstudy.sample.context import Context
from simstudy.sample.sample import Sample
from simstudy.sample.variance import full_selection


@dataclass(frozen=True)
class ItemNonResponse:
    """A real sample in which each variable's response may be NaN in some rows."""

    samples: dict[str, Sample]
    """Each variable's sample, by its name. They all have the same units."""
    design_cells: Array
    """Each unit's stratum in the sample's `sampler`, or -1 if the register has no such stratum."""

    def is_complete(self, variable: str) -> bool:
        return not np.isnan(self.samples[variable].y).any()

    def respondents(self, variables: Sequence[str]) -> list[Sample] | None:
        """Return the samples of these variables, in the rows that have all of them, or None if there are no such rows.

        The other rows stay in the design, as those outside a subpopulation do.
        """
        samples = [self.samples[name] for name in variables]
        has_values = np.asarray(~np.isnan([sample.y for sample in samples]).any(axis=0))
        if not has_values.any():
            return None
        return samples if has_values.all() else [self._restricted(sample, has_values) for sample in samples]

    def _restricted(self, sample: Sample, is_kept: Array) -> Sample:
        kept = np.flatnonzero(is_kept)
        selection = _subpopulation(sample, is_kept)
        unlinked: dict[str, Any] = {}
        if sample.source is not sample.frame:
            unlinked["columns"] = sample.source.take(selection.rows)
            selection = replace(selection, rows=np.arange(len(kept)))
        assert isinstance(sample.sampler, StratifiedSampler)
        strata, cells = sample.sampler.strata, self.design_cells[kept]
        sizes = np.minimum(np.bincount(cells[cells >= 0], minlength=len(strata)), strata.sizes)
        return replace(
            sample,
            selection=selection,
            y=sample.y[kept],
            sampler=StratifiedSampler(strata, sizes),
            context=Context(),
            measured=take_columns(sample.measured, kept),
            own_cells={name: groups.take(kept) for name, groups in sample.own_cells.items()},
            **unlinked,
        )


def _subpopulation(sample: Sample, is_kept: Array) -> Selection:
    """Return the selection of the kept units, whose `whole` has every unit that the design drew."""
    given, drawn = sample.selection, full_selection(sample)
    order = np.append(np.argsort(~is_kept, kind="stable"), np.arange(sample.size, len(drawn.rows)))
    count, sizes = int(is_kept.sum()), sample.frame.domain_sizes
    drawn = drawn.take(order)
    domains = sample.domains.take(order[:count])
    if not given.has_given_weights:
        by_domain = np.maximum(ratio(sizes, domains.sizes), 1)
        kept = replace(drawn.take(np.arange(count)), weights=domains.spread(by_domain))
        return replace(kept, stages=kept.stages and _with_used_clusters(kept.stages), stratum_sizes=sizes)
    if given.is_rescaled:
        is_counted = np.pad(domains.spread(sizes) > 0, (0, len(order) - count))
        drawn = drawn.rescaled(is_counted, sizes.sum())
    x = None
    if given.calibration and not given.replicates:
        x = given.whole.x if given.whole else sample.matrix(given.calibration)
    return replace(drawn.first(count, None if x is None else x[order]), uncovered=given.uncovered)


def _with_used_clusters(stages: Stages) -> Stages:
    clusters, second_stage = (groups and groups.without_empty() for groups in (stages.clusters, stages.second_stage))
    return replace(stages, clusters=clusters, second_stage=second_stage)
