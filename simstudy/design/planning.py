"""Planning a sample design: building the sampler and the allocation from the `design` block and a population."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.base.notes import Notes
from simstudy.base.randomness import random_stream
from simstudy.config.schema import DesignConfig, UnsampledConfig
from simstudy.design.allocation import allocate
from simstudy.design.allocation_table import sample_sizes_from_table
from simstudy.design.samplers import chosen_samplers, selection_method
from simstudy.design.samplers.base import Sampler
from simstudy.design.samplers.nonresponse import NonResponse
from simstudy.design.samplers.stored import StoredSamples
from simstudy.design.samplers.two_stage import TwoStageSampler
from simstudy.design.samplers.unsampled_domains import PartOfFrame, SomeDomains
from simstudy.design.selection import Selection
from simstudy.errors import DataError, DesignError, listing, suggestion
from simstudy.expressions.expression import Expression
from simstudy.models.imputation import cell_variances, impute_variances
from simstudy.population.required_columns import Needs
from simstudy.population.side_tables import read_side_table
from simstudy.readers.table import Table

_NEAR_CENSUS_FRACTION = 0.9
"""`allocation: precision` gives a warning if its sampling fraction is above this."""
SAMPLE_SIZE_DECIMALS = 6
"""Expected sample sizes are rounded to this number of decimals, so that whole numbers are shown as whole."""


@dataclass(frozen=True)
class Design:
    """A planned sample design: the sampler that draws the samples, and the allocation of the sample to strata."""

    sampler: Sampler
    allocation: pd.DataFrame
    """A table with one row for each stratum: the stratum columns, `population_size` and `sample_size`."""
    targets: pd.DataFrame | None = None
    """The precision targets of `allocation: precision`, one in each row; None for other allocations.

    The columns are `target` (an area, or "overall"), the required `cv`, the CV that is `reached`, and
    `units_per_hundredth`, the number of further units that a 1% smaller standard error would cost.
    """
    stored: StoredSamples | None = None
    """The samples that were read from `design.samples`, which the replicates use in turn."""
    first_sample: Selection | None = None
    """The first replicate's sample, if only that shows the design's clusters, as for a function of the user's own."""


def add_design_needs(config: DesignConfig, needs: Needs, source: str, redrawn: Collection[str] = ()) -> None:
    """Add the population columns that the design uses to `needs`.

    The `redrawn` columns are drawn in each replicate, so the file need not supply them as measures of size or for
    response probabilities. `source` is the config's name, for error messages.
    """
    needs.codes |= dict.fromkeys(config.strata, f"{source}: design.strata")
    needs.as_given |= {name: f"{source}: design.columns" for name in config.columns or () if name not in redrawn}
    if config.variable and config.allocation in ("neyman", "power", "precision"):
        needs.numbers[config.variable] = f"{source}: design.variable"
    for sampler in chosen_samplers(config):
        for column in sampler.required_columns(config):
            if not (column.is_numeric and column.name in redrawn):
                (needs.numbers if column.is_numeric else needs.codes)[column.name] = f"{source}: design.{column.key}"
    for key, expression in _parse_expressions(config, source).items():
        if key == "take_all" or expression.columns.isdisjoint(redrawn):
            needs.add_expression(expression, f"{source}: design.{key}")


def _parse_expressions(config: DesignConfig, source: str) -> dict[str, Expression]:
    """Parse the design's `take_all` condition and response probability, if it has them, and return them by key."""
    texts = {"take_all": config.take_all, "nonresponse": config.nonresponse.probability if config.nonresponse else None}
    return {key: Expression(text, f"{source}: design.{key}") for key, text in texts.items() if text}


def plan_design(config: DesignConfig, table: Table, source: str, domains: Groups, areas: Groups, seed: int) -> Design:
    """Allocate the sample and build the sampler that `config` describes, for the population in `table`.

    `domains` and `areas` group the table's rows. A precision target applies to each of the `areas`. `seed` picks the
    unsampled domains if the config gives only their number, and `source` is the config's name, for error messages.
    """
    unsampled = config.unsampled
    if unsampled and config.take_all:
        table.note("`design.unsampled` overrides `take_all`, so a domain that is left out has no sampled unit at all.")
    if isinstance(unsampled, UnsampledConfig) and unsampled.count >= len(domains):
        raise _no_domain_left_error(domains)
    if isinstance(unsampled, UnsampledConfig) and unsampled.anew:
        design = _plan_for_all_rows(config, table, source, areas)
        return replace(design, sampler=SomeDomains(design.sampler, domains, unsampled.count))
    rows = np.flatnonzero(~domains.spread(_unsampled_domains(unsampled, domains, seed)))
    sampling_frame = table
    if len(rows) < len(table):
        sampling_frame = table.copy()
        sampling_frame.notes = table.notes
        sampling_frame.keep(rows)
    design = _plan_for_all_rows(config, sampling_frame, source, areas.take(rows))
    if sampling_frame is table and design.allocation["sample_size"].all():
        return design
    probabilities = design.sampler.inclusion_probabilities()
    domains_of_rows = domains.take(rows)
    uncovered = domains_of_rows.sum(probabilities) == 0
    if cut_off := np.count_nonzero((probabilities == 0) & ~domains_of_rows.spread(uncovered)):
        table.warn(f"{cut_off:,} units of sampled domains can never be drawn, so the weights do not represent them.")
    return replace(design, sampler=PartOfFrame(design.sampler, rows, len(table), uncovered))


def _unsampled_domains(unsampled: tuple[str, ...] | UnsampledConfig | None, domains: Groups, seed: int) -> Array:
    """Return a mask of the domains that `design.unsampled` leaves out of every sample."""
    if isinstance(unsampled, UnsampledConfig):
        return random_stream(seed, "unsampled").permutation(len(domains)) < unsampled.count
    for label in unsampled or ():
        if label not in domains.labels:
            hint = suggestion(label, domains.labels)
            raise DesignError(f"`unsampled` names '{label}', which is not a domain. {hint}")
    if len(unsampled or ()) == len(domains):
        raise _no_domain_left_error(domains)
    return np.isin(domains.labels, unsampled or ())


def _no_domain_left_error(domains: Groups) -> DesignError:
    return DesignError(f"`unsampled` leaves none of the {len(domains):,} domains in the sample. Leave out fewer.")


def _plan_for_all_rows(config: DesignConfig, table: Table, source: str, areas: Groups) -> Design:
    """Plan the design with every row of `table` in the sampling frame, ignoring `design.unsampled`."""
    expressions = _parse_expressions(config, source)
    strata = table.cells(config.strata)
    is_take_all = np.zeros(len(table), dtype=bool)
    if config.take_all:
        is_take_all = expressions["take_all"].condition(table) == 1
        strata = strata.cross(Groups(is_take_all.astype(np.intp), ("sampled", "take-all")))
    stratum_columns = {name: table.codes(name).take(strata.firsts) for name in config.strata}
    labels = {name: np.array(groups.labels)[groups.codes] for name, groups in stratum_columns.items()}
    allocation = pd.DataFrame(labels, index=range(len(strata)))
    # The first stage selects clusters if there are any, and otherwise units. `first_stage` groups those by stratum.
    clusters = strata.cross(table.codes(config.clusters.column)) if config.clusters else None
    first_stage = strata.take(clusters.firsts) if clusters else strata

    def first_stage_values(column: str) -> Array:
        """Return a column's value for each first-stage unit. A cluster's value is the total of its units."""
        return clusters.sum(table.numbers(column)) if clusters else table.numbers(column)

    def pps_sizes(column: str) -> Array:
        """Return each first-stage unit's measure of size, after checking that the column is positive."""
        if (faulty := ~(table.numbers(column) > 0)).any():
            raise DataError(
                f"{table.source}: `design.pps` needs positive sizes, but column '{column}' is 0 or negative in "
                f"{table.where(faulty, column)}. Derive a positive column, such as {column} + 1."
            )
        return first_stage_values(column)

    sample_sizes = first_stage.sizes.copy()
    is_allocated = ~is_take_all[strata.firsts]  # the other strata are taken in full
    take_all_count = int(is_take_all.sum())
    if config.clusters:  # `size` counts clusters, and take-all units use up none unless they fill a whole cluster
        whole_clusters = table.cells([*config.strata, config.clusters.column]) if take_all_count else None
        take_all_count = int((whole_clusters.sum(~is_take_all) == 0).sum()) if whole_clusters else 0
    targets = None
    if config.allocation == "precision":
        sample_sizes, targets = _precision_allocation(config, table, strata, areas, is_allocated)
    elif config.allocation == "table":
        assert config.table
        size_table = read_side_table(config.table, table, config.strata, ["sample_size"], f"{source}: design.table")
        sample_sizes[is_allocated] = sample_sizes_from_table(
            config, size_table, allocation[is_allocated], sample_sizes[is_allocated], take_all_count
        )
    else:
        x = None
        if config.variable and config.allocation in ("neyman", "power"):
            x = first_stage_values(config.variable)
        measures = _allocation_measures(config, x, first_stage, stratum_columns, is_allocated, table.notes)
        sample_sizes[is_allocated] = _allocate_after_take_all(
            config, measures[is_allocated], sample_sizes[is_allocated], take_all_count
        )
    sampler: Sampler = selection_method(config).from_allocation(config, first_stage, sample_sizes, pps_sizes)
    if config.take_all:
        allocation["take_all"] = ~is_allocated
    allocation = allocation.assign(population_size=strata.sizes, sample_size=sample_sizes)
    if clusters and config.clusters:
        within = np.where(
            is_take_all[clusters.firsts], clusters.sizes, np.minimum(clusters.sizes, config.clusters.units)
        )
        sampler = TwoStageSampler(sampler, strata, clusters, within)
        expected = strata.sum(sampler.inclusion_probabilities()).round(SAMPLE_SIZE_DECIMALS)
        allocation = allocation.assign(sample_size=expected, clusters=first_stage.sizes, sampled_clusters=sample_sizes)
    if config.nonresponse:
        sampler = with_nonresponse(sampler, config, table, strata, source)
    return Design(sampler, allocation, targets)


def _precision_allocation(
    config: DesignConfig, table: Table, strata: Groups, areas: Groups, is_allocated: Array
) -> tuple[Array, pd.DataFrame]:
    """Find the smallest sample that meets `cv` in every area and `overall_cv` for the whole population.

    Returns each stratum's sample size, and the table for `Design.targets`. `is_allocated` is false for the take-all
    strata.
    """
    from scipy import sparse  # imported here, like the solver, because the import is slow

    from simstudy.design.precision_allocation import allocate_for_precision, variance_terms

    x = table.numbers(str(config.variable))
    population = Groups(np.zeros(len(table), dtype=np.intp), ("overall",))
    levels = [(groups, cv) for groups, cv in ((areas, config.cv), (population, config.overall_cv)) if cv]
    totals = np.abs(np.concatenate([groups.sum(x) for groups, _ in levels]))
    cvs = np.concatenate([np.full(len(groups), cv) for groups, cv in levels])
    terms = sparse.csr_array(sparse.hstack([variance_terms(x, strata, groups) for groups, _ in levels]))
    min_sizes = np.where(is_allocated, np.minimum(max(config.minimum, 1), strata.sizes), strata.sizes)
    allowed_variances = (cvs / 100 * totals) ** 2
    solution = allocate_for_precision(terms, allowed_variances, min_sizes, strata.sizes)
    labels = [label for groups, _ in levels for label in groups.labels]
    if (totals == 0).any():
        table.warn(
            f"the total of {config.variable} is 0, so it has no CV, in {listing(np.array(labels)[totals == 0])}."
        )
    sample_size = solution.sizes.sum()
    table.note(f"The smallest sample that meets the targets has {sample_size:,} units.")
    min_cv = min(cv for _, cv in levels)
    if sample_size > _NEAR_CENSUS_FRACTION * len(table) or (min_cv < 1 and sample_size > len(table) / 4):
        hint = f" `cv` is in per cent: for {min_cv:.0%}, write {100 * min_cv:g}." if min_cv < 1 else ""
        extent = "is a census" if sample_size == len(table) else f"samples {sample_size / len(table):.0%} of the units"
        table.warn(f"the design {extent}, since no smaller sample reaches a CV of {min_cv:g}%.{hint}")
    reached = ratio(100 * np.sqrt(solution.variances), totals, np.nan)
    targets = pd.DataFrame(
        {"target": labels, "cv": cvs, "reached": reached, "units_per_hundredth": solution.marginal_units}
    )
    return solution.sizes, targets


def _allocate_after_take_all(config: DesignConfig, measures: Array, stratum_sizes: Array, take_all_count: int) -> Array:
    """Allocate what is left of `design.size` after the take-all strata, and return the other strata's sample sizes.

    `measures` and `stratum_sizes` have one value for each of those other strata.
    """
    assert config.size is not None
    noun = "clusters" if config.clusters else "units"
    if take_all_count > config.size:
        raise DesignError(
            f"`take_all` holds for {take_all_count:,} {noun}, more than the sample of {config.size:,}. "
            "Raise `size`, or narrow the condition."
        )
    try:
        return allocate(measures, stratum_sizes, config.size - take_all_count, config.minimum)
    except DesignError as error:
        prefix = f"after the {take_all_count:,} take-all {noun}, " if take_all_count else ""
        raise DesignError(f"{prefix}{error}") from None


def _allocation_measures(
    config: DesignConfig,
    x: Array | None,
    strata: Groups,
    stratum_columns: Mapping[str, Groups],
    is_allocated: Array,
    notes: Notes,
) -> Array:
    """Return, for each stratum, the measure to which its sample size should be proportional.

    `x` holds the allocation variable for each first-stage unit. Without it, the measure is a power of the stratum's
    size N_h. With it, the measure is N_h S_h for Neyman allocation, or Bankier's for power allocation. The variance
    S_h^2 is imputed where it cannot be computed, and in the strata of `design.unreliable`.
    """
    sizes = strata.sizes.astype(float)
    if x is None:
        power = {"equal": 0.0, "proportional": 1.0}.get(config.allocation, config.power)
        return np.asarray(sizes**power)
    variances = np.where(is_allocated, cell_variances(x, strata), 0.0)
    for stratum in config.unreliable:
        variances[_matching_strata(stratum, stratum_columns, len(strata)) & is_allocated] = np.nan
    imputed_count = int(np.isnan(variances).sum())
    if imputed_count:
        notes.tell(f"Imputed the variance of {config.variable} in {imputed_count} of {len(strata)} strata.")
    neyman_measures = sizes * np.sqrt(
        impute_variances(variances, [groups.codes for groups in stratum_columns.values()])
    )
    if config.allocation == "neyman":
        return np.asarray(neyman_measures)
    totals = np.abs(strata.sum(x))
    # Bankier (1988): the stratum's total X_h to the given power, times the stratum's CV.
    return ratio(neyman_measures * totals**config.power, totals)


def _matching_strata(entry: Mapping[str, str], stratum_columns: Mapping[str, Groups], stratum_count: int) -> Array:
    """Return a mask of the strata that match one entry of `design.unreliable`, which maps columns to labels."""
    matches = np.ones(stratum_count, dtype=bool)
    for name, label in entry.items():
        if name not in stratum_columns:
            hint = suggestion(name, stratum_columns)
            raise DesignError(f"`unreliable` names '{name}', which is not among the columns of `strata`. {hint}")
        matches &= np.array(stratum_columns[name].labels)[stratum_columns[name].codes] == label
    if not matches.any():
        raise DesignError(f"`unreliable` lists {entry}, but the population has no such stratum.")
    return matches


def with_nonresponse(
    sampler: Sampler, design: DesignConfig, table: Table, strata: Groups | None, source: str
) -> Sampler:
    """Add the design's unit nonresponse to a sampler. `strata` is None if only each sample shows its strata."""
    config, probability = design.nonresponse, _parse_expressions(design, source)["nonresponse"]
    assert config
    probabilities = probability.values(table)
    rule = f"the probability of responding, {probability.text}, must be above 0 and at most 1"
    if probabilities.dtype == object:
        raise DesignError(f"{rule}.")
    faulty = ~((probabilities > 0) & (probabilities <= 1))
    if faulty.any():
        raise DesignError(f"{rule}; it is not in {table.where(faulty)}.")
    classes = strata if config.classes is None else table.cells(config.classes)
    return NonResponse(sampler, probabilities, config.reweight, classes)
