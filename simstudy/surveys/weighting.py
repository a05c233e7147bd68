"""How a real survey says it was drawn and weighted: clusters, calibration and replicate weights."""

from fnmatch import fnmatchcase

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.config.schema import ReplicateWeightsConfig, SampleConfig
from simstudy.design.sample import Sample
from simstudy.design.samplers import ReplicateWeights, Stages
from simstudy.errors import DataError, listing, suggestion
from simstudy.population.register import Population
from simstudy.tables.table import Table


def read_stages(table: Table, population: Population, config: SampleConfig) -> Stages | None:
    """If the population shows the clusters, it gives the sampling fractions of both stages."""
    if config.clusters is None:
        return None
    columns = list(dict.fromkeys([*config.strata, config.clusters]))
    strata, clusters = table.cells(config.strata), table.cells(columns)
    if population.frame.has_units and all(name in population.table for name in columns):
        whole = population.table.cells(columns)
        place = {label: code for code, label in enumerate(whole.labels)}
        if all(label in place for label in clusters.labels):
            own = np.array([place[label] for label in clusters.labels])
            by_stratum = population.table.cells(config.strata).take(whole.firsts)
            chances = strata.take(clusters.firsts).spread(strata.take(clusters.firsts).sizes)
            chances = chances / by_stratum.spread(by_stratum.sizes)[own]
            table.note(f"The sample has {len(clusters):,} of the population's {len(whole):,} clusters.")
            return Stages(
                clusters, clusters.spread(chances), clusters.spread(np.minimum(clusters.sizes / whole.sizes[own], 1))
            )
    table.note(f"The population does not show the {len(clusters):,} clusters, so they count as drawn with replacement.")
    return Stages(clusters, np.zeros(len(table)), np.ones(len(table)))


def replicate_columns(table: Table, config: SampleConfig) -> list[str]:
    """In the file's order. A * stands for any letters."""
    patterns = config.replicate_weights.columns if config.replicate_weights else ()
    names = [name for name in table.readable() if name != config.weights]
    for pattern in patterns:
        if not any(fnmatchcase(name, pattern) for name in names):
            raise DataError(f"{table.source} has no replicate weights '{pattern}'. {suggestion(pattern, names)}")
    return [name for name in names if any(fnmatchcase(name, pattern) for pattern in patterns)]


def read_replicates(table: Table, config: SampleConfig, factor: float) -> ReplicateWeights | None:
    """`factor` is what the design weights were rescaled by."""
    if (given := config.replicate_weights) is None:
        return None
    assert config.weights
    weights = np.column_stack([table.numbers(name) for name in replicate_columns(table, config)])
    full, count = table.numbers(config.weights), weights.shape[1]
    if given.multipliers:
        weights = weights * full[:, None]
    if count < 2 or not 0.5 < np.median(weights.sum(axis=0)) / full.sum() < 2:
        raise DataError(
            f"{table.source}: the {count} replicate weights sum to about {np.median(weights.sum(axis=0)):,.6g}, and "
            f"the weights to {full.sum():,.6g}. Check `columns`; if they multiply the weights, set `multipliers: true`."
        )
    if len(scales := given.scale or (_scale(given, count),)) not in (1, count):
        raise DataError(f"sample.replicate_weights.scale has {len(scales)} values, for {count} replicates.")
    table.note(f"{table.source}: design variances come from its {count} replicate weights.")
    return ReplicateWeights(factor * weights, np.resize(scales, count), given.centre == "estimate")


def _scale(config: ReplicateWeightsConfig, count: int) -> float:
    assert config.method
    return {
        "jackknife": (count - 1) / count,
        "brr": 1 / (count * (1 - config.rho) ** 2),
        "bootstrap": 1 / (count - 1),
        "successive_difference": 4 / count,
    }[config.method]


def varies_within(weights: Array, strata: Groups) -> bool:
    """By more than rounding in the file."""
    return not np.allclose(weights, strata.spread(weights[strata.firsts]), rtol=0.01)


def note_weighting(table: Table, sample: Sample, config: SampleConfig) -> None:
    selection = sample.selection
    if selection.calibration:
        model, x = sample.frame.model(selection.calibration), sample.matrix(selection.calibration)
        misses = np.abs(sample.weights @ x - model.domain_sums.sum(axis=0)) > 1e-3 * (sample.weights @ np.abs(x))
        if misses.any():
            table.warn(
                "the weights do not reproduce the population's totals of "
                f"{listing(np.array(model.names)[misses])}. `sample.calibrated_on` says how they were made, and does "
                "not calibrate them."
            )
    elif not (config.clusters or config.replicate_weights) and varies_within(sample.weights, selection.strata):
        table.warn(
            "the weights vary within strata, but design-based MSEs take the sample as stratified simple "
            "random. Say how it was made, with `strata`, `clusters`, `calibrated_on` or `replicate_weights` under "
            "`sample`."
        )
