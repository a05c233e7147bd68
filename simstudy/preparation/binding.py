"""Matching the config's estimators and indicators to their code, and checking them before any data are read."""

import re
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any, Literal

from simstudy.base.extras import require
from simstudy.config.loader import LoadedConfig
from simstudy.config.schema import PYTHON_FUNCTION, FunctionConfig
from simstudy.config.sweeps import Variant
from simstudy.config.validation import validate
from simstudy.errors import InputError, listing, suggestion
from simstudy.indicators.definitions import BUILT_IN, Indicator, ShapeIndicator, find_built_in
from simstudy.mse import mse_estimators
from simstudy.mse.analytic import Analytic
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.catalogue import Catalogue, load_catalogue, method_in_file
from simstudy.plugins.interface import Method
from simstudy.plugins.measures import name_problem, signature_problem
from simstudy.plugins.mse import MseEstimator
from simstudy.plugins.options import CODE_ROLES, Option, check_options, options_of, options_of_mse
from simstudy.population.cleaning import parse_derive
from simstudy.population.hidden_columns import revealing_columns
from simstudy.population.required_columns import Needs
from simstudy.preparation.compatibility import Setting, find_incompatibility
from simstudy.preparation.ratios import add_ratio_and_breakdown_needs
from simstudy.preparation.visible_columns import settle_special_columns, texts_in
from simstudy.user_functions.base import UserFunction
from simstudy.user_functions.loading import load_function
from simstudy.user_functions.python import PythonFunction


@dataclass(frozen=True)
class Binding:
    """The config's estimators, indicators and measures, matched to their code, with the columns that they need."""

    estimators: tuple[BoundEstimator, ...]
    indicators: tuple[Indicator, ...]
    needs: Needs
    depends_on: dict[str, list[str]]
    """For each estimator's name, the names of the estimators that it wraps."""
    methods: dict[str, Method]
    """All the available methods by name, including those that the study does not use."""
    measures: dict[str, UserFunction]
    """The user-defined performance measures that the report should include, by name."""


def bind(loaded: LoadedConfig, is_survey: bool = False) -> Binding:
    """Match the config's estimators, indicators and measures to their code, and check that they can be used together.

    No data are read. `is_survey` says that the estimators will be applied to the real sample, rather than to simulated
    samples.
    """
    catalogue = load_catalogue(loaded.config.plugins)
    indicators = tuple(_find_indicator(loaded, name, catalogue) for name in loaded.config.indicators)
    measures = _bind_measures(loaded, catalogue)
    needs = Needs()
    estimators = {variant.name: _bind_estimator(loaded, variant, catalogue, needs) for variant in loaded.variants}
    depends_on = {name: _wrapped_names(estimator) for name, estimator in estimators.items()}
    try:
        TopologicalSorter(depends_on).prepare()
    except CycleError as error:
        raise loaded.error("estimators", f"these depend on each other in a circle: {listing(error.args[1])}.") from None
    setting = Setting(loaded, is_survey, indicators, estimators, catalogue.methods)
    checked = _checked_estimators(setting)
    add_ratio_and_breakdown_needs(loaded, needs)
    _add_population_needs(loaded, needs, indicators)
    settle_special_columns(loaded, needs, checked, is_survey)
    refuse_leaks(loaded, needs)
    return Binding(checked, indicators, needs, depends_on, catalogue.methods, measures)


def for_function_clusters(loaded: LoadedConfig, binding: Binding, clusters_are_domains: bool) -> Binding:
    """Check the estimators again, once the first sample has shown that the design's function returns clusters."""
    estimators = {estimator.name: estimator for estimator in binding.estimators}
    clusters: Literal["domains", "other"] = "domains" if clusters_are_domains else "other"
    setting = Setting(loaded, False, binding.indicators, estimators, binding.methods, function_clusters=clusters)
    return replace(binding, estimators=_checked_estimators(setting))


def _checked_estimators(setting: Setting) -> tuple[BoundEstimator, ...]:
    """Raise a ConfigError if an estimator does not fit the setting, and otherwise return all the estimators."""
    for variant in setting.loaded.variants:
        if problem := find_incompatibility(setting.estimators[variant.name], setting):
            raise setting.loaded.error(variant.key, f"{problem}.")
    return tuple(_check_unrequested_mse(estimator, setting) for estimator in setting.estimators.values())


def _check_unrequested_mse(estimator: BoundEstimator, setting: Setting) -> BoundEstimator:
    """Return the estimator, with `own_mse_incompatibility` set if its method's own MSE would not fit the design.

    An MSE that a method returns without being asked must meet the same requirements as one that the config asks for.
    """
    if estimator.mse or not Analytic.supports(estimator.method):
        return estimator
    problem = find_incompatibility(replace(estimator, mse=Analytic()), setting)
    return replace(estimator, own_mse_incompatibility=problem) if problem else estimator


def refuse_leaks(loaded: LoadedConfig, needs: Needs) -> None:
    """Raise a ConfigError if an estimator would see a response, or a derived column that reveals one."""
    responses = loaded.config.responses.values()
    if used_as_predictors := [name for name in responses if name in needs.for_estimators]:
        role = "a predictor, since only the sample has it" if len(responses) > 1 else "its own predictor"
        raise loaded.error("estimators", f"the response '{used_as_predictors[0]}' cannot be {role}.")
    for response in responses:
        revealing = revealing_columns([response], parse_derive(loaded)) - {loaded.config.population.domain}
        if leaks := sorted(revealing & needs.for_estimators):
            raise loaded.error(
                "estimators",
                f"by `population.derive`, {listing(map(repr, leaks))} gives away the response '{response}', "
                "which no estimator may see. Derive it from an auxiliary, such as last year's value.",
            )


def add_model(loaded: LoadedConfig, needs: Needs, name: str, key: str, by_unit: bool = True) -> str:
    """Add a model's columns to `needs`, and return its formula. `name` is a name under `models`, or a formula.

    Estimators share their fits by formula. `key` is the config key that asks for the model, for error messages.
    `by_unit` is false for an area-level model of domain means, which is not evaluated for the sampled units.
    """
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


def _add_population_needs(loaded: LoadedConfig, needs: Needs, indicators: tuple[Indicator, ...]) -> None:
    """Add the columns that the `population` block and `threshold` name to `needs`."""
    config = loaded.config
    for required, keys in ((needs.codes, ("id", "domain", "aggregate_to")), (needs.numbers, ("weights", "counts"))):
        for key in keys:
            if column := getattr(config.population, key):
                required[column] = loaded.where("population_size" if config.areas and key == "counts" else key)
    if isinstance(config.threshold, str):
        shapes = [indicator for indicator in indicators if isinstance(indicator, ShapeIndicator)]
        if from_plugins := [indicator.name for indicator in shapes if indicator.function]:
            raise loaded.error(
                "threshold",
                f"the plugin indicator {listing(from_plugins)} takes one number as its threshold, not a column.",
            )
        needs.numbers[config.threshold] = f"{loaded.source}: threshold"
        needs.for_estimators.add(config.threshold)
    if influence := config.population.drop_influential:
        add_model(loaded, needs, influence.model, "population.drop_influential.model")


def _find_indicator(loaded: LoadedConfig, name: str, catalogue: Catalogue) -> Indicator:
    if indicator := catalogue.indicators.get(name) or find_built_in(name):
        return indicator
    hint = suggestion(name, [*BUILT_IN, "quantile_10", "quantile_90", *catalogue.indicators])
    raise loaded.error("indicators", f"there is no indicator '{name}'. {hint}")


def _bind_measures(loaded: LoadedConfig, catalogue: Catalogue) -> dict[str, UserFunction]:
    """Find the function of each of `report.measures`, and refuse one whose parameters cannot all be filled."""
    report, key = loaded.config.report, "report.measures"
    measures: dict[str, UserFunction] = {}
    for name, given in zip(report.measure_names, report.measures, strict=True):
        if not isinstance(given, str):
            if problem := name_problem(name):
                raise loaded.error(key, f"{problem}.")
            measures[name] = load_function(loaded, key, given)
        elif name in catalogue.measures:
            measures[name] = PythonFunction.of(catalogue.measures[name], {})
        else:
            raise loaded.error(key, f"no plugin defines '{name}'. {suggestion(name, catalogue.measures)}")
        if problem := signature_problem(measures[name]):
            raise loaded.error(key, f"the measure '{name}' cannot be used: {problem}.")
    return measures


def _wrapped_names(estimator: BoundEstimator) -> list[str]:
    """Return the names of the other estimators that this estimator's options refer to."""
    values = [estimator.options[option.name] for option in options_of(estimator.method) if option.role == "estimator"]
    return [value for value in values if value is not None]


def _bind_estimator(loaded: LoadedConfig, variant: Variant, catalogue: Catalogue, needs: Needs) -> BoundEstimator:
    """Match one estimator of the config to its method, check its options, and add the columns it uses to `needs`."""
    if variant.method in catalogue.methods:
        method = catalogue.methods[variant.method]
    elif variant.method == PYTHON_FUNCTION:
        method, variant = _python_function(loaded, variant)
    else:
        hint = suggestion(variant.method, catalogue.methods)
        raise loaded.error(f"{variant.key}.method", f"there is no method '{variant.method}'. {hint}")
    if method.needs_extra:
        require(*method.needs_extra, f"`method: {method.name}`")
    options = check_options(method, variant.options, loaded.source, variant.key, loaded.folder)
    mse = _bind_mse(loaded, variant)
    _check_declarations(loaded, variant, BoundEstimator(variant.name, method, options, mse))
    estimator_names = [candidate.name for candidate in loaded.variants]
    for option in options_of(method):
        key = f"{variant.key}.{option.name}"
        if (value := options[option.name]) is None:
            continue
        if option.role == "formula":
            by_unit = not (method.area_level and loaded.config.population.counts)
            options[option.name] = add_model(loaded, needs, value, key, by_unit)
        elif option.role == "estimator":
            if value not in estimator_names:
                raise loaded.error(key, f"no estimator is called '{value}'. {suggestion(value, estimator_names)}")
        elif option.role:
            _add_option_columns(needs, option, value, f"{loaded.source}: {key}")
        elif not (option.choices and method.basis):  # if a method declares its basis, its choices name no columns
            _add_names_in_untyped_option(loaded, needs, value, key)
    for option in options_of_mse(type(mse)) if mse else ():
        _add_option_columns(
            needs, option, getattr(mse, option.name), f"{loaded.source}: {variant.key}.mse.{option.name}"
        )
    return BoundEstimator(variant.name, method, options, mse)


def _python_function(loaded: LoadedConfig, variant: Variant) -> tuple[Method, Variant]:
    """Return the method that `file` and `function` name, and the estimator with only that function's options."""
    own = {key: value for key, value in variant.options.items() if key in ("file", "function", "options")}
    block = validate(FunctionConfig, own, loaded.source, variant.key, folder=loaded.folder)
    if not (block.file and isinstance(block.function, str)):
        raise loaded.error(variant.key, "give the `file`, and the name of a `function` in it.")
    options = {key: value for key, value in variant.options.items() if key not in own} | block.options
    return method_in_file(block.file, block.function), replace(variant, options=options)


def _check_declarations(loaded: LoadedConfig, variant: Variant, estimator: BoundEstimator) -> None:
    """Check a method's declarations against an estimator's options, and raise a ConfigError for any problem.

    Some declarations are functions of the options. They are called here, so that a mistake in one gives a message
    rather than a traceback.
    """
    method = estimator.method
    estimator_options = [option.name for option in options_of(method) if option.role == "estimator"]
    if method.model_from and method.model_from not in estimator_options:
        raise loaded.error(variant.key, f"`model_from` of '{method.name}' must name an option of type EstimatorName.")
    try:
        estimator.needs(())
        problem = method.check and method.check(estimator.options, estimator.mse.name if estimator.mse else None)
        problem = problem and method.check and method.check(estimator.options, None)  # else the MSE is refused later
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise loaded.error(variant.key, f"a function in the declaration of '{method.name}' failed: {cause}.") from error
    if problem:
        raise loaded.error(variant.key, f"'{variant.name}': {problem}.")


def _bind_mse(loaded: LoadedConfig, variant: Variant) -> MseEstimator | None:
    """Build an estimator's MSE estimator from its `mse` block, or return None if it has no such block."""
    if (config := variant.mse) is None:
        return None
    key = f"{variant.key}.mse"
    kinds = mse_estimators()
    if config.method not in kinds:
        raise loaded.error(f"{key}.method", f"'{config.method}' is not valid. {suggestion(config.method, kinds)}")
    options = {option.name: option for option in options_of_mse(kinds[config.method])}
    given = {}
    for name, value in (config.model_extra or {}).items():
        accepted_by = [f"`{mse_name}`" for mse_name, kind in kinds.items() if name in kind.model_fields]
        if name in options or not accepted_by:
            given[name] = options[name].respelled(value) if name in options else value
        elif value:
            raise loaded.error(key, f"`{name}` is for {listing(accepted_by)}.")
    for name, field in kinds[config.method].model_fields.items():
        if field.is_required() and not given.get(name):
            example = f", as in {field.examples[0]}" if field.examples else ""
            raise loaded.error(key, f"`{config.method}` needs `{name}`{example}.")
    given |= {"draws": config.draws, "replicates": config.replicates}
    return validate(kinds[config.method], given, loaded.source, key, known=["method"])


def _add_option_columns(needs: Needs, option: Option, value: Any, where: str) -> None:
    """Add the columns that an option's value names to `needs`. `where` is the option's place, for error messages."""
    if option.role == "any columns":
        needs.as_given |= dict.fromkeys(value, where)
        needs.for_estimators |= set(value)
    if option.role not in ("column", "numeric columns", *CODE_ROLES):
        return
    columns = dict.fromkeys([value] if option.role == "column" else value, where)
    (needs.codes if option.role in CODE_ROLES else needs.numbers).update(columns)
    if option.role != "domain groups":  # groups of domains are read from the register only
        needs.for_estimators |= columns.keys()


def _add_names_in_untyped_option(loaded: LoadedConfig, needs: Needs, value: Any, key: str) -> None:
    """Add to `needs` any column or model that is named by an option whose type does not say what it refers to."""
    texts = set(texts_in(value))
    needs.optional |= texts - set(loaded.config.responses.values())
    for name in texts & loaded.config.models.keys():
        add_model(loaded, needs, name, key)
