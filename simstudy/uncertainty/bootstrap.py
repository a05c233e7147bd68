"""An estimator's errors over bootstrap worlds, summed as they come so that memory does not grow with the draws."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.design.sample import Origin, Sample, random_stream
from simstudy.errors import FitError
from simstudy.plugins.bound import FOR_ANY_ESTIMATOR, BoundEstimator, published
from simstudy.plugins.interface import estimate_of
from simstudy.uncertainty.intervals import over_populations
from simstudy.uncertainty.worlds import DRAWS_PER_POPULATION, WORLDS, note_weaknesses

_LARGEST_BLOCK = 10


@dataclass(frozen=True)
class Stage:
    """The bootstrap after so many draws. Arrays are indicators by areas."""

    draws: int
    bias: Array
    variance: Array

    @property
    def mse(self) -> Array:
        return np.asarray(self.variance + self.bias**2)


def blocks_of(estimator: BoundEstimator) -> range:
    """Each block's first draw. A block has its own random stream and is one task, so the workers change no number."""
    assert estimator.mse
    draws = estimator.mse.draws
    if (
        estimator.mse.method == "neighbour_bootstrap"
    ):  # a worker must first find the neighbours, so its blocks are longer
        return range(0, draws, DRAWS_PER_POPULATION * min(-(-draws // (4 * DRAWS_PER_POPULATION)), _LARGEST_BLOCK + 3))
    return range(0, draws, min(-(-draws // 10), _LARGEST_BLOCK))


def block_errors(sample: Sample, estimator: BoundEstimator, first: int) -> list[Array | str]:
    """For each draw of the block: estimate minus truth, stacked on the truth; or why there is none."""
    assert estimator.mse
    name, plan = estimator.name, estimator.mse
    sample = replace(sample, events=[])
    is_unlinked = sample.own_frame and sample.frame.counts is None
    if is_unlinked and estimator.options.get("census") is False and plan.method not in FOR_ANY_ESTIMATOR:
        sample.index  # noqa: B018 - raises: a sample that counts as observed must be part of the bootstrap population
    rng = random_stream(*sample.seed, "bootstrap", name, first)
    worlds = WORLDS[plan.method](sample, estimate_of(sample, name).model, plan, rng)
    errors: list[Array | str] = []
    known: Array | None = None
    for draw, (resample, population) in enumerate(
        islice(worlds, min(blocks_of(estimator).step, plan.draws - first)), first
    ):
        resample, frame = (
            replace(resample, seed=(*sample.seed, "draw", draw), events=[], origin=Origin(sample, population)),
            resample.frame,
        )
        if population is not known:
            known, weights = population, frame.weights if frame.counts is None else frame.counts
            truth = np.array(list(sample.targets.of(population, weights, frame.areas, frame).values()))
        try:
            errors.append(np.array([published(resample, estimate_of(resample, name)) - truth, truth]))
        except (FitError, np.linalg.LinAlgError) as error:
            errors.append(str(error))
        resample.release()
    return errors


def summarise(
    sample: Sample, estimator: BoundEstimator, estimates: Array, blocks: Iterable[list[Array | str]]
) -> tuple[list[Stage], Array, Array | None]:
    """The bootstrap after each quarter of its draws, its MSE, and its interval unless that is the usual one."""
    assert estimator.mse
    note_weaknesses(sample, estimator.mse)
    if estimator.mse.method != "neighbour_bootstrap":
        stages = _stages(sample, estimator.mse.draws, blocks)
        return stages, stages[-1].mse, None
    draws = [draw for block in blocks for draw in block]
    stages, failed = _stages(sample, len(draws), [draws]), np.full((2, *estimates.shape), np.nan)
    errors, truths = np.array([failed if isinstance(draw, str) else draw for draw in draws]).swapaxes(0, 1)
    mse, interval = over_populations(estimates, errors, truths, DRAWS_PER_POPULATION)
    if "total" in sample.targets.names and sample.y.min() >= 0 and sample.frame.weights is None:
        row = sample.targets.names.index("total")  # a total is at least what was observed of it
        interval[0, row] = np.maximum(interval[0, row], np.minimum(sample.areas.sum(sample.y), estimates[row]))
    return stages, mse, interval


def _stages(sample: Sample, draws: int, blocks: Iterable[list[Array | str]]) -> list[Stage]:
    """Krieg et al., Figures 3 to 5."""
    stops = {-(-draws * quarter // 4) for quarter in range(1, 5)}
    sums = np.zeros((3, len(sample.targets.indicators), len(sample.frame.areas)))
    stages, failures, cause = [], 0, ""
    for done, error in enumerate((error for block in blocks for error in block), 1):
        if isinstance(error, str):
            failures, cause = failures + 1, error
        else:
            known = np.nan_to_num(error[0])
            sums += [~np.isnan(error[0]), known, known**2]
        if done in stops:
            bias = ratio(sums[1], sums[0], np.nan)
            stages.append(Stage(done, bias, np.maximum(ratio(sums[2], sums[0], np.nan) - bias**2, 0)))
    if 2 * failures > draws:
        raise FitError(f"{failures} of {draws} bootstrap draws failed: {cause}")
    if failures:
        sample.warn("bootstrap_failures", f"{failures} of {draws} bootstrap draws failed: {cause}")
    return stages
