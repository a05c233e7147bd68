"""Checking that each estimator can give what the config asks of it, with the config's data and design."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from simstudy.config.loader import LoadedConfig
from simstudy.config.schema import DesignConfig
from simstudy.design.samplers import chosen_samplers
from simstudy.design.samplers.base import DesignVariance
from simstudy.errors import listing
from simstudy.indicators.definitions import Indicator, ShapeIndicator
from simstudy.mse import mse_estimators
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.interface import Method
from simstudy.plugins.options import options_of
from simstudy.plugins.requirements import Requirement

_CLUSTER_ADVICE = "`population_bootstrap` resamples the clusters, and a mixed model's `second_level` models them"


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

    @property
    def has_replicates(self) -> bool:
        """Whether the estimators are applied to a real sample that has replicate weights."""
        sample = self.loaded.config.sample
        return self.is_survey and sample is not None and sample.replicate_weights is not None


def find_incompatibility(estimator: BoundEstimator, setting: Setting) -> str | None:
    """Return a message with the first reason why an estimator or its MSE estimator cannot be used, or else None."""
    owner = _model_owner(estimator, setting)
    if problem := _indicator_problem(estimator, setting) or _mse_problem(estimator, owner, setting):
        return problem
    requirements = [(estimator.method.name, need) for need in estimator.needs(setting.indicators)]
    if estimator.mse:
        served = [estimator.method, owner.method] if estimator.mse.resamples else [estimator.method]
        for method in served:
            requirements += [(estimator.mse.name, Requirement(need)) for need in estimator.mse.needs(method)]
    obstacles = dict(_unmet_by_data(setting)) | dict(_unmet_by_design(setting, _random_effect_columns(owner)))
    for required_by, need in requirements:
        if need in obstacles:
            return f"'{estimator.name}': `{required_by}` {need.claim}, {obstacles[need]}"
    return None


def _model_owner(estimator: BoundEstimator, setting: Setting) -> BoundEstimator:
    """Return the estimator that fits the model which this estimator uses: itself, or one that it wraps."""
    while (option := estimator.method.model_from) and estimator.options[option]:
        estimator = setting.estimators[estimator.options[option]]
    return estimator


def _random_effect_columns(estimator: BoundEstimator) -> set[str]:
    """Return the columns, other than the domain, for which the estimator's model has random effects."""
    options = [option.name for option in options_of(estimator.method) if option.role == "levels"]
    return {column for option in options for column in estimator.options[option] or ()}


def _indicator_problem(estimator: BoundEstimator, setting: Setting) -> str | None:
    """Return a message if the estimator cannot give some of the config's indicators, or else None."""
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
    alternatives = sorted(f"`{name}`" for name, candidate in setting.methods.items() if candidate.indicators == "any")
    return (
        f"'{estimator.name}' cannot give {listing(unsupported)}: `{method.name}` gives only {listing(supported)}. "
        f"{' and '.join(alternatives)} give every indicator"
    )


def _mse_problem(estimator: BoundEstimator, owner: BoundEstimator, setting: Setting) -> str | None:
    """Return a message if the configured MSE estimator does not work with this estimator, or else None.

    `owner` is the estimator that fits this estimator's model. A bootstrap must work with the owner's method.
    """
    if (mse := estimator.mse) is None:
        return None
    available = [
        name
        for name, kind in mse_estimators().items()
        if kind.supports(owner.method if kind.resamples else estimator.method)
    ]
    if mse.name in available:
        incompatibility = mse.incompatibility(estimator, setting.indicators, setting.has_replicates)
        return incompatibility and f"'{estimator.name}': {incompatibility}"
    served_methods = [name for name, method in setting.methods.items() if mse.name in method.mse]
    return (
        f"`{mse.name}` is for {listing(served_methods, 12) or 'no method here'}. "
        f"'{estimator.name}' can use {listing(available, 12)}"
    )


def _unmet_by_data(setting: Setting) -> Iterator[tuple[Requirement, str]]:
    """Yield each requirement that the config's data cannot meet, with the words that end its error message."""
    config = setting.loaded.config
    if config.areas:
        area_methods = listing(f"`{name}`" for name, method in setting.methods.items() if method.area_level)
        yield Requirement.WEIGHTS, "but `areas` gives one row for each area, without weights"
        advice = f"With `areas` you can use {area_methods}, and `mse: analytic`"
        yield Requirement.UNITS, f"but `areas` holds no units, only one row for each area. {advice}"
        if not config.areas.sample_size:
            yield Requirement.SAMPLE_SIZES, "so name their column in `areas.sample_size`"
    if config.population.counts:
        yield Requirement.EACH_X, "and `population.counts` gives only means of x"
    if config.population.weights:
        yield Requirement.EQUAL_UNITS, "so it cannot use `population.weights`"
    if setting.is_survey:
        yield Requirement.WHOLE_RESPONSE, "which only a simulation has"
        if config.sample and not config.sample.weights:
            yield Requirement.WEIGHTS, "so name their column in `sample.weights`"


def _unmet_by_design(setting: Setting, random_effect_columns: set[str]) -> Iterator[tuple[Requirement, str]]:
    """Yield each requirement that the sample design does not meet, with the words that end its error message.

    `random_effect_columns` are the columns, other than the domain, for which the estimator's model has random effects.
    """
    config = setting.loaded.config
    if setting.is_survey and (sample := config.sample):
        key, clusters = "sample", sample.clusters
        if clusters or sample.calibrated_on:
            complex_key = "clusters" if clusters else "calibrated_on"
            yield Requirement.SIMPLE_DESIGN, f"so it does not fit `sample.{complex_key}`"
        if sample.replicate_weights and not clusters:
            yield Requirement.KNOWN_DESIGN, "so it does not fit `sample.replicate_weights`, which hide the design"
    elif not setting.is_survey and (design := config.design):
        key, clusters = "design", design.clusters.column if design.clusters else None
        yield from _unmet_by_samplers(design)
    else:
        return
    if clusters:
        ending = f"so it does not fit `{key}.clusters`. {_CLUSTER_ADVICE}"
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
        if sampler.variance is None:
            yield Requirement.DESIGN_VARIANCE, f"but `design.{sampler.key}` declares none"
        if sampler.variance is not DesignVariance.STRATIFIED:
            yield Requirement.SIMPLE_DESIGN, ending
