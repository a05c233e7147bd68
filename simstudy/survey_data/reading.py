"""Reading a real sample from its file, and matching it to the population by id or by domain."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.config.loader import LoadedConfig
from simstudy.config.schema import SampleConfig
from simstudy.design.samplers.stratified import StratifiedSampler
from simstudy.errors import DataError, InputError, listing
from simstudy.expressions.expression import Expression
from simstudy.population import sample_only
from simstudy.population.register import (
    Population,
    build_frame,
    describe,
    sort_units,
    with_probabilities,
)
from simstudy.population.required_columns import INCLUSION_PROBABILITY, Needs
from simstudy.population.variables import variable_frames, variable_specific_names
from simstudy.readers.codes import near_duplicate_of
from simstudy.readers.table import Table
from simstudy.sample.sample import Sample
from simstudy.survey_data import breakdown_cells
from simstudy.survey_data.aggregated_auxiliaries import check_linear
from simstudy.survey_data.declared_design import note_weighting, read_selection, varies_within
from simstudy.survey_data.item_nonresponse import ItemNonResponse
from simstudy.survey_data.rows import design_columns, link, read_rows
from simstudy.survey_data.unlinked_samples import UnlinkedSample


class SurveyData(NamedTuple):
    """A real sample, as it was read and matched to the population."""

    items: ItemNonResponse
    """The sample of each variable. Under `sample.missing: each`, it still has the rows that lack the variable."""
    population: Population
    """The population, with any column that the design supplies, and any domain or cell that only the sample has."""
    summary: dict[str, Any]
    """A summary of what was read from the sample's file."""
    table: Table
    """The rows of the sample's file that are analysed, in the order of the samples."""
    has_lost_rows: bool
    """Whether rows were dropped for all variables because they lack a value."""


def read_survey(loaded: LoadedConfig, population: Population, needs: Needs) -> SurveyData:
    """Read the real sample that the config names, and match it to the population."""
    config, survey = loaded.config.population, loaded.config.sample
    assert survey
    sample_rows = read_rows(loaded, population, needs)
    table = sample_rows.table
    if config.id:
        rows = link(table, population, config.id, survey.missing != "error")
        for name in {
            *design_columns(survey),
            *breakdown_cells.register_columns_of_own_cells(loaded, needs),
        } - sample_rows.complete:
            table.set(name, population.table.column(name).take(rows))
        domains = population.frame.domains.take(rows)
    else:
        _warn_of_units_outside_keep(loaded, table)
        population = _with_other_domains(loaded, table, population)
        population = breakdown_cells.with_cells_for_missing(loaded, table, population)
        labels = population.frame.domains.labels
        sort_units(table, table.codes_among(config.domain, labels), sorted(sample_rows.complete))
        rows = np.arange(len(table))
        domains = table.codes_among(config.domain, labels)
        _check_domain_sizes(table, domains, population)
        if config.counts:
            check_linear(loaded, population.table, table, needs)
    sampler, design_cells = _equivalent_design(
        table, population, survey.strata, config.domain, rows if config.id else None
    )
    if needs.from_design:
        table.set(INCLUSION_PROBABILITY, _sample_probabilities(table, population, survey, sampler))
        population = with_probabilities(population, needs, config.domain, sampler.inclusion_probabilities())
    sample_frame = None
    if not config.id:
        areas = _sample_areas(table, config.aggregate_to, domains, population) if config.aggregate_to else domains
        unit_models = {name: formula for name, formula in needs.models.items() if formula.text in needs.unit_models}
        sample_frame = build_frame(table, loaded, replace(needs, models=unit_models), domains, areas, population.hidden)
        sample_frame = replace(
            sample_frame, breakdowns=breakdown_cells.sample_breakdowns(loaded, table, domains, population)
        )
    measured = sample_only.read_columns(table, needs, needs.measured)
    if measured:
        population = replace(population, frame=sample_only.announce(population.frame, table, needs, measured))
        sample_frame = sample_frame and sample_only.withhold(sample_frame, measured)
    labelled, own_cells = breakdown_cells.cells_of_sample(loaded, table, needs)
    if own_cells:
        labels_only = {name: Groups(np.zeros(0, dtype=np.intp), cells.labels) for name, cells in own_cells.items()}
        breakdowns = population.frame.breakdowns | labels_only
        in_order = {name: breakdowns[name] for name in loaded.config.breakdowns or {}}
        population = replace(population, frame=replace(population.frame, breakdowns=in_order))
    selection = read_selection(loaded, sample_rows, population, needs, rows, domains)
    summary = describe(table, loaded, needs, sample_rows.relevant)
    frames = variable_frames(population.frame, population.table, loaded, needs, is_register=True)
    sample_frames = variable_frames(sample_frame, table, loaded, needs, is_register=False) if sample_frame else {}
    samples: dict[str, Sample] = {}
    for name, response in loaded.config.responses.items():
        y = table.numbers(response)
        extra_fields: dict[str, Any] = {"columns": sample_frames[name]} if sample_frame else {}
        if first := next(iter(samples.values()), None):
            samples[name] = first.of_variable(
                frames[name], y, first.targets, variable_specific_names(needs), **extra_fields
            )
        else:
            sample_class = UnlinkedSample if sample_frame else Sample
            samples[name] = sample_class(
                frames[name], selection, y, sampler=sampler, measured=measured, own_cells=own_cells, **extra_fields
            )
    if survey.weights:
        note_weighting(table, next(iter(samples.values())), survey)
    population.table.notes += table.notes
    return SurveyData(
        ItemNonResponse(samples, design_cells), population, summary, labelled, bool(len(sample_rows.incomplete))
    )


def _with_other_domains(loaded: LoadedConfig, table: Table, population: Population) -> Population:
    """Add the domains that occur only in the sample to the population as empty domains, if `other_domains` allows it.

    Nothing is added if one of the codes looks like a misspelling of a code in the register, so that a later check
    refuses it.
    """
    config, survey = loaded.config.population, loaded.config.sample
    known = population.frame.domains.labels
    assert survey
    sampled = table.codes(config.domain).labels
    lacking = set(sampled) - set(known)
    others = tuple(label for label in sampled if label in lacking)
    is_wanted = (survey.other_domains or ("fit" if config.counts else "refuse")) == "fit" and not config.aggregate_to
    if not (is_wanted and 0 < len(others) < len(sampled)) or any(near_duplicate_of(label, known) for label in others):
        return population
    table.warn(
        f"{table.source}: the population lacks the domains {listing(others)}. They inform the fit, and are "
        "not published."
    )
    return replace(population, frame=population.frame.with_empty_domains(others))


def _warn_of_units_outside_keep(loaded: LoadedConfig, table: Table) -> None:
    """Warn of sampled units that do not meet `population.keep`, in a sample that is not linked by an id.

    Without an id, nothing else would show that a sampled unit is not in the population.
    """
    if not (text := loaded.config.population.keep):
        return
    try:
        outside = Expression(text, "").condition(table.copy()) == 0
    except InputError:  # the sample need not have the condition's columns
        return
    if outside.any():
        table.warn(
            f"{table.source}: `population.keep` does not hold in {table.where(outside)}, and does not apply "
            "to the sample. To leave them out, set the same under `sample.keep`."
        )


def _check_domain_sizes(table: Table, domains: Groups, population: Population) -> None:
    """Raise a DataError if a domain has more units in the sample than in the population."""
    sizes = population.frame.domain_sizes
    if len(oversampled := np.flatnonzero((domains.sizes > sizes) & (sizes > 0))):
        shown = listing(f"{domains.labels[d]} ({domains.sizes[d]:,} sampled of {sizes[d]:,})" for d in oversampled)
        raise DataError(
            f"{table.source}: the sample has more units than the population in the domains {shown}. The population "
            "must hold every unit, the sampled ones too. Check `population.file` and its `keep`, or set `sample.keep`. "
            "If its rows are means of several units, name their number in `population.counts`."
        )


def _equivalent_design(
    table: Table, population: Population, strata: tuple[str, ...], domain: str, rows: Array | None
) -> tuple[StratifiedSampler, Array]:
    """Return a stratified simple random design that draws as many units from each stratum as the real sample has.

    Each sampled unit's stratum in that design is returned too, or -1 if the population has no such stratum.

    If the population lacks the columns of the strata, the domains serve as strata. `rows` holds the sampled units'
    positions in the population, or is None if no id links them.
    """
    withheld = population.hidden - {*population.frame.numbers, *population.frame.codes}
    columns = (
        strata
        if strata and all(name in population.table for name in strata) and withheld.isdisjoint(strata)
        else (domain,)
    )
    cells = population.frame.groups(columns)
    if rows is None:
        sample_cells = table.cells(columns)
        code_of_label = {label: code for code, label in enumerate(cells.labels)}
        codes = sample_cells.spread(np.array([code_of_label.get(label, -1) for label in sample_cells.labels]))
    else:
        codes = cells.codes[rows]
    sizes = np.minimum(np.bincount(codes[codes >= 0], minlength=len(cells)), cells.sizes)
    return StratifiedSampler(cells, sizes), codes


def _sample_probabilities(
    table: Table, population: Population, config: SampleConfig, sampler: StratifiedSampler
) -> Array:
    """Return the inclusion probability n/N of each sampled unit, from its stratum.

    Raises a DataError unless the design is stratified simple random and the population has the columns of the strata,
    because only then are the probabilities of the unsampled units known as well.
    """
    strata = table.cells(config.strata)
    has_known_strata = bool(config.strata) and set(strata.labels) <= set(sampler.strata.labels)
    if (
        not has_known_strata
        or config.clusters
        or not population.frame.has_units
        or (config.weights and varies_within(table.numbers(config.weights), strata) and not config.calibrated_on)
    ):
        raise DataError(
            f"{population.table.source} has no column '{INCLUSION_PROBABILITY}'. Add one, since `sample.strata` do not "
            "determine the inclusion probability of every unit."
        )
    return strata.renumbered(sampler.strata.labels).spread(sampler.sample_sizes / sampler.strata.sizes)


def _sample_areas(table: Table, name: str, domains: Groups, population: Population) -> Groups:
    """Return each sampled unit's area: from its domain if the domains lie within areas, else from column `name`."""
    frame = population.frame
    if frame.area_of_domain is not None:
        return Groups(frame.area_of_domain[domains.codes], frame.areas.labels)
    return table.codes_among(name, frame.areas.labels)
