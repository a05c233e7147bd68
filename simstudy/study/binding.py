"""The config's estimators and indicators, matched to their code and checked before any file is read."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

from simstudy.base.extras import require
from simstudy.config.loader import LoadedConfig
from simstudy.config.sweeps import Variant
from simstudy.errors import listing, suggestion
from simstudy.indicators.definitions import BUILT_IN, Indicator, built_in
from simstudy.plugins.bound import BoundEstimator, MsePlan
from simstudy.plugins.catalogue import Catalogue, load_catalogue
from simstudy.plugins.options import CODE_ROLES, check_options, options_of
from simstudy.population.needs import Needs
from simstudy.population.preparation import parse_derive
from simstudy.population.secrecy import revealing
from simstudy.study.compatibility import check_data, check_indicators, check_mse
from simstudy.study.figures import read_figures
from simstudy.surveys.reading import design_columns


@dataclass(frozen=True)
class Binding:
    estimators: tuple[BoundEstimator, ...]
    indicators: tuple[Indicator, ...]
    needs: Needs
    depends_on: dict[str, list[str]]
    """The estimators that each one wraps."""


def bind(loaded: LoadedConfig, with_sample: bool = False) -> Binding:
    config, needs = loaded.config, Needs()
    catalogue = load_catalogue(config.plugins)
    indicators = tuple(_indicator(loaded, name, catalogue) for name in config.indicators)
    estimators, depends_on = {}, {}
    for variant in loaded.variants:
        estimators[variant.name], depends_on[variant.name] = _bind_one(loaded, variant, catalogue, needs)
    try:
        TopologicalSorter(depends_on).prepare()
    except CycleError as error:
        raise loaded.error("estimators", f"these depend on each other in a circle: {listing(error.args[1])}.") from None
    for variant in loaded.variants:
        check_data(loaded, variant, estimators[variant.name], with_sample)
        check_indicators(loaded, variant, estimators[variant.name], indicators)
        check_mse(loaded, variant, estimators, indicators, catalogue)

    population = config.population
    for key in ("id", "domain", "aggregate_to", "weights", "counts"):
        if column := getattr(population, key):
            (needs.numbers if key in ("weights", "counts") else needs.codes)[column] = (
                f"{loaded.source}: population.{key}"
            )
    if isinstance(config.threshold, str):
        if own := [item.name for item in indicators if getattr(item, "source", "")]:
            raise loaded.error("threshold", f"the plugin indicator {listing(own)} takes one number, and not a column.")
        needs.numbers[config.threshold] = f"{loaded.source}: threshold"
        needs.for_estimators.add(config.threshold)
    if population.drop_influential:
        _add_model(loaded, needs, population.drop_influential.model, "population.drop_influential.model")
    if with_sample and config.sample:
        needs.perhaps |= set(design_columns(config.sample))
        needs.perhaps_codes |= set(design_columns(config.sample))
        if config.sample.calibrated_on:
            _add_model(loaded, needs, config.sample.calibrated_on, "sample.calibrated_on")
        if config.pseudo_population:
            needs.numbers |= dict.fromkeys(config.pseudo_population.match, f"{loaded.source}: pseudo_population.match")
            needs.for_estimators |= set(config.pseudo_population.match)
    if population.response in needs.for_estimators:
        raise loaded.error("estimators", f"the response '{population.response}' cannot be its own predictor.")
    giving_away = revealing(population.response, parse_derive(loaded)) - {population.domain}
    if leaks := sorted(giving_away & needs.for_estimators):
        raise loaded.error(
            "estimators",
            f"by `population.derive`, {listing(map(repr, leaks))} gives away the response '{population.response}', "
            "which no estimator may see. Derive it from an auxiliary, such as last year's value.",
        )
    return Binding(tuple(estimators.values()), indicators, needs, depends_on)


def _indicator(loaded: LoadedConfig, name: str, catalogue: Catalogue) -> Indicator:
    if found := catalogue.indicators.get(name) or built_in(name):
        return found
    hint = suggestion(name, [*BUILT_IN, "quantile_10", "quantile_90", *catalogue.indicators])
    raise loaded.error("indicators", f"there is no indicator '{name}'. {hint}")


def _bind_one(
    loaded: LoadedConfig, variant: Variant, catalogue: Catalogue, needs: Needs
) -> tuple[BoundEstimator, list[str]]:
    if variant.method not in catalogue.methods:
        hint = suggestion(variant.method, catalogue.methods)
        raise loaded.error(f"{variant.key}.method", f"there is no method '{variant.method}'. {hint}")
    method, names, wrapped = catalogue.methods[variant.method], [other.name for other in loaded.variants], []
    if method.needs_extra:
        require(*method.needs_extra, f"`method: {method.name}`")
    options = check_options(method, variant.options, loaded.source, variant.key)
    if method.check and (problem := method.check(options, variant.mse.method if variant.mse else None)):
        raise loaded.error(variant.key, f"'{variant.name}': {problem}.")
    for option in options_of(method):
        key, value = f"{variant.key}.{option.name}", options[option.name]
        if value is None:
            continue
        if option.role == "formula":
            by_unit = not (method.is_area_level and loaded.config.population.counts)
            options[option.name] = _add_model(loaded, needs, value, key, by_unit)
        elif option.role == "figures":
            options[option.name] = read_figures(loaded, key, value, options["by"])
        elif option.role == "domain groups":
            needs.codes |= dict.fromkeys(value, f"{loaded.source}: {key}")
        elif option.role in ("column", "numeric columns", *CODE_ROLES):
            columns = dict.fromkeys([value] if option.role == "column" else value, f"{loaded.source}: {key}")
            (needs.codes if option.role in CODE_ROLES else needs.numbers).update(columns)
            needs.for_estimators |= columns.keys()
        elif option.role == "estimator":
            if value not in names:
                raise loaded.error(key, f"no estimator is called '{value}'. {suggestion(value, names)}")
            wrapped.append(value)
        elif not method.is_built_in:
            needs.perhaps |= set(_texts(value)) - {loaded.config.population.response}
            for name in set(_texts(value)) & loaded.config.models.keys():
                _add_model(loaded, needs, name, key)
    mse = MsePlan(**variant.mse.model_dump()) if variant.mse else None
    if mse:
        needs.numbers |= dict.fromkeys(mse.match, f"{loaded.source}: {variant.key}.mse.match")
        needs.codes |= dict.fromkeys(mse.classes, f"{loaded.source}: {variant.key}.mse.classes")
        needs.for_estimators |= {*mse.match, *mse.classes}
    return BoundEstimator(variant.name, method, options, mse), wrapped


def _texts(value: Any) -> Iterator[str]:
    yield from (item for item in (value if isinstance(value, list | tuple) else [value]) if isinstance(item, str))


def _add_model(loaded: LoadedConfig, needs: Needs, name: str, key: str, by_unit: bool = True) -> str:
    """Returns the formula, which is how fits are shared between estimators."""
    models = loaded.config.models
    if by_unit:
        needs.unit_models.add(models.get(name, name))
    if name in models:
        needs.models[name] = needs.add_model(models[name], f"{loaded.source}: models.{name}")
        return models[name]
    where = f"{loaded.source}: {key}"
    if models and re.fullmatch(r"\w+", name):
        where += f": '{name}' is not in `models`. {suggestion(name, models)} As a formula"
    needs.add_model(name, where)
    return name
