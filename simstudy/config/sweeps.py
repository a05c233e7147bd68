"""Expansion of the sweeps in a config's `estimators`, into one estimator for each combination of options."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field

from simstudy.base import limits
from simstudy.config.fields import Section, Texts
from simstudy.config.schema import EstimatorConfig, MseConfig
from simstudy.config.validation import validate
from simstudy.errors import ConfigError

_PLACEHOLDER = re.compile(r"\{([\w.]+)(?::([^{}]*))?\}")


@dataclass(frozen=True)
class Variant:
    """One estimator of the study after sweeps are expanded. Its options are not yet checked against its method."""

    name: str
    method: str
    options: Mapping[str, Any]
    mse: MseConfig | None
    key: str
    """The position of the estimator in the config, for messages, such as "estimators[2]"."""
    family: str
    """The name that all estimators of one sweep share, before the swept values are filled in."""
    swept: Mapping[str, Any]
    """The value that each swept option has for this estimator."""


def expand_sweeps(estimators: Sequence[EstimatorConfig], source: str) -> tuple[Variant, ...]:
    """Return the study's estimators, with one for each combination of values in an estimator's `sweep`."""
    estimators_by_key = [
        (f"estimators[{number}]", single)
        for number, estimator in enumerate(estimators, 1)
        for single in _one_for_each_variant(estimator, f"{source}: estimators[{number}]")
    ]
    count = sum(math.prod(map(len, estimator.sweep.values())) for _, estimator in estimators_by_key)
    if count > limits.ESTIMATORS:
        raise ConfigError(
            f"{source}: estimators: the sweeps give {count:,} estimators; the limit is {limits.ESTIMATORS:,}."
        )
    variants: dict[str, Variant] = {}
    for key, estimator in estimators_by_key:
        fixed = estimator.model_extra or {}
        fixed_and_swept = fixed.keys() & estimator.sweep.keys()
        if fixed_and_swept:
            raise ConfigError(
                f"{source}: {key}: '{min(fixed_and_swept)}' is both an option and in `sweep`. Remove one of them."
            )
        family = estimator.name or estimator.method
        for values in itertools.product(*estimator.sweep.values()):
            swept = dict(zip(estimator.sweep, values, strict=True))
            options = {**fixed, **swept}
            try:
                name = _variant_name(family, options, swept)
            except ValueError as error:
                raise ConfigError(f"{source}: {key}.name: {error}.") from error
            if name in variants:
                raise ConfigError(f"{source}: {key}.name: '{name}' is repeated; {variants[name].key} has it too.")
            variants[name] = Variant(
                name, estimator.method, _nest_dotted_keys(options), estimator.mse, key, family, swept
            )
    return tuple(variants.values())


class _Variants(Section):
    variants: Annotated[Texts, Field(min_length=1)]


def _one_for_each_variant(estimator: EstimatorConfig, where: str) -> list[EstimatorConfig]:
    """Turn an R function with `variants` into one estimator for each, with its name and its option `variant`."""
    options = dict(estimator.model_extra or {})
    if estimator.method != "r" or options.get("variants") is None:
        return [estimator]
    if "variant" in options.keys() | estimator.sweep.keys():
        raise ConfigError(f"{where}: give either `variants` or `variant`.")
    variants = validate(_Variants, {"variants": options.pop("variants")}, where).variants
    template = estimator.name or estimator.method
    if "variant" not in (match[1] for match in _PLACEHOLDER.finditer(template)):
        template += " variant={variant}"
    common: dict[str, Any] = {"method": estimator.method, "sweep": estimator.sweep, "mse": estimator.mse, **options}
    return [
        EstimatorConfig.model_validate(
            common | {"name": _fill_placeholders(template, {"variant": variant}), "variant": variant}
        )
        for variant in variants
    ]


def _nest_dotted_keys(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options with each dotted key, such as `options.k`, moved inside the option before the dot."""
    nested = {key: value for key, value in options.items() if "." not in key}
    for key in (key for key in options if "." in key):
        outer, _, inner = key.partition(".")
        if isinstance(block := nested.get(outer, {}), Mapping):
            nested[outer] = {**block, inner: options[key]}
        else:
            nested[key] = options[key]  # left as it is, so that the method's validation reports this key
    return nested


def _fill_placeholders(template: str, values: Mapping[str, Any]) -> str:
    """Return the template with each {option} replaced by that option's value. Other braces stay as they were typed."""

    def replace(match: re.Match[str]) -> str:
        if match[1] not in values:
            return match[0]
        return format(values[match[1]], match[2]) if match[2] else format_value(values[match[1]])

    return _PLACEHOLDER.sub(replace, template)


def _variant_name(family: str, options: Mapping[str, Any], swept: Mapping[str, Any]) -> str:
    """Return an estimator's name: `family` with its placeholders filled, then any other swept options as key=value."""
    placeholders = {match[1] for match in _PLACEHOLDER.finditer(family)}
    unknown = placeholders - options.keys()
    if swept and unknown:
        raise ValueError(f"{{{min(unknown)}}} is not among the estimator's options, which are {', '.join(options)}")
    unnamed = [f"{key}={format_value(value)}" for key, value in swept.items() if key not in placeholders]
    return " ".join([_fill_placeholders(family, options), *unnamed])


def format_value(value: Any) -> str:
    """Format a config value for use in a name or a label. A list becomes "a+b", None "none", and True "true"."""
    if isinstance(value, list | tuple):
        return "+".join(map(format_value, value))
    if value is None:
        return "none"
    if isinstance(value, bool):
        return str(value).lower()
    return str(value)
