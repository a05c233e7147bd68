"""How a real survey says it was drawn and weighted: strata, clusters, calibration, and the rows that it leaves out."""

from dataclasses import replace

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.config.loader import LoadedConfig
from simstudy.config.schema import SampleConfig
from simstudy.design.selection import Selection, Stages
from simstudy.errors import InputError, listing
from simstudy.population.cleaning import column_at
from simstudy.population.register import Population
from simstudy.population.required_columns import Needs
from simstudy.readers.table import Table
from simstudy.sample.sample import Sample
from simstudy.survey_data.replicate_weights import read_replicates
from simstudy.survey_data.rows import Rows, design_columns, positions_in

_ROUNDING = 0.01
"""Weights that differ by less than this share were equal before the file rounded them."""
_CALIBRATED = 1e-3
"""Calibrated weights meet each total to within this share."""


def read_selection(
    loaded: LoadedConfig, read: Rows, population: Population, needs: Needs, rows: Array, domains: Groups
) -> Selection:
    """`rows` and `domains` are those of the rows that count. The others stay in the design, as in R's `subset`."""
    config = loaded.config.sample
    assert config
    table = read.table
    sizes = population.frame.domain_sizes
    calibration = config.calibrated_on and loaded.config.models.get(config.calibrated_on, config.calibrated_on)
    if config.weights is None:  # these make the plain means the report's direct estimates
        weights = domains.spread(np.maximum(ratio(sizes, domains.sizes), 1))
        stages = _stages(table, population.table, population, config)
        return Selection(rows, weights, domains, domains.sum(weights), stages, is_stated=False)

    drawn = _drawn(loaded, read, population, needs.models[calibration].columns if calibration else set())
    outside = len(drawn) - len(table)
    if outside:
        table.note(
            f"The {outside:,} sampled rows that are left out still count in the design, as a subpopulation's do."
        )
    factor = _rescaling(table, config, sizes, domains)
    weights = factor * drawn.numbers(config.weights)
    strata = drawn.cells(config.strata)
    register = population.unfiltered if _reaches_beyond(loaded, drawn, population, outside) else population.table
    selection = Selection(
        np.append(rows, np.full(outside, -1)),
        weights,
        strata,
        strata.sum(weights),
        _stages(drawn, register, population, config),
        calibration,
        read_replicates(drawn, config, factor),
    )
    x = None
    if outside and calibration and not selection.replicates:
        try:
            x = needs.models[calibration].copy().matrix(drawn, [loaded.config.population.domain])
        except InputError:
            table.warn(
                "the sampled rows that are left out lack the columns of `sample.calibrated_on`, so the design "
                "variances take no account of the calibration."
            )
            selection = replace(selection, calibration=None)
    for note in drawn.notes:
        table.notes.add(note)
    selection = selection.first(len(table), x)
    return replace(selection, uncovered=_uncovered(selection, domains, sizes, factor))


def _drawn(loaded: LoadedConfig, read: Rows, population: Population, calibrated_on: set[str]) -> Table:
    """The rows that count, in their order, and then the others that have a place in the design."""
    config, id_column = loaded.config.sample, loaded.config.population.id
    assert config and config.weights
    table, drawn = read.table, read.drawn
    if len(drawn) == len(table):
        return table
    if id_column:
        register = population.unfiltered
        places = positions_in(register, drawn, id_column)
        for name in {*design_columns(config), *calibrated_on}.intersection(register.columns):
            if name not in drawn or (places >= 0).all():
                drawn.set(name, column_at(register, register.column(name), name, places))
    weights = drawn.numbers_if_clean(config.weights)
    if weights is None:
        weights = drawn.column(config.weights).read(table.decimal or ".")[0]
        drawn.set(config.weights, weights)
    # Without clusters, a unit with weight 0 is one that was never in the sample.
    has_place = np.isfinite(weights) & ((weights != 0) | bool(config.clusters))
    for name in design_columns(config):
        has_place &= drawn.codes(name).codes >= 0
    counted = pd.Index(drawn.rows).get_indexer(pd.Index(table.rows))
    has_place[counted] = False
    others = np.flatnonzero(has_place)
    keys = [weights[others], *(drawn.codes(name).codes[others] for name in design_columns(config))]
    drawn.keep(np.concatenate([counted, others[np.lexsort(keys)]]))
    return drawn


def _reaches_beyond(loaded: LoadedConfig, drawn: Table, population: Population, outside: int) -> bool:
    """Whether the sample was drawn from more units than the population's `keep` and `missing` leave."""
    if not outside or len(population.unfiltered) == len(population.table):
        return False
    if id_column := loaded.config.population.id:
        return bool((positions_in(population.table, drawn, id_column) < 0).any())
    return bool(loaded.config.sample and loaded.config.sample.keep)


def _rescaling(table: Table, config: SampleConfig, sizes: Array, domains: Groups) -> float:
    """What the weights are multiplied by."""
    assert config.weights
    units = sizes.sum()
    total = table.numbers(config.weights)[domains.spread(sizes) > 0].sum()
    factor = float(units / total) if config.rescale_weights else 1.0
    if f"{total:.6g}" != f"{units:.6g}":
        table.note(f"The sample's weights sum to {total:,.6g}, and the population has {units:,.0f} units.")
        if config.rescale_weights:
            table.note(f"The weights are multiplied by {factor:.6g}, so that they sum to {units:,.0f}.")
    return factor


def _uncovered(selection: Selection, domains: Groups, sizes: Array, factor: float) -> Array | None:
    """The unsampled domains, if the weights stand for the others alone.

    They do if their sum says so, and is no accident: it is exact, or the strata show that none was to be sampled.
    """
    is_unsampled = (domains.sizes == 0) & (sizes > 0)
    total = selection.weights[domains.spread(sizes) > 0].sum()
    covered = sizes[~is_unsampled].sum()
    if not is_unsampled.any() or factor != 1 or abs(total - covered) >= abs(total - sizes.sum()):
        return None
    is_planned = np.count_nonzero(selection.strata.sizes) > 1 and selection.strata.parents_in(domains) is not None
    return is_unsampled if is_planned or abs(total / covered - 1) < _ROUNDING else None


def _stages(table: Table, register: Table, population: Population, config: SampleConfig) -> Stages | None:
    """If the register shows the clusters, it gives the sampling fractions of both stages."""
    if config.clusters is None:
        return None
    columns = list(dict.fromkeys([*config.strata, config.clusters]))
    clusters = table.cells(columns)
    if population.frame.has_units and all(
        name in register and register.codes(name).codes.min() >= 0 for name in columns
    ):
        whole = register.cells(columns)
        place = {label: code for code, label in enumerate(whole.labels)}
        if all(label in place for label in clusters.labels):
            own = np.array([place[label] for label in clusters.labels])
            sampled = table.cells(config.strata).take(clusters.firsts)
            existing = register.cells(config.strata).take(whole.firsts)
            chances = sampled.spread(sampled.sizes) / existing.spread(existing.sizes)[own]
            within = np.minimum(clusters.sizes / whole.sizes[own], 1)
            table.note(f"The sample has {len(clusters):,} of the population's {len(whole):,} clusters.")
            return Stages(clusters, clusters.spread(chances), clusters.spread(within))
    table.note(f"The population does not show the {len(clusters):,} clusters, so they count as drawn with replacement.")
    return Stages(clusters, np.zeros(len(table)), np.ones(len(table)))


def varies_within(weights: Array, strata: Groups) -> bool:
    """Whether the weights differ within a stratum by more than rounding in the file."""
    return not np.allclose(weights, strata.spread(weights[strata.firsts]), rtol=_ROUNDING)


def note_weighting(table: Table, sample: Sample, config: SampleConfig) -> None:
    """Warn if the weights are not what the config says."""
    selection = sample.selection
    if selection.calibration and selection.whole is None:  # a subpopulation need not meet its own totals
        model = sample.frame.model(selection.calibration)
        x = sample.matrix(selection.calibration)
        gaps = np.abs(sample.weights @ x - model.domain_sums.sum(axis=0))
        if (misses := gaps > _CALIBRATED * (np.abs(sample.weights) @ np.abs(x))).any():
            table.warn(
                "the weights do not reproduce the population's totals of "
                f"{listing(np.array(model.names)[misses])}. `sample.calibrated_on` says how they were made, and does "
                "not calibrate them."
            )
    is_explained = config.clusters or config.replicate_weights or config.calibrated_on
    if not is_explained and varies_within(sample.weights, selection.strata):
        table.warn(
            "the weights vary within strata, but design-based MSEs take the sample as stratified simple "
            "random. Say how it was made, with `strata`, `clusters`, `calibrated_on` or `replicate_weights` under "
            "`sample`."
        )
