"""The correction of `robust_ratio` for the breakdowns that cut across the domains, computed for one sample."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.fits.ratio import CorrectedPredictions
from simstudy.models.robust.margins import MarginCorrection, category_targets, rake
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample


class _Column(NamedTuple):
    """A breakdown column that cuts across the domains."""

    breakdown: str
    """The name of a breakdown that lists the column."""
    categories: Groups
    """The column's category in each cell of that breakdown."""

    def of(self, frame: Frame) -> Groups:
        """Group the units of a frame by the column's categories."""
        return self.categories.take(frame.breakdowns[self.breakdown].codes)


def margin_correction(sample: Sample, fit: CorrectedPredictions) -> MarginCorrection | None:
    """Rake the unsampled units' predictions to a target for each category of the columns that cut across the domains.

    The result is None if there is no such column, or if the residuals of no category are significant.
    """
    frame = sample.frame
    columns = frame.cached("cross-cutting columns", lambda: _cross_cutting_columns(frame))
    if not columns:
        return None
    blocks, domains, categories = frame.cached("blocks", lambda: _blocks(frame, columns))
    sampled = [column.of(sample.source).take(sample.selection.rows) for column in columns]
    predictions, sample_predictions = fit.predictions(frame), fit.predictions(sample)
    if sample.source is frame:
        predictions[sample.index] = 0
        predicted = blocks.sum(predictions)
    else:
        in_sample = _sums_by_block([domains, *categories], [sample.domains, *sampled], sample_predictions)
        predicted = np.maximum(blocks.sum(predictions) - in_sample, 0)

    margins, variances = [], []
    for of_blocks, of_sample in zip(categories, sampled, strict=True):
        targets, added = category_targets(
            of_blocks.sum(predicted), sample.y - sample_predictions, fit.sample_spreads, sample.weights, of_sample
        )
        margins.append((of_blocks, targets))
        variances.append(added)
    if not any(added.any() for added in variances):
        return None
    domain_totals = domains.sum(predicted)
    raked = rake(predicted, [*margins, (domains, domain_totals)])
    errors = tuple(
        raked * groups.spread(ratio(np.sqrt(added), groups.sum(raked)))
        for groups, added in zip(categories, variances, strict=True)
    )
    return MarginCorrection(blocks, ratio(raked - predicted, domains.spread(domain_totals)), tuple(categories), errors)


def _cross_cutting_columns(frame: Frame) -> list[_Column]:
    """Return the breakdown columns that split some domain, each once, in the order in which they are raked.

    Columns with fewer categories come later, so that their targets prevail. The order of the config plays no part.
    """
    by_name = {
        name: _Column(breakdown, categories)
        for breakdown, columns in frame.breakdown_columns.items()
        for name, categories in columns.items()
    }
    ordered = [by_name[name] for name in sorted(by_name, key=lambda name: (-len(by_name[name].categories), name))]
    return [column for column in ordered if frame.domains.parents_in(column.of(frame)) is None]


def _blocks(frame: Frame, columns: Sequence[_Column]) -> tuple[Groups, Groups, list[Groups]]:
    """Return each unit's block, each block's domain, and each block's category in every column."""
    groupings = [column.of(frame) for column in columns]
    blocks = _combinations([frame.domains, *groupings])
    return blocks, frame.domains.take(blocks.firsts), [groups.take(blocks.firsts) for groups in groupings]


def _combinations(groupings: Sequence[Groups]) -> Groups:
    """Group the units by the combinations of several groupings. The groups get no names."""
    combined = groupings[0]
    for groups in groupings[1:]:
        firsts, _, codes = combined.pairs(groups)
        combined = Groups(codes, ("",) * len(firsts))
    return combined


def _sums_by_block(of_blocks: Sequence[Groups], of_sample: Sequence[Groups], values: Array) -> Array:
    """Sum the values of an unlinked sample by block, given the same groupings of the blocks and of the sampled units.

    A sampled unit whose combination of categories the register lacks is left out.
    """
    count = len(of_blocks[0].codes)
    pairs = zip(of_blocks, of_sample, strict=True)
    both = _combinations([Groups(np.append(first.codes, second.codes), first.labels) for first, second in pairs])
    return np.asarray(both.sum(np.append(np.zeros(count), values))[both.codes[:count]])
