"""Checking that each estimator can give what the config asks of it, with the config's data and design.

A refusal suggests only alternatives that have themselves passed the same checks.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from simstudy.config.loader import LoadedConfig
from simstudy.config.schema import DesignConfig
from simstudy.design.samplers import chosen_samplers
from simstudy.design.samplers.base import DesignVariance
from simstudy.design.samplers.by_function import FunctionSampler
from simstudy.errors import listing
from simstudy.indicators.definitions import Indicator, ShapeIndicator
from simstudy.mse import mse_estimators
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.interface import Method
from simstudy.plugins.options import options_of
from simstudy.plugins.requirements import Requirement

_DECLARABLE_VARIANCES = ("stratified", "with_replacement", "poisson")
"""The values of `design.variance` that give a design function a variance formula."""
_MAX_LISTED = 12


@dataclass(frozen=True)
class Setting:
    """The circumstances against which estimators are checked: the config, its indicators and its other estimators."""

    loaded: LoadedConfig
    is_survey: bool
    """Whether the estimators are applied to a real sample, rather than to simulated samples."""
    indicators: Sequence[Indicator]
    estimators: Mapping[str, BoundEstimator]
    methods: Mapping[str, Method]
    """All the available methods, so that a message can suggest those that would work."""
    function_clusters: Literal["domains", "other"] | None = None
    """What the clusters of a design function are, once its first sample has shown that it has any."""

    @property
    def has_replicates(self) -> bool:
        """Whether the estimators are applied to a real sample that has replicate weights."""
        sample = self.loaded.config.sample
        return self.is_survey and sample is not None and sample.replicate_weights is not None


class _Refusal(NamedTuple):
    """The reason why an estimator cannot be used, before any alternatives are suggested."""

    reason: str
    cause: Requirement | Literal["indicators", "unsupported MSE", "options"]
    is_about_mse: bool = False
    """Whether the estimator could be used without its MSE estimator."""


def find_incompatibility(estimator: BoundEstimator, setting: Setting) -> str | None:
    """Return a message with the first reason why an estimator or its MSE estimator cannot be used, or else None."""
    refusal = _refusal(estimator, setting)
    if not refusal and setting.estimators[estimator.name].mse:  # `check` applies only to an MSE that was asked for
        refusal = _refusal_by_options(estimator)
    return refusal and ". ".join([refusal.reason, *_remedies(refusal, estimator, setting)])


# The reasons for a refusal


def _refusal(estimator: BoundEstimator, setting: Setting) -> _Refusal | None:
    """Return the first reason why the method cannot be used or, failing that, why its MSE estimator cannot."""
    if refusal := _refusal_by_indicators(estimator, setting):
        return refusal
    owner = _model_owner(estimator, setting)
    obstacles = dict(_unmet_by_data(setting)) | dict(_unmet_by_design(setting, _random_effect_columns(owner)))

    def first_unmet(required_by: str, needs: Iterable[Requirement], is_about_mse: bool) -> _Refusal | None:
        for need in needs:
            if need in obstacles:
                reason = f"'{estimator.name}': `{required_by}` {need.claim}, {obstacles[need]}"
                return _Refusal(reason, need, is_about_mse)
        return None

    refusal = first_unmet(estimator.method.name, estimator.needs(setting.indicators), is_about_mse=False)
    if refusal or (mse := estimator.mse) is None:
        return refusal
    # A bootstrap applies the estimator again, so it must also work with the method that fits the model.
    served = [estimator.method, owner.method] if mse.resamples else [estimator.method]
    if not mse.supports(served[-1]):
        reason = f"'{estimator.name}': `{mse.name}` does not work with `{served[-1].name}`"
        return _Refusal(reason, "unsupported MSE", is_about_mse=True)
    if problem := mse.incompatibility(estimator, setting.indicators, setting.has_replicates):
        return _Refusal(f"'{estimator.name}': {problem}", "options", is_about_mse=True)
    needs = [Requirement(need) for method in served for need in mse.needs(method)]
    return first_unmet(mse.name, needs, is_about_mse=True)


def _refusal_by_options(estimator: BoundEstimator) -> _Refusal | None:
    """Return the objection of the method's own `check` to the estimator's options and MSE estimator, if it has one."""
    check = estimator.method.check
    problem = check and check(estimator.options, estimator.mse.name if estimator.mse else None)
    return _Refusal(f"'{estimator.name}': {problem}", "options", estimator.mse is not None) if problem else None


def _refusal_by_indicators(estimator: BoundEstimator, setting: Setting) -> _Refusal | None:
    """Return a refusal if the estimator cannot give some of the config's indicators, or else None."""
    method = estimator.method
    if method.indicators == "any":
        return None
    supported = list(dict.fromkeys(["total", "mean", *(method.indicators or ())]))
    unsupported = [
        indicator.name
        for indicator in setting.indicators
        if indicator.name not in supported or (method.works_by_domain and isinstance(indicator, ShapeIndicator))
    ]
    if not unsupported:
        return None
    reason = f"'{estimator.name}' cannot give {listing(unsupported)}: `{method.name}` gives only {listing(supported)}"
    return _Refusal(reason, "indicators")


def _model_owner(estimator: BoundEstimator, setting: Setting) -> BoundEstimator:
    """Return the estimator that fits the model which this estimator uses: itself, or one that it wraps."""
    while (option := estimator.method.model_from) and estimator.options[option]:
        estimator = setting.estimators[estimator.options[option]]
    return estimator


def _level_options(method: Method) -> list[str]:
    """Return the names of the method's options that give columns a random effect, such as `second_level`."""
    return [option.name for option in options_of(method) if option.role == "levels"]


def _random_effect_columns(estimator: BoundEstimator) -> set[str]:
    """Return the columns, other than the domain, for which the estimator's model has random effects."""
    return {column for option in _level_options(estimator.method) for column in estimator.options[option] or ()}


def _unmet_by_data(setting: Setting) -> Iterator[tuple[Requirement, str]]:
    """Yield each requirement that the config's data cannot meet, with the words that end its error message."""
    config = setting.loaded.config
    if config.areas:
        yield Requirement.WEIGHTS, "but `areas` gives one row for each area, without weights"
        yield Requirement.UNITS, "but `areas` holds no units, only one row for each area"
        if not config.areas.sample_size:
            yield Requirement.SAMPLE_SIZES, "so name their column in `areas.sample_size`"
    else:
        yield Requirement.AREA_ESTIMATES, "which only a config with `areas` gives"
    if config.population.counts:
        yield Requirement.EACH_X, "and `population.counts` gives only means of x"
    if config.population.weights:
        yield Requirement.EQUAL_UNITS, "so it cannot use `population.weights`"
    if setting.is_survey:
        yield Requirement.WHOLE_RESPONSE, "which only a simulation has"
        if config.sample and not config.sample.weights:
            yield Requirement.WEIGHTS, "so name their column in `sample.weights`"


def _cluster_column(setting: Setting) -> str | None:
    """Return the column that the config names as the clusters of the real sample or of the simulated design, if any."""
    config = setting.loaded.config
    if setting.is_survey:
        return next(iter(config.sample.cluster_columns), None) if config.sample else None
    return config.design.clusters.column if config.design and config.design.clusters else None


def _unmet_by_design(setting: Setting, random_effect_columns: set[str]) -> Iterator[tuple[Requirement, str]]:
    """Yield each requirement that the sample design does not meet, with the words that end its error message.

    `random_effect_columns` are the columns, other than the domain, for which the estimator's model has random effects.
    """
    config, clusters = setting.loaded.config, _cluster_column(setting)
    if setting.is_survey and (sample := config.sample):
        key = "sample"
        if clusters or sample.calibrated_on:
            complex_key = "clusters" if clusters else "calibrated_on"
            yield Requirement.SIMPLE_DESIGN, f"so it does not fit `sample.{complex_key}`"
        if sample.replicate_weights and not clusters:
            yield Requirement.KNOWN_DESIGN, "so it does not fit `sample.replicate_weights`, which hide the design"
    elif not setting.is_survey and (design := config.design):
        key = "design"
        yield from _unmet_by_samplers(design)
        if setting.function_clusters:
            yield from _unmet_by_function_clusters(setting.function_clusters == "domains")
    else:
        return
    if clusters:
        ending = f"so it does not fit `{key}.clusters`"
        if setting.is_survey:  # a bootstrap that repeats the design would draw single units, not clusters
            yield Requirement.UNCLUSTERED_SAMPLE, ending
        if clusters != config.population.domain:
            yield Requirement.INDEPENDENT_UNITS, ending
            if clusters not in random_effect_columns:
                yield Requirement.MODELLED_CLUSTERS, ending


def _unmet_by_samplers(design: DesignConfig) -> Iterator[tuple[Requirement, str]]:
    """Yield each requirement that the design's samplers rule out, with the words that end its error message."""
    for sampler in chosen_samplers(design):
        ending = f"so it does not fit `design.{sampler.key}`"
        if sampler.has_nonresponse:
            yield Requirement.FULL_RESPONSE, ending
        variance = sampler.variance_for(design)
        if variance is None:
            undeclared = f"but `design.{sampler.key}` declares none"
            yield Requirement.DESIGN_VARIANCE, undeclared
            # A function is called again on the copies. Any other design is rebuilt from its variance formula.
            if sampler is not FunctionSampler:
                yield Requirement.DESIGN_FOR_COPIES, f"which {Requirement.DESIGN_VARIANCE.claim}, {undeclared}"
        if variance is not DesignVariance.STRATIFIED:
            yield Requirement.SIMPLE_DESIGN, ending


def _unmet_by_function_clusters(are_domains: bool) -> Iterator[tuple[Requirement, str]]:
    """Yield each requirement that the clusters of a design function rule out, with the words that end its message."""
    ending = "so it does not fit the clusters that `design.function` returns"
    yield Requirement.DESIGN_FOR_COPIES, f"which lose their clusters, {ending}"
    if not are_domains:
        yield Requirement.INDEPENDENT_UNITS, ending
        yield Requirement.MODELLED_CLUSTERS, ending


# The remedies that a refusal suggests


def _remedies(refusal: _Refusal, estimator: BoundEstimator, setting: Setting) -> Iterator[str]:
    """Yield a sentence for each kind of change to the config that would remove the refusal."""
    if refusal.cause in (Requirement.DESIGN_VARIANCE, Requirement.SIMPLE_DESIGN):
        yield from _variance_remedies(estimator, setting)
    if refusal.cause is Requirement.MODELLED_CLUSTERS:
        yield from _cluster_remedies(estimator, setting)
    if refusal.cause == "unsupported MSE" and (methods := _usable_methods(estimator, setting)):
        yield f"With this config it is for {methods}"
    if refusal.is_about_mse:
        names = _usable_mse_estimators(estimator, setting)
        yield f"'{estimator.name}' can use {names}" if names else f"No MSE estimator fits '{estimator.name}' here"
    elif refusal.cause in ("indicators", Requirement.UNITS):
        if methods := _usable_methods(estimator, setting):
            yield f"With this config you can use {methods}"
        elif methods := _usable_methods(replace(estimator, mse=None), setting):
            yield f"Without `mse` you can use {methods}"


def _variance_remedies(estimator: BoundEstimator, setting: Setting) -> Iterator[str]:
    """Yield a sentence with the values of `design.variance` under which a design function would fit the estimator."""
    config = setting.loaded.config
    if setting.is_survey or not (config.design and config.design.function):
        return
    values = []
    for value in _DECLARABLE_VARIANCES:
        declared = config.model_copy(update={"design": config.design.model_copy(update={"variance": value})})
        if _is_usable(estimator, replace(setting, loaded=replace(setting.loaded, config=declared))):
            values.append(f"`{value}`")
    if values:
        yield f"Set `design.variance` to {' or '.join(values)}, if that describes how the function selects the sample"


def _cluster_remedies(estimator: BoundEstimator, setting: Setting) -> Iterator[str]:
    """Yield a sentence for each option that could give the clusters a random effect, and so make an MSE valid."""
    if (clusters := _cluster_column(setting)) is None:
        return
    owner = _model_owner(estimator, setting)
    for option in _level_options(owner.method):
        modelled = replace(owner, options=owner.options | {option: (clusters,)})
        changed = replace(setting, estimators={**setting.estimators, owner.name: modelled})
        if names := _usable_mse_estimators(modelled if owner is estimator else estimator, changed):
            yield f"`{option}` models them: with `{option}: [{clusters}]` for '{owner.name}', the MSE can be {names}"


def _usable_mse_estimators(estimator: BoundEstimator, setting: Setting) -> str:
    """List the MSE estimators that this estimator could use instead of its own. The text is empty if there is none."""
    candidates = {name: replace(estimator, mse=kind.model_construct()) for name, kind in mse_estimators().items()}
    return listing((name for name, candidate in candidates.items() if _is_usable(candidate, setting)), _MAX_LISTED)


def _usable_methods(estimator: BoundEstimator, setting: Setting) -> str:
    """List the methods that could replace this estimator's, with their default options and its MSE estimator."""
    names = []
    for name, method in setting.methods.items():
        defaults = {option.name: None if option.default is ... else option.default for option in options_of(method)}
        # The method's `check` is left out, because it would object to the options that the user has yet to give.
        if _is_usable(BoundEstimator(estimator.name, replace(method, check=None), defaults, estimator.mse), setting):
            names.append(f"`{name}`")
    return listing(names, _MAX_LISTED)


def _is_usable(candidate: BoundEstimator, setting: Setting) -> bool:
    """Whether an alternative to one of the config's estimators passes every check that needs no data."""
    try:
        owner = _model_owner(candidate, setting)
        checked = [candidate, replace(owner, mse=candidate.mse)]
        return not (_refusal(candidate, setting) or any(map(_refusal_by_options, checked)))
    except Exception:  # a plugin's declaration may fail on options that the config never gave it
        return False
