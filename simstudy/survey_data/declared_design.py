"""The design of a real survey as the config declares it: strata, clusters, calibration, and the rows left out."""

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
from simstudy.survey_data.rows import SampleRows, design_columns, positions_in

_ROUNDING_TOLERANCE = 0.01
"""Weights that differ by less than this share are taken to be equal but for rounding in the file."""
_CALIBRATION_TOLERANCE = 1e-3
"""Calibrated weights must reproduce each population total to within this relative tolerance."""


def read_selection(
    loaded: LoadedConfig, sample_rows: SampleRows, population: Population, needs: Needs, rows: Array, domains: Groups
) -> Selection:
    """Build the `Selection` of a real sample: its weights, strata, clusters, calibration and replicate weights.

    `rows` and `domains` give the position in the frame and the domain of each sampled unit that is analysed. Units that
    were left out still count in the design, as with `subset` in R's survey package.
    """
    config = loaded.config.sample
    assert config
    table = sample_rows.table
    sizes = population.frame.domain_sizes
    calibration = config.calibrated_on and loaded.config.models.get(config.calibrated_on, config.calibrated_on)
    if config.weights is None:  # with weights N/n by domain, the report's direct estimates are the sample means
        weights = domains.spread(np.maximum(ratio(sizes, domains.sizes), 1))
        stages = _cluster_stages(table, population.table, population, config)
        has_fpc = config.fpc is not False
        return Selection(rows, weights, domains, domains.sum(weights), stages, has_given_weights=False, has_fpc=has_fpc)

    drawn = _units_in_design(
        loaded, sample_rows, population, needs.models[calibration].columns if calibration else set()
    )
    excluded_count = len(drawn) - len(table)
    if excluded_count:
        table.note(
            f"The {excluded_count:,} sampled rows that are left out still count in the design, as a subpopulation's do."
        )
    factor = _rescaling_factor(table, config, sizes, domains)
    strata = drawn.cells(config.strata)
    is_counted = np.append(domains.spread(sizes) > 0, np.zeros(excluded_count, dtype=bool))
    weights = drawn.numbers(config.weights)
    is_incomplete = np.isin(drawn.rows, sample_rows.incomplete)
    stratum_sizes, lost_weight = strata.sum(weights), weights[is_incomplete].sum()
    if config.rescale_weights:  # the strata's sizes also count the rows that only lack a value
        stratum_sizes = _rescaled_sizes(strata, stratum_sizes, sizes.sum() / weights[is_counted | is_incomplete].sum())
    register = (
        population.unfiltered
        if _is_drawn_from_unfiltered(loaded, drawn, population, excluded_count)
        else population.table
    )
    selection = Selection(
        np.append(rows, np.full(excluded_count, -1)),
        weights,
        strata,
        stratum_sizes,
        _cluster_stages(drawn, register, population, config),
        calibration,
        read_replicates(drawn, config),
        has_fpc=config.fpc is not False,
    )
    if config.rescale_weights:
        selection = selection.rescaled(is_counted, sizes.sum())
    x = None
    if excluded_count and calibration and not selection.replicates:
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
    return replace(selection, uncovered=_uncovered_domains(selection, domains, sizes, factor, lost_weight))


def _units_in_design(
    loaded: LoadedConfig, sample_rows: SampleRows, population: Population, calibrated_on: set[str]
) -> Table:
    """Return a table of all the units in the design: first the analysed rows in their order, then the rows left out.

    A row that was left out is included only if its weight, stratum and cluster are known. `calibrated_on` names the
    columns of the calibration model. If an id links the files, these and the design's columns may be filled in from the
    register.
    """
    config, id_column = loaded.config.sample, loaded.config.population.id
    assert config and config.weights
    table, drawn = sample_rows.table, sample_rows.drawn
    if len(drawn) == len(table):
        return table
    if id_column:
        register = population.unfiltered
        positions = positions_in(register, drawn, id_column)
        for name in {*design_columns(config), *calibrated_on}.intersection(register.columns):
            if name not in drawn or (positions >= 0).all():
                drawn.set(name, column_at(register, register.column(name), name, positions))
    weights = drawn.numbers_if_clean(config.weights)
    if weights is None:
        weights = drawn.column(config.weights).read(table.decimal or ".")[0]
        drawn.set(config.weights, weights)
    # Without clusters, a unit with weight 0 is one that was never in the sample.
    is_in_design = np.isfinite(weights) & ((weights != 0) | bool(config.clusters))
    for name in design_columns(config):
        is_in_design &= drawn.codes(name).codes >= 0
    analysed = pd.Index(drawn.rows).get_indexer(pd.Index(table.rows))
    is_in_design[analysed] = False
    excluded = np.flatnonzero(is_in_design)
    keys = [weights[excluded], *(drawn.codes(name).codes[excluded] for name in design_columns(config))]
    drawn.keep(np.concatenate([analysed, excluded[np.lexsort(keys)]]))
    return drawn


def _is_drawn_from_unfiltered(loaded: LoadedConfig, drawn: Table, population: Population, excluded_count: int) -> bool:
    """Whether the sample was drawn from more units than remain after the population's `keep` and `missing`.

    `drawn` holds all the sampled units, of which `excluded_count` are left out of the analysis.
    """
    if not excluded_count or len(population.unfiltered) == len(population.table):
        return False
    if id_column := loaded.config.population.id:
        return bool((positions_in(population.table, drawn, id_column) < 0).any())
    return bool(loaded.config.sample and loaded.config.sample.keep)


def _rescaling_factor(table: Table, config: SampleConfig, sizes: Array, domains: Groups) -> float:
    """Return the factor that makes the weights sum to the population size, or 1 unless `rescale_weights` is set.

    A note reports any difference between the two. `sizes` holds each domain's population size.
    """
    assert config.weights
    units = sizes.sum()
    total = table.numbers(config.weights)[domains.spread(sizes) > 0].sum()
    factor = float(units / total) if config.rescale_weights else 1.0
    if f"{total:.6g}" != f"{units:.6g}":
        table.note(f"The sample's weights sum to {total:,.6g}, and the population has {units:,.0f} units.")
        if config.rescale_weights:
            table.note(f"The weights are multiplied by {factor:.6g}, so that they sum to {units:,.0f}.")
    return factor


def _rescaled_sizes(strata: Groups, sizes: Array, factor: float) -> Array:
    """Multiply the strata's sizes by `factor`. A stratum that is taken in full must not gain units from rounding."""
    is_take_all = np.isclose(factor * sizes, strata.sizes, rtol=_ROUNDING_TOLERANCE)
    return np.where(is_take_all, strata.sizes, factor * sizes)


def _uncovered_domains(
    selection: Selection, domains: Groups, sizes: Array, factor: float, lost_weight: float
) -> Array | None:
    """Return a mask of the unsampled domains if the weights represent only the sampled domains, and otherwise None.

    The weights do so if their sum is nearer to the size of the sampled domains than to that of the whole population,
    and this is no accident: either the sum matches up to rounding, or the strata lie within domains, which shows that
    the other domains were never to be sampled. Weights that were rescaled by a `factor` other than 1 represent the
    whole population. `lost_weight` is that of the rows that lack a value, which the design did not leave out.
    """
    is_unsampled = (domains.sizes == 0) & (sizes > 0)
    total = selection.weights[domains.spread(sizes) > 0].sum() + lost_weight
    covered = sizes[~is_unsampled].sum()
    if not is_unsampled.any() or factor != 1 or abs(total - covered) >= abs(total - sizes.sum()):
        return None
    is_planned = np.count_nonzero(selection.strata.sizes) > 1 and selection.strata.parents_in(domains) is not None
    return is_unsampled if is_planned or abs(total / covered - 1) < _ROUNDING_TOLERANCE else None


def _cluster_stages(table: Table, register: Table, population: Population, config: SampleConfig) -> Stages | None:
    """Describe the two stages of a cluster sample, or return None if the config names no clusters.

    If the register identifies the clusters, it gives the sampling fractions of both stages. Otherwise, or with `fpc:
    false`, the clusters are treated as drawn with replacement, and the second stage then does not affect the variance.
    """
    if not config.clusters:
        return None
    first, *second = config.cluster_columns
    columns = list(dict.fromkeys([*config.strata, first]))
    clusters = table.cells(columns)
    with_replacement = Stages(clusters, np.zeros(len(table)), np.ones(len(table)))
    if config.fpc is False:
        return with_replacement
    population_clusters = register.cells(columns) if population.frame.has_units and _shows(register, columns) else None
    code_of_label = (
        {label: code for code, label in enumerate(population_clusters.labels)} if population_clusters else {}
    )
    if population_clusters is None or not all(label in code_of_label for label in clusters.labels):
        table.note(
            f"The population does not show the {len(clusters):,} clusters, so they count as drawn with replacement."
        )
        return with_replacement
    population_codes = np.array([code_of_label[label] for label in clusters.labels])
    strata_of_sampled = table.cells(config.strata).take(clusters.firsts)
    strata_of_all = register.cells(config.strata).take(population_clusters.firsts)
    probabilities = (
        strata_of_sampled.spread(strata_of_sampled.sizes) / strata_of_all.spread(strata_of_all.sizes)[population_codes]
    )
    table.note(f"The sample has {len(clusters):,} of the population's {len(population_clusters):,} clusters.")
    drawn, available = clusters.sizes, population_clusters.sizes
    second_stage = clusters.cross(table.codes(second[0])) if second else None
    if second_stage and _shows(register, second):
        drawn = clusters.take(second_stage.firsts).sizes
        available = population_clusters.take(population_clusters.cross(register.codes(second[0])).firsts).sizes
    elif second_stage:
        table.note(f"The population does not show '{second[0]}', so its sampling fraction is taken to be the units'.")
    within = np.minimum(drawn / available[population_codes], 1)
    if not second and ((probabilities == 1) & (within < 1)).any():
        table.note(
            "Some clusters are selected with certainty, and their units count as drawn one by one. If whole groups "
            f"such as households were drawn there, write `clusters: [{first}, GROUP]`."
        )
    return Stages(clusters, clusters.spread(probabilities), clusters.spread(within), second_stage=second_stage)


def _shows(register: Table, columns: list[str]) -> bool:
    """Whether the register has these columns, with a value for every unit."""
    return all(name in register and register.codes(name).codes.min() >= 0 for name in columns)


def varies_within(weights: Array, strata: Groups) -> bool:
    """Whether the weights differ within a stratum by more than rounding in the file."""
    return not np.allclose(weights, strata.spread(weights[strata.firsts]), rtol=_ROUNDING_TOLERANCE)


def note_weighting(table: Table, sample: Sample, config: SampleConfig) -> None:
    """Warn if the weights contradict the declared design: they miss the calibration totals, or vary within strata."""
    selection = sample.selection
    if selection.calibration and selection.whole is None:  # a subpopulation need not meet its own totals
        model = sample.frame.model(selection.calibration)
        x = sample.matrix(selection.calibration)
        differences = np.abs(sample.weights @ x - model.domain_sums.sum(axis=0))
        if (is_missed := differences > _CALIBRATION_TOLERANCE * (np.abs(sample.weights) @ np.abs(x))).any():
            table.warn(
                "the weights do not reproduce the population's totals of "
                f"{listing(np.array(model.names)[is_missed])}. `sample.calibrated_on` says how they were made, and "
                "does not calibrate them."
            )
    is_explained = config.clusters or config.replicate_weights or config.calibrated_on
    if not is_explained and varies_within(sample.weights, selection.strata):
        table.warn(
            "the weights vary within strata, but design-based MSEs take the sample as stratified simple "
            "random. Say how it was made, with `strata`, `clusters`, `calibrated_on` or `replicate_weights` under "
            "`sample`."
        )
