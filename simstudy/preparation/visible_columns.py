"""The columns that estimators get for the sample alone or anew in each replicate, and those that make an oracle."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from simstudy.config.loader import LoadedConfig
from simstudy.errors import listing
from simstudy.expressions.distributions import DISTRIBUTIONS
from simstudy.expressions.expression import Expression
from simstudy.mse.population_bootstrap import PopulationBootstrap
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.options import CODE_ROLES, options_of, options_of_mse
from simstudy.population import cleaning
from simstudy.population.required_columns import Needs
from simstudy.population.sample_only import sample_only_names
from simstudy.readers.table import Table

_COLUMN_ROLES = ("column", "numeric columns", *CODE_ROLES)


def texts_in(value: Any) -> Iterator[str]:
    """Yield the value if it is a string, or the strings in it if it is a list."""
    elements = value if isinstance(value, list | tuple) else [value]
    yield from (element for element in elements if isinstance(element, str))


def columns_given(loaded: LoadedConfig, needs: Needs, estimator: BoundEstimator, for_frame: bool = False) -> set[str]:
    """Return the columns that an estimator's options name, with each alias replaced by the columns it stands for.

    With `for_frame`, only those are returned that simstudy itself reads for every unit of the population.
    """
    names: set[str] = set()
    for option in options_of(estimator.method):
        texts = set(texts_in(estimator.options[option.name]))
        if option.role in (None, "formula"):
            names.update(*(needs.models[text].columns for text in texts & needs.models.keys()))
        is_built_in_use = option.role in _COLUMN_ROLES and not estimator.method.source
        if is_built_in_use or (not for_frame and option.role in (None, "any columns", *_COLUMN_ROLES)):
            names |= texts
    for option in options_of_mse(type(estimator.mse)) if estimator.mse and for_frame else ():
        names.update(texts_in(getattr(estimator.mse, option.name)) if option.role in _COLUMN_ROLES else ())
    return {aliases.get(name, name) for name in names for aliases in loaded.config.aliases.values()}


def settle_special_columns(
    loaded: LoadedConfig, needs: Needs, estimators: Sequence[BoundEstimator], is_survey: bool
) -> None:
    """Refuse any wrong use of `sample_only` and `redrawn_predictors`, and release those columns from `needs`."""
    config = loaded.config
    sample_only, redrawn = sample_only_names(loaded), set(config.population.redrawn_predictors or ())
    listed = {"sample_only": {*sample_only, *(config.population.sample_only or ())}, "redrawn_predictors": redrawn}
    for key, names in listed.items():
        if responses := sorted(set(getattr(config.population, key) or ()) & set(config.responses.values())):
            raise loaded.error(
                f"{loaded.block}.{key}",
                f"'{responses[0]}' is a response, which estimators always get for the sampled units alone. Remove it.",
            )
        for name, role in _structural_columns(loaded, is_survey).items():
            if name in names:
                raise loaded.error(
                    f"{loaded.block}.{key}",
                    f"{role} needs '{name}' for every unit of the population, with the same values in every replicate.",
                )
    if redrawn and needs.aliases:
        raise loaded.error(
            "population.redrawn_predictors",
            "the models of `variables` with columns of their own are built only once, so the two cannot be combined.",
        )
    if sample_only and config.pseudo_population:
        raise loaded.error(
            "population.sample_only", "a pseudo-population has no values of these columns for the unsampled units."
        )
    for variant, estimator in zip(loaded.variants, estimators, strict=True) if sample_only else ():
        _check_sample_only(loaded, variant.key, needs, estimator, sample_only)
    needs.measured = sample_only & {*(config.population.sample_only or ()), *needs.columns, *needs.optional}
    needs.release(sample_only | redrawn)


def _structural_columns(loaded: LoadedConfig, is_survey: bool) -> dict[str, str]:
    """Return the columns that define the units, the domains and the true values, each with the key that names it."""
    config = loaded.config
    keys = ("id", "domain", "aggregate_to", "weights", "counts")
    roles = {getattr(config.population, key): f"`{loaded.block}.{key}`" for key in keys}
    if not is_survey:  # a real survey needs no true values, so its cells may come from the sample
        roles |= {name: f"`breakdowns.{key}`" for key, columns in (config.breakdowns or {}).items() for name in columns}
    return roles | {str(config.threshold): "`threshold`"}


def _check_sample_only(
    loaded: LoadedConfig, key: str, needs: Needs, estimator: BoundEstimator, sample_only: Collection[str]
) -> None:
    if misused := sorted(columns_given(loaded, needs, estimator, for_frame=True).intersection(sample_only)):
        raise loaded.error(
            key,
            f"'{estimator.name}' needs '{misused[0]}' for every unit, but by `population.sample_only` only the sample "
            "has it. Such a column can be read by an estimator of your own, but not by a model or a built-in method.",
        )
    used, mse = sorted(columns_given(loaded, needs, estimator).intersection(sample_only)), estimator.mse
    if used and mse and mse.resamples and not isinstance(mse, PopulationBootstrap):
        raise loaded.error(
            key,
            f"'{estimator.name}' reads '{used[0]}' of `population.sample_only`, but `{mse.name}` simulates only the "
            "response, and has no values of that column to go with it.",
        )


def find_oracles(loaded: LoadedConfig, needs: Needs, estimators: Sequence[BoundEstimator], table: Table) -> set[str]:
    """Return the names of the estimators whose columns determine a response for the whole population.

    A warning is added to `table` for each, and also for an estimator of the user's own that gets some of the columns.
    """
    config = loaded.config
    definitions = _definitions(loaded)
    targets = [config.areas.truth or ""] if config.areas else list(config.responses.values())
    components = cleaning.sources_of(targets, definitions)
    withheld = sample_only_names(loaded)
    remedy = (
        "" if config.areas else " To give columns for the sampled units alone, list them in `population.sample_only`."
    )
    oracles = set()
    for estimator in estimators:
        given = columns_given(loaded, needs, estimator) - withheld - (set() if config.areas else set(targets))
        known = _determined_by(given | {config.population.domain}, definitions)
        shown = listing(map(repr, sorted(name for name in given if _determined_by({name}, definitions) & components)))
        if shown and known.intersection(targets):
            oracles.add(estimator.name)
            table.warn(
                f"'{estimator.name}' gets {shown} for the whole population, from which the true values follow. It "
                f"counts as an oracle, and is never recommended.{remedy}"
            )
        elif shown and (estimator.method.source or estimator.method.name == "r") and not config.population.redraw:
            table.warn(
                f"'{estimator.name}' gets {shown} for the whole population, and the response is derived from that. If "
                f"the register would not have it, the estimator looks better than it is.{remedy}"
            )
    return oracles


def _definitions(loaded: LoadedConfig) -> dict[str, Expression]:
    """Return the expression of each column that follows from others without a random draw, in order."""
    definitions = dict(cleaning.parse_derive(loaded))
    redraw = loaded.config.population.redraw or {}
    for name, text in redraw.items() if "function" not in redraw else ():
        expression = Expression(str(text), loaded.where(f"redraw.{name}"), can_draw=True)
        definitions.pop(name, None)
        if expression.functions.isdisjoint(DISTRIBUTIONS):
            definitions[name] = expression
    return definitions


def _determined_by(given: Collection[str], definitions: Mapping[str, Expression]) -> set[str]:
    """Return the `given` columns, those that they are copies of, and all that can be computed from these."""
    known = set(given)
    for name, expression in reversed(list(definitions.items())):
        if name in known and expression.copied:
            known.add(expression.copied)
    for name, expression in definitions.items():
        if expression.columns and expression.columns <= known:
            known.add(name)
    return known
