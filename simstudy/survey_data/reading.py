"""A real sample, read from a file and matched to the population by label."""

from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.config.loader import LoadedConfig
from simstudy.config.schema import SampleConfig
from simstudy.design.samplers.stratified import StratifiedSampler
from simstudy.errors import DataError, InputError, listing
from simstudy.expressions.expression import Expression
from simstudy.population.register import Population, build_frame, describe, sort_units, with_probabilities
from simstudy.population.required_columns import INCLUSION_PROBABILITY, Needs
from simstudy.population.variables import own_names, variable_frames
from simstudy.readers.codes import twin_of
from simstudy.readers.table import Table
from simstudy.sample.sample import Sample
from simstudy.survey_data.aggregated_auxiliaries import check_linear
from simstudy.survey_data.declared_design import note_weighting, read_selection, varies_within
from simstudy.survey_data.rows import design_columns, link, read_rows
from simstudy.survey_data.unlinked_samples import UnlinkedSample


def read_survey(
    loaded: LoadedConfig, population: Population, needs: Needs
) -> tuple[dict[str, Sample], Population, dict[str, Any]]:
    """Each variable's sample; the population, with any column that the design supplies; and what was read."""
    config, survey = loaded.config.population, loaded.config.sample
    assert survey
    read = read_rows(loaded, population, needs)
    table = read.table
    if config.id:
        rows = link(table, population, config.id, survey.missing == "drop")
        for name in set(design_columns(survey)) - read.complete:
            table.set(name, population.table.column(name).take(rows))
        domains = population.frame.domains.take(rows)
    else:
        _note_outsiders(loaded, table)
        population = _with_other_domains(loaded, table, population)
        labels = population.frame.domains.labels
        sort_units(table, table.codes_among(config.domain, labels), sorted(read.complete))
        rows = np.arange(len(table))
        domains = table.codes_among(config.domain, labels)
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
        own_frame = replace(own_frame, breakdowns=_breakdowns(loaded, table, domains, population))
    selection = read_selection(loaded, read, population, needs, rows, domains)
    summary = describe(table, loaded, needs, read.relevant)
    frames = variable_frames(population.frame, population.table, loaded, needs, is_register=True)
    own_frames = variable_frames(own_frame, table, loaded, needs, is_register=False) if own_frame else {}
    samples: dict[str, Sample] = {}
    for name, response in loaded.config.responses.items():
        y = table.numbers(response)
        more: dict[str, Any] = {"columns": own_frames[name]} if own_frame else {}
        if first := next(iter(samples.values()), None):
            samples[name] = first.of_variable(frames[name], y, first.targets, own_names(needs), **more)
        else:
            kind = UnlinkedSample if own_frame else Sample
            samples[name] = kind(frames[name], selection, y, sampler=sampler, **more)
    if survey.weights:
        note_weighting(table, next(iter(samples.values())), survey)
    population.table.notes += table.notes
    return samples, population, summary


def _breakdowns(loaded: LoadedConfig, table: Table, domains: Groups, population: Population) -> dict[str, Groups]:
    """The sampled units' cells, numbered as the population's."""
    found = {}
    for name, cells in population.frame.breakdowns.items():
        if (parents := population.frame.by(name).area_of_domain) is not None:
            found[name] = Groups(parents[domains.codes], cells.labels)
            continue
        own = table.cells((loaded.config.breakdowns or {})[name])
        if unknown := sorted(set(own.labels) - set(cells.labels)):
            raise DataError(
                f"{table.source}: the population lacks these cells of the breakdown '{name}': {listing(unknown)}."
            )
        found[name] = own.renumbered(cells.labels)
    if found and (domains.sizes * (population.frame.domains.sizes == 0)).any():
        raise loaded.error("breakdowns", "the sample has domains that the population lacks, and they lie in no cell.")
    return found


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


def _areas(table: Table, name: str, domains: Groups, population: Population) -> Groups:
    frame = population.frame
    if frame.area_of_domain is not None:
        return Groups(frame.area_of_domain[domains.codes], frame.areas.labels)
    return table.codes_among(name, frame.areas.labels)
