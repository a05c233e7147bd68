"""Whether an estimator can give what the config asks of it, from the config's data and under its design."""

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

_FOR_CLUSTERS = "`population_bootstrap` resamples the clusters, and a mixed model's `second_level` models them"


@dataclass(frozen=True)
class Setting:
    """What the estimators are to work in."""

    loaded: LoadedConfig
    is_survey: bool
    """Whether they get the real sample, and not those of a simulation."""
    indicators: Sequence[Indicator]
    estimators: Mapping[str, BoundEstimator]
    methods: Mapping[str, Method]
    """The whole catalogue, so that a message can say what would work."""

    @property
    def has_replicates(self) -> bool:
        sample = self.loaded.config.sample
        return self.is_survey and sample is not None and sample.replicate_weights is not None


def misfit(estimator: BoundEstimator, setting: Setting) -> str | None:
    """The first reason why this estimator and its MSE estimator cannot serve here, if there is one."""
    owner = _model_owner(estimator, setting)
    if problem := _lacking_indicators(estimator, setting) or _lacking_mse(estimator, owner, setting):
        return problem
    needs = [(estimator.method.name, need) for need in estimator.needs(setting.indicators)]
    if estimator.mse:
        served = [estimator.method, owner.method] if estimator.mse.resamples else [estimator.method]
        needs += [(estimator.mse.name, Requirement(need)) for method in served for need in estimator.mse.needs(method)]
    obstacles = dict(_in_the_data(setting)) | dict(_in_the_design(setting, _levels(owner)))
    for who, need in needs:
        if need in obstacles:
            return f"'{estimator.name}': `{who}` {need.claim}, {obstacles[need]}"
    return None


def _model_owner(estimator: BoundEstimator, setting: Setting) -> BoundEstimator:
    """The estimator whose fitted model this one's `Estimate` carries."""
    while (option := estimator.method.model_from) and estimator.options[option]:
        estimator = setting.estimators[estimator.options[option]]
    return estimator


def _levels(estimator: BoundEstimator) -> set[str]:
    """The columns for which its model has random effects, beside the domain."""
    options = [option.name for option in options_of(estimator.method) if option.role == "levels"]
    return {column for option in options for column in estimator.options[option] or ()}


def _lacking_indicators(estimator: BoundEstimator, setting: Setting) -> str | None:
    method = estimator.method
    if method.indicators == "any":
        return None
    gives = list(dict.fromkeys(["total", "mean", *(method.indicators or ())]))
    beyond = [
        item.name
        for item in setting.indicators
        if item.name not in gives or (method.works_by_domain and isinstance(item, ShapeIndicator))
    ]
    if not beyond:
        return None
    others = sorted(f"`{name}`" for name, other in setting.methods.items() if other.indicators == "any")
    return (
        f"'{estimator.name}' cannot give {listing(beyond)}: `{method.name}` gives only {listing(gives)}. "
        f"{' and '.join(others)} give every indicator"
    )


def _lacking_mse(estimator: BoundEstimator, owner: BoundEstimator, setting: Setting) -> str | None:
    if (wanted := estimator.mse) is None:
        return None
    offered = [
        name
        for name, kind in mse_estimators().items()
        if kind.serves(owner.method if kind.resamples else estimator.method)
    ]
    if wanted.name in offered:
        objection = wanted.objection(estimator, setting.indicators, setting.has_replicates)
        return objection and f"'{estimator.name}': {objection}"
    others = [name for name, other in setting.methods.items() if wanted.name in other.mse]
    return (
        f"`{wanted.name}` is for {listing(others, 12) or 'no method here'}. "
        f"'{estimator.name}' can use {listing(offered, 12)}"
    )


def _in_the_data(setting: Setting) -> Iterator[tuple[Requirement, str]]:
    """The needs that the files cannot meet, each with the end of its message."""
    config = setting.loaded.config
    if config.areas:
        able = listing(f"`{name}`" for name, method in setting.methods.items() if method.area_level)
        yield Requirement.WEIGHTS, "but `areas` holds none"
        yield Requirement.UNITS, f"but `areas` holds no units. It serves only {able}, and `mse: analytic`"
        if not config.areas.sample_size:
            yield Requirement.SAMPLE_SIZES, "so name their column in `areas.sample_size`"
    if config.population.counts:
        yield Requirement.EACH_X, "and `population.counts` gives only means of x"
    if config.population.weights:
        yield Requirement.EQUAL_UNITS, "so it cannot use `population.weights`"
    if setting.is_survey:
        yield Requirement.WHOLE_RESPONSE, "as only a simulation has"
        if config.sample and not config.sample.weights:
            yield Requirement.WEIGHTS, "so name their column in `sample.weights`"


def _in_the_design(setting: Setting, levels: set[str]) -> Iterator[tuple[Requirement, str]]:
    """The needs that the design does not meet, each with the end of its message."""
    config = setting.loaded.config
    if setting.is_survey and (sample := config.sample):
        key, clusters = "sample", sample.clusters
        if clusters or sample.calibrated_on:
            yield (
                Requirement.SIMPLE_DESIGN,
                f"so it does not fit `sample.{'clusters' if clusters else 'calibrated_on'}`",
            )
        if sample.replicate_weights and not clusters:
            yield Requirement.KNOWN_DESIGN, "so it does not fit `sample.replicate_weights`, which hide the design"
    elif not setting.is_survey and (design := config.design):
        key, clusters = "design", design.clusters.column if design.clusters else None
        yield from _unmet_by_samplers(design)
    else:
        return
    if clusters:
        ending = f"so it does not fit `{key}.clusters`. {_FOR_CLUSTERS}"
        if setting.is_survey:  # drawing again would take single units
            yield Requirement.UNCLUSTERED_SAMPLE, ending
        if clusters != config.population.domain:
            yield Requirement.INDEPENDENT_UNITS, ending
            if clusters not in levels:
                yield Requirement.MODELLED_CLUSTERS, ending


def _unmet_by_samplers(design: DesignConfig) -> Iterator[tuple[Requirement, str]]:
    """Yield the requirements that the samplers' own declarations rule out, each with the end of its message."""
    for sampler in chosen_samplers(design):
        ending = f"so it does not fit `design.{sampler.key}`"
        if sampler.has_nonresponse:
            yield Requirement.FULL_RESPONSE, ending
        if sampler.variance is None:
            yield Requirement.DESIGN_VARIANCE, f"but `design.{sampler.key}` declares none"
        if sampler.variance is not DesignVariance.STRATIFIED:
            yield Requirement.SIMPLE_DESIGN, ending
