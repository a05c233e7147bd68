"""From the `design` block and a population to a sampler and its allocation table."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.base.notes import Notes
from simstudy.base.randomness import random_stream
from simstudy.config.schema import DesignConfig, NonResponseConfig, UnsampledConfig
from simstudy.design.allocation import allocate
from simstudy.design.allocation_table import given_sizes
from simstudy.design.samplers import chosen_samplers, selection_method
from simstudy.design.samplers.base import Sampler
from simstudy.design.samplers.nonresponse import NonResponse
from simstudy.design.samplers.stored import StoredSamples
from simstudy.design.samplers.two_stage import TwoStageSampler
from simstudy.design.samplers.unsampled_domains import PartOfFrame, SomeDomains
from simstudy.errors import DataError, DesignError, listing, suggestion
from simstudy.expressions.expression import Expression
from simstudy.models.imputation import cell_variances, impute_variances
from simstudy.population.required_columns import Needs
from simstudy.population.side_tables import read_side_table
from simstudy.readers.table import Table

_NEAR_CENSUS = 0.9
"""The share of the units from which a sample for a precision gets a warning."""
_SIZE_DECIMALS = 6
"""An expected sample size is rounded to so many decimals, so that a whole one shows as whole."""


@dataclass(frozen=True)
class Design:
    sampler: Sampler
    allocation: pd.DataFrame
    """A row for each stratum, with the stratum columns, `population_size` and `sample_size`."""
    targets: pd.DataFrame | None = None
    """An allocation for a precision lists each `target`, its `cv`, the one `reached`, and `units_per_hundredth`."""
    stored: StoredSamples | None = None
    """The samples of `design.samples`, which the replicates take in turn."""


def add_needs(config: DesignConfig, needs: Needs, source: str, redrawn: Collection[str] = ()) -> None:
    """The `redrawn` columns are not the file's."""
    needs.codes |= dict.fromkeys(config.strata, f"{source}: design.strata")
    if config.variable and config.allocation in ("neyman", "power", "precision"):
        needs.numbers[config.variable] = f"{source}: design.variable"
    for sampler in chosen_samplers(config):
        for column in sampler.required_columns(config):
            if not (column.is_numeric and column.name in redrawn):
                (needs.numbers if column.is_numeric else needs.codes)[column.name] = f"{source}: design.{column.key}"
    for key, expression in _expressions(config, source).items():
        if key == "take_all" or expression.columns.isdisjoint(redrawn):
            needs.add_expression(expression, f"{source}: design.{key}")


def _expressions(config: DesignConfig, source: str) -> dict[str, Expression]:
    texts = {"take_all": config.take_all, "nonresponse": config.nonresponse.probability if config.nonresponse else None}
    return {key: Expression(text, f"{source}: design.{key}") for key, text in texts.items() if text}


def plan_design(config: DesignConfig, table: Table, source: str, domains: Groups, areas: Groups, seed: int) -> Design:
    unsampled = config.unsampled
    if unsampled and config.take_all:
        table.note(
            "`design.unsampled` comes before `take_all`, so a domain that is left out has no sampled unit at all."
        )
    if isinstance(unsampled, UnsampledConfig) and unsampled.count >= len(domains):
        raise DesignError(f"`unsampled` leaves none of the {len(domains):,} domains.")
    if isinstance(unsampled, UnsampledConfig) and unsampled.anew:
        design = _plan_whole(config, table, source, areas)
        return replace(design, sampler=SomeDomains(design.sampler, domains, unsampled.count))
    rows = np.flatnonzero(~domains.spread(_left_out(unsampled, domains, seed)))
    part = table
    if len(rows) < len(table):
        part = table.copy()
        part.notes = table.notes
        part.keep(rows)
    design = _plan_whole(config, part, source, areas.take(rows))
    if part is table and design.allocation["sample_size"].all():
        return design
    probabilities = design.sampler.inclusion_probabilities()
    uncovered = domains.take(rows).sum(probabilities) == 0
    if cut_off := np.count_nonzero((probabilities == 0) & ~domains.take(rows).spread(uncovered)):
        table.warn(f"{cut_off:,} units of sampled domains can never be drawn, so the weights do not stand for them.")
    return replace(design, sampler=PartOfFrame(design.sampler, rows, len(table), uncovered))


def _left_out(unsampled: tuple[str, ...] | UnsampledConfig | None, domains: Groups, seed: int) -> Array:
    if isinstance(unsampled, UnsampledConfig):
        return random_stream(seed, "unsampled").permutation(len(domains)) < unsampled.count
    for label in unsampled or ():
        if label not in domains.labels:
            raise DesignError(f"`unsampled` names '{label}', which is no domain. {suggestion(label, domains.labels)}")
    if len(unsampled or ()) == len(domains):
        raise DesignError(f"`unsampled` leaves none of the {len(domains):,} domains.")
    return np.isin(domains.labels, unsampled or ())


def _plan_whole(config: DesignConfig, table: Table, source: str, areas: Groups) -> Design:
    expressions = _expressions(config, source)
    strata = table.cells(config.strata)
    is_certain = np.zeros(len(table), dtype=bool)
    if config.take_all:
        is_certain = expressions["take_all"].condition(table) == 1
        strata = strata.cross(Groups(is_certain.astype(np.intp), ("sampled", "take-all")))
    keys = {name: table.codes(name).take(strata.firsts) for name in config.strata}
    allocation = pd.DataFrame({name: np.array(key.labels)[key.codes] for name, key in keys.items()}, range(len(strata)))
    # What the first stage selects: units, or clusters of them.
    clusters = strata.cross(table.codes(config.clusters.column)) if config.clusters else None
    first_stage = strata.take(clusters.firsts) if clusters else strata

    def totals(column: str) -> Array:
        return clusters.sum(table.numbers(column)) if clusters else table.numbers(column)

    def sizes_in(column: str) -> Array:
        if (faulty := ~(table.numbers(column) > 0)).any():
            raise DataError(
                f"{table.source}: `design.pps` needs positive sizes, but column '{column}' is 0 or negative in "
                f"{table.where(faulty, column)}. Derive a positive column, such as {column} + 1."
            )
        return totals(column)

    taken = first_stage.sizes.copy()
    is_free = ~is_certain[strata.firsts]
    targets = None
    if config.allocation == "precision":
        taken, targets = _for_precision(config, table, strata, areas, is_free)
    elif config.allocation == "table":
        assert config.table
        given = read_side_table(config.table, table, config.strata, ["sample_size"], f"{source}: design.table")
        taken[is_free] = given_sizes(config, given, allocation[is_free], taken[is_free], int(is_certain.sum()))
    else:
        x = totals(config.variable) if config.variable and config.allocation in ("neyman", "power") else None
        measures = _measures(config, x, first_stage, keys, is_free, table.notes)
        taken[is_free] = _allocated(config, measures, taken, is_free)
    sampler: Sampler = selection_method(config).from_allocation(config, first_stage, taken, sizes_in)
    if config.take_all:
        allocation["take_all"] = ~is_free
    allocation = allocation.assign(population_size=strata.sizes, sample_size=taken)
    if clusters and config.clusters:
        sampler = TwoStageSampler(sampler, strata, clusters, np.minimum(clusters.sizes, config.clusters.units))
        expected = strata.sum(sampler.inclusion_probabilities()).round(_SIZE_DECIMALS)
        allocation = allocation.assign(sample_size=expected, clusters=first_stage.sizes, sampled_clusters=taken)
    if config.nonresponse:
        sampler = _with_nonresponse(sampler, config.nonresponse, expressions["nonresponse"], table, strata)
    return Design(sampler, allocation, targets)


def _for_precision(
    config: DesignConfig, table: Table, strata: Groups, areas: Groups, is_free: Array
) -> tuple[Array, pd.DataFrame]:
    from scipy import sparse  # slow to import, as the solver is

    from simstudy.design.precision_allocation import allocate_for_precision, spreads

    x = table.numbers(str(config.variable))
    whole = Groups(np.zeros(len(table), dtype=np.intp), ("overall",))
    levels = [(groups, cv) for groups, cv in ((areas, config.cv), (whole, config.overall_cv)) if cv]
    totals = np.abs(np.concatenate([groups.sum(x) for groups, _ in levels]))
    cvs = np.concatenate([np.full(len(groups), cv) for groups, cv in levels])
    terms = sparse.csr_array(sparse.hstack([spreads(x, strata, groups) for groups, _ in levels]))
    least = np.where(is_free, np.minimum(max(config.minimum, 1), strata.sizes), strata.sizes)
    allowed_variances = (cvs / 100 * totals) ** 2
    found = allocate_for_precision(terms, allowed_variances, least, strata.sizes)
    labels = [label for groups, _ in levels for label in groups.labels]
    if (totals == 0).any():
        table.warn(
            f"the total of {config.variable} is 0, so it has no CV, in {listing(np.array(labels)[totals == 0])}."
        )
    table.note(f"The smallest sample that meets the targets has {found.sizes.sum():,} units.")
    least_cv = min(cv for _, cv in levels)
    if found.sizes.sum() > _NEAR_CENSUS * len(table) or (least_cv < 1 and found.sizes.sum() > len(table) / 4):
        hint = f" `cv` is in per cent: for {least_cv:.0%}, write {100 * least_cv:g}." if least_cv < 1 else ""
        what = "a census" if found.sizes.sum() == len(table) else f"{found.sizes.sum() / len(table):.0%} of the units"
        table.warn(f"the design is {what}, since no smaller sample reaches a CV of {least_cv:g}%.{hint}")
    reached = ratio(100 * np.sqrt(found.variances), totals, np.nan)
    targets = pd.DataFrame({"target": labels, "cv": cvs, "reached": reached, "units_per_hundredth": found.prices})
    return found.sizes, targets


def _allocated(config: DesignConfig, measures: Array, sizes: Array, is_free: Array) -> Array:
    assert config.size is not None
    certain = int(sizes[~is_free].sum())
    if certain > config.size:
        raise DesignError(f"`take_all` holds for {certain:,} units, more than the sample of {config.size:,}.")
    try:
        return allocate(measures[is_free], sizes[is_free], config.size - certain, config.minimum)
    except DesignError as error:
        raise DesignError(f"after the {certain:,} take-all units, {error}" if certain else str(error)) from None


def _measures(
    config: DesignConfig, x: Array | None, strata: Groups, keys: Mapping[str, Groups], is_free: Array, notes: Notes
) -> Array:
    """What the sample sizes are proportional to."""
    sizes = strata.sizes.astype(float)
    if x is None:
        power = {"equal": 0.0, "proportional": 1.0}.get(config.allocation, config.power)
        return np.asarray(sizes**power)
    variances = np.where(is_free, cell_variances(x, strata), 0.0)
    for stratum in config.unreliable:
        variances[_matching(stratum, keys, len(strata)) & is_free] = np.nan
    imputed = int(np.isnan(variances).sum())
    if imputed:
        notes.tell(f"Imputed the variance of {config.variable} in {imputed} of {len(strata)} strata.")
    spreads = sizes * np.sqrt(impute_variances(variances, [key.codes for key in keys.values()]))
    if config.allocation == "neyman":
        return np.asarray(spreads)
    totals = np.abs(strata.sum(x))
    return ratio(spreads * totals**config.power, totals)  # Bankier (1988): X_h^power times the stratum's CV


def _matching(stratum: Mapping[str, str], keys: Mapping[str, Groups], count: int) -> Array:
    matches = np.ones(count, dtype=bool)
    for name, label in stratum.items():
        if name not in keys:
            raise DesignError(f"`unreliable` names '{name}', which is not among the strata. {suggestion(name, keys)}")
        matches &= np.array(keys[name].labels)[keys[name].codes] == label
    if not matches.any():
        raise DesignError(f"`unreliable` lists {stratum}, but the population has no such stratum.")
    return matches


def _with_nonresponse(
    sampler: Sampler, config: NonResponseConfig, chance: Expression, table: Table, strata: Groups
) -> Sampler:
    probabilities = chance.values(table)
    rule = f"the probability of responding, {chance.text}, must be above 0 and at most 1"
    if probabilities.dtype == object:
        raise DesignError(f"{rule}.")
    faulty = ~((probabilities > 0) & (probabilities <= 1))
    if faulty.any():
        raise DesignError(f"{rule}; it is not in {table.where(faulty)}.")
    classes = strata if config.classes is None else table.cells(config.classes)
    return NonResponse(sampler, probabilities, config.reweight, classes)
