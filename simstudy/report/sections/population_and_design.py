"""The sections on where a study's populations come from, and on its sample design."""

from simstudy.base.arrays import Array
from simstudy.report.findings.weights import biased_weights, has_random_size, realised_sizes
from simstudy.report.parts import Listing, Part, Table
from simstudy.report.sections.input_summary import reading_tables
from simstudy.report.sections.study_view import StudyView
from simstudy.report.wording.study_kinds import kind_of

_MAX_ROWS = 1000
"""A longer table of domains or strata is written as CSV only."""
_SMALL_SAMPLE = 30


def pseudo_populations(view: StudyView) -> list[Part]:
    study = view.study
    count = study.population_count
    match = study.about.config["pseudo_population"]["match"]
    caption = f"The response in the weighted sample, and in the {count} pseudo-populations: their mean and their range."
    table = study.table("likeness")
    return [
        f"In each of {count} pseudo-populations, an unsampled unit takes the residual of a sampled unit that resembles "
        f"it in {' and '.join(match)}, around a robust ratio to {match[0]}. No unit is more extreme than the sample "
        "suggests, and estimators that resemble that ratio have an advantage. The columns below should be similar.",
        Table("likeness", caption, table, significant=tuple(table.columns)),
        *reading_tables(study.about.sample or {}, "sample"),
    ]


def population_model(view: StudyView) -> list[Part]:
    expressions = "\n".join(f"{name}: {text}" for name, text in view.study.about.redraw.items())
    return [Listing("What each replicate draws", expressions)]


def _sizes_in_words(strata: int, sizes: Array, is_function: bool) -> str:
    least, most = f"{sizes.min():,.0f}", f"{sizes.max():,.0f}"
    sentence = f"The design has {f'{strata:,} strata' if strata > 1 else 'one stratum'}. A domain's expected sample"
    if is_function:
        sentence = "A function of the user's own draws the samples. A domain's mean sample"
    if least == most:
        return f"{sentence} size is {most}."
    sentence += f" size runs from {least} to {most}"
    is_small = sizes <= _SMALL_SAMPLE
    if is_small.any() and not is_small.all():
        sentence += f", and is {_SMALL_SAMPLE} or less in {is_small.mean():.0%} of them"
    return f"{sentence}."


def _realised_samples(view: StudyView) -> list[Part]:
    if not (has_random_size(view.study) and view.study.replicates):
        return []
    table = realised_sizes(view.study.parts[0])
    caption = (
        "The realised samples: the mean, smallest and largest number of sampled units over the replicates. With "
        "unbiased weights, the mean sum of the weights is close to the population's size."
    )
    return [*biased_weights(view.study), Table("realised_sample_sizes", caption, table, len(table) > _MAX_ROWS)]


def population_and_design(view: StudyView) -> list[Part]:
    study = view.study.parts[0]
    sizes = study.domains["sample_size"]
    allocation = study.allocation
    truths = {
        f"{kind_of(study.about).truth} {name}": study.truth_of(name) for name in study.indicators if not view.has_parts
    }
    domains = study.domains.assign(sample_size=sizes.astype(int) if (sizes % 1 == 0).all() else sizes, **truths)
    is_long = max(len(domains), len(allocation)) > _MAX_ROWS
    if "areas" in study.about.config:
        table = Table(
            "domains", "The areas and their true values.", domains[["domain", *truths]], is_long, True, tuple(truths)
        )
        return [*study.about.population.notes, *reading_tables(study.about.population.summary, "population"), table]
    return [
        *study.about.population.notes,
        *reading_tables(study.about.population.summary, "population"),
        _sizes_in_words(len(allocation), sizes.to_numpy(), "function" in study.about.config.get("design", {})),
        *_realised_samples(view),
        Table(
            "domains",
            "Each domain's number of units, its expected sample size and its true values.",
            domains,
            is_long,
            is_folded=True,
            significant=tuple(truths),
        ),
        Table(
            "allocation",
            "The number of units and the sample size in each stratum of the design.",
            allocation,
            is_long,
            is_folded=True,
            verbatim=tuple(allocation.columns),
        ),
    ]
