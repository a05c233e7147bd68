"""A real sample, read from a file and matched to the population by label."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.config.loader import LoadedConfig
from simstudy.config.schema import SampleConfig
from simstudy.design.sample import Sample
from simstudy.design.samplers import Selection, StratifiedSampler
from simstudy.errors import DataError, InputError, listing
from simstudy.population import preparation
from simstudy.population.needs import INCLUSION_PROBABILITY, Needs
from simstudy.population.register import Population, build_frame, declare_uses, describe, sort_units, with_probabilities
from simstudy.surveys.aggregates import check_linear
from simstudy.surveys.derivation import lines_to_run
from simstudy.surveys.samples import UnlinkedSample
from simstudy.surveys.weighting import note_weighting, read_replicates, read_stages, replicate_columns, varies_within
from simstudy.tables.codes import twin_of
from simstudy.tables.expressions import Expression
from simstudy.tables.reading import read_table
from simstudy.tables.table import Table, spelling_hint


def read_survey(
    loaded: LoadedConfig, population: Population, needs: Needs
) -> tuple[Sample, Population, dict[str, Any]]:
    """The sample; the population, with any column that the design supplies; and what was read of the sample's file."""
    config, survey = loaded.config.population, loaded.config.sample
    assert survey
    table, used, relevant = _prepared(loaded, population, needs)
    if config.id:
        rows = _link(table, population, config.id, survey.missing == "drop")
        for name in set(design_columns(survey)) - used:
            table.set(name, population.table.column(name).take(rows))
    else:
        _note_outsiders(loaded, table)
        population = _with_other_domains(loaded, table, population)
        sort_units(table, table.codes_among(config.domain, population.frame.domains.labels), sorted(used))
        rows = np.arange(len(table))
        domains = table.codes_among(config.domain, population.frame.domains.labels)
        _check_domain_sizes(table, domains, population)
        if config.counts:
            check_linear(loaded, population.table, table, needs)
    sampler = _design_of(table, population, survey.strata, config.domain, rows if config.id else None)
    if needs.awaited:
        table.set(INCLUSION_PROBABILITY, _own_probabilities(table, population, survey, sampler))
        population = with_probabilities(population, needs, config.domain, sampler.inclusion_probabilities())
    own_frame = None
    if not config.id:
        areas = _areas(table, config.aggregate_to, domains, population) if config.aggregate_to else domains
        by_unit = {name: item for name, item in needs.models.items() if item.text in needs.unit_models}
        own_frame = build_frame(table, loaded, replace(needs, models=by_unit), domains, areas, population.hidden)
    weights, strata, factor = _weights(table, population, survey, (own_frame or population.frame).domains.take(rows))
    summary = describe(table, loaded, needs, relevant)
    calibration = survey.calibrated_on and loaded.config.models.get(survey.calibrated_on, survey.calibrated_on)
    stages = read_stages(table, population, survey)
    replicates = read_replicates(table, survey, factor)
    selection = Selection(
        rows, weights, strata, strata.sum(weights), stages, calibration, replicates, bool(survey.weights)
    )
    data = (population.frame, selection, table.numbers(config.response))
    sample = UnlinkedSample(*data, sampler=sampler, columns=own_frame) if own_frame else Sample(*data, sampler=sampler)
    if survey.weights:
        note_weighting(table, sample, survey)
    population.table.notes += table.notes
    return sample, population, summary


def _weights(
    table: Table, population: Population, config: SampleConfig, domains: Groups
) -> tuple[Array, Groups, float]:
    """The weights, the strata, and the factor that rescaled the former."""
    sizes = population.frame.domain_sizes
    if config.weights is None:  # no estimator gets these, which make the plain means the report's direct estimates
        return domains.spread(np.maximum(ratio(sizes, domains.sizes), 1)), domains, 1.0
    weights = table.numbers(config.weights)
    units = int(sizes.sum())
    total = weights[domains.spread(sizes) > 0].sum()
    table.note(f"The sample's weights sum to {total:,.6g}, and the population has {units:,} units.")
    if (factor := units / total if config.rescale_weights else 1.0) != 1:
        table.note(f"The weights are multiplied by {factor:.6g}, so that they sum to {units:,}.")
    return weights * factor, table.cells(config.strata), factor


def _with_other_domains(loaded: LoadedConfig, table: Table, population: Population) -> Population:
    """Those that only the sample has. A code that may be one of the register's, misspelt, is left to be refused."""
    config, survey = loaded.config.population, loaded.config.sample
    known = population.frame.domains.labels
    assert survey
    own = table.codes(config.domain).labels
    lacking = set(own) - set(known)
    others = tuple(label for label in own if label in lacking)
    is_wanted = (survey.other_domains or ("fit" if config.counts else "refuse")) == "fit" and not config.aggregate_to
    if not (is_wanted and 0 < len(others) < len(own)) or any(twin_of(label, known) for label in others):
        return population
    table.warn(
        f"{table.source}: the population lacks the domains {listing(others)}. They inform the fit, and are "
        "not published."
    )
    return replace(population, frame=population.frame.with_empty_domains(others))


def design_columns(config: SampleConfig) -> list[str]:
    """The population may or may not have them."""
    return [*config.strata, *([config.clusters] if config.clusters else [])]


def _prepared(loaded: LoadedConfig, population: Population, needs: Needs) -> tuple[Table, set[str], set[str]]:
    """The table after `derive`, `keep` and `missing`; its complete columns; and all that had a part in that."""
    config, survey = loaded.config.population, loaded.config.sample
    register = population.table
    assert survey
    numbers = {config.response: "population.response"} | ({survey.weights: "sample.weights"} if survey.weights else {})
    required = dict(numbers)
    if config.id:
        required[config.id] = "population.id"
    else:
        required |= dict.fromkeys(needs.for_sample, "estimators") | {config.domain: "population.domain"}
        required |= {name: "estimators" for name in needs.perhaps - needs.perhaps_codes if name in register}
    required |= {name: "sample.strata" for name in survey.strata if not (config.id and name in register)}
    if survey.clusters and not (config.id and survey.clusters in register):
        required[survey.clusters] = "sample.clusters"
    optional = {name for name in (config.aggregate_to, config.weights) if name and not config.id}
    keep = Expression(survey.keep, f"{loaded.source}: sample.keep") if survey.keep else None
    needed = {*required, *optional, *(keep.columns if keep else ())}
    derive = preparation.parse_derive(loaded)

    relevant = preparation.sources_of(needed, derive)
    table = read_table(survey, {*relevant, *filter(None, [survey.domain])}, "sample")
    if survey.domain:
        preparation.require(table, [survey.domain], f"{loaded.source}: sample.domain")
        table.columns[config.domain] = table.columns[survey.domain]
        derive = {name: line for name, line in derive.items() if name != config.domain}
    declare_uses(table, replace(needs, numbers=needs.numbers | numbers), derive, keep)
    table.quantities &= relevant
    required |= dict.fromkeys(replicates := replicate_columns(table, survey), "sample.replicate_weights")
    _match_labels(table, register, relevant)
    suspect = preparation.find_totals_row(table, survey, relevant)
    lines = lines_to_run(loaded, table, register, derive, needed)
    preparation.apply_derive(table, lines, loaded.source, is_population=False)
    table.number_columns = {*numbers, *needs.numbers, *replicates}
    for name, key in required.items():
        preparation.require(table, [name], f"{loaded.source}: {key}")
    if keep:
        preparation.apply_keep(table, keep, f"{loaded.source}: sample.keep", "sample")
    if survey.weights and (is_zero := table.numbers(survey.weights) == 0).any() and not is_zero.all():
        table.note(f"{table.source}: left out {table.where(is_zero)}, because '{survey.weights}' is 0.")
        table.drop(is_zero, "weight 0")
    used = {*required, *(name for name in optional if name in table)}
    if survey.missing != "drop":
        preparation.refuse_totals_row(table, suspect)
    preparation.apply_missing(table, used, survey.missing == "drop", "sample")
    preparation.refuse_totals_row(table, suspect)
    if survey.weights:
        preparation.check_positive(table, survey.weights)
    return table, used, needed.union(*(line.columns for line in lines.values()))


def _match_labels(table: Table, register: Table, names: set[str]) -> None:
    for name in sorted(names.intersection(table.readable(), register.readable())):
        own = table.columns[name]
        table.columns[name] = matched = own.spelled_like(register.replaced.get(name, register.columns[name]))
        if own.labels and not matched.labels and not matched.is_text:
            pairs = listing((f"{code} = {label}" for code, label in own.labels.items()), 3)
            table.note(f"{table.source}: '{name}' is matched by its codes ({pairs}), as the population has no labels.")


def _note_outsiders(loaded: LoadedConfig, table: Table) -> None:
    """Without an id, nothing else shows that a sampled unit is not in the population."""
    if not (text := loaded.config.population.keep):
        return
    try:
        outside = Expression(text, "").condition(table.copy()) == 0
    except InputError:  # the sample need not have its columns
        return
    if outside.any():
        table.warn(
            f"{table.source}: `population.keep` does not hold in {table.where(outside)}, and does not apply "
            "to the sample. To leave them out, set the same under `sample.keep`."
        )


def _check_domain_sizes(table: Table, domains: Groups, population: Population) -> None:
    sizes = population.frame.domain_sizes
    if len(crowded := np.flatnonzero((domains.sizes > sizes) & (sizes > 0))):
        shown = listing(f"{domains.labels[d]} ({domains.sizes[d]:,} sampled of {sizes[d]:,})" for d in crowded)
        raise DataError(
            f"{table.source}: the sample has more units than the population in the domains {shown}. The population "
            "must hold every unit, the sampled ones too. Check `population.file` and its `keep`, or set `sample.keep`. "
            "If its rows are means of several units, name their number in `population.counts`."
        )


def _design_of(
    table: Table, population: Population, strata: tuple[str, ...], domain: str, rows: Array | None
) -> StratifiedSampler:
    """As many units again from each stratum; from each domain, if the population does not show the strata."""
    columns = strata if strata and all(name in population.table for name in strata) else (domain,)
    cells = population.frame.groups(columns)
    if rows is not None:
        return StratifiedSampler(cells, cells.take(rows).sizes)
    own = table.cells(columns)
    counts = dict(zip(own.labels, own.sizes, strict=True))
    return StratifiedSampler(cells, np.minimum([counts.get(label, 0) for label in cells.labels], cells.sizes))


def _own_probabilities(table: Table, population: Population, config: SampleConfig, sampler: StratifiedSampler) -> Array:
    """Those of unsampled units follow only from a stratified simple random design whose strata the population shows."""
    strata = table.cells(config.strata)
    is_shown = bool(config.strata) and set(strata.labels) <= set(sampler.strata.labels)
    if (
        not is_shown
        or config.clusters
        or not population.frame.has_units
        or (config.weights and varies_within(table.numbers(config.weights), strata) and not config.calibrated_on)
    ):
        raise DataError(
            f"{population.table.source} has no column '{INCLUSION_PROBABILITY}'. Add one, since `sample.strata` do not "
            "tell every unit's probability."
        )
    return strata.renumbered(sampler.strata.labels).spread(sampler.sample_sizes / sampler.strata.sizes)


def _link(table: Table, population: Population, id_column: str, drop: bool) -> Array:
    """Put the sample in the register's order. Returns its units' rows in the register."""
    preparation.check_unique(table, id_column)
    ids = pd.Index(table.text(id_column))
    known = population.table.codes(id_column)
    rows = pd.Index(known.unit_labels()).get_indexer(ids)
    is_absent = rows < 0
    for step, before in reversed(population.removed_ids.items() if is_absent.any() else ()):
        if (is_removed := is_absent & ids.isin(before.groups.labels)).any():
            removed = f"the population's `{step}` removed the sampled units in {table.where(is_removed, id_column)}"
            if not drop:
                raise DataError(f"{table.source}: {removed}. To leave them out, set `missing: drop` under `sample`.")
            table.note(f"{table.source}: {removed}, so they are left out.")
            is_absent &= ~is_removed
    if is_absent.any() or (rows < 0).all():
        raise DataError(
            f"{table.source}: column '{id_column}' has ids that the population lacks, in "
            f"{table.where(rows < 0, id_column)}. {spelling_hint(list(map(str, ids[rows < 0][:2])), known.labels)}"
        )
    if (rows < 0).any():
        table.drop(rows < 0, "not in the population")
    order = np.argsort(rows := rows[rows >= 0])
    table.keep(order)
    return rows[order]


def _areas(table: Table, name: str, domains: Groups, population: Population) -> Groups:
    frame = population.frame
    if frame.area_of_domain is not None:
        return Groups(frame.area_of_domain[domains.codes], frame.areas.labels)
    return table.codes_among(name, frame.areas.labels)
