"""The `estimators` list with every sweep expanded."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from simstudy.base import limits
from simstudy.config.schema import EstimatorConfig, MseConfig
from simstudy.errors import ConfigError

_PLACEHOLDER = re.compile(r"\{([\w.]+)(?::([^{}]*))?\}")


@dataclass(frozen=True)
class Variant:
    """One estimator of the study, its options not yet checked against its method."""

    name: str
    method: str
    options: Mapping[str, Any]
    mse: MseConfig | None
    key: str
    """Where it stands in the config."""
    family: str
    """The name before the sweep filled it in."""
    swept: Mapping[str, Any]


def expand(estimators: Sequence[EstimatorConfig], source: str) -> tuple[Variant, ...]:
    count = sum(math.prod(map(len, estimator.sweep.values())) for estimator in estimators)
    if count > limits.ESTIMATORS:
        raise ConfigError(f"{source}: estimators: the sweeps give {count:,}; the limit is {limits.ESTIMATORS:,}.")
    variants: dict[str, Variant] = {}
    for number, estimator in enumerate(estimators, 1):
        key = f"estimators[{number}]"
        fixed = estimator.model_extra or {}
        both = fixed.keys() & estimator.sweep.keys()
        if both:
            raise ConfigError(f"{source}: {key}: '{min(both)}' is both an option and in `sweep`.")
        family = estimator.name or estimator.method
        for values in itertools.product(*estimator.sweep.values()):
            swept = dict(zip(estimator.sweep, values, strict=True))
            options = {**fixed, **swept}
            try:
                name = _name(family, options, swept)
            except ValueError as error:
                raise ConfigError(f"{source}: {key}.name: {error}.") from error
            if name in variants:
                raise ConfigError(f"{source}: {key}.name: '{name}' is repeated; {variants[name].key} has it too.")
            variants[name] = Variant(name, estimator.method, _nested(options), estimator.mse, key, family, swept)
    return tuple(variants.values())


def _nested(options: Mapping[str, Any]) -> dict[str, Any]:
    """A swept key such as `options.k` stands for a key inside that option."""
    nested = {key: value for key, value in options.items() if "." not in key}
    for key in (key for key in options if "." in key):
        outer, _, inner = key.partition(".")
        if isinstance(block := nested.get(outer, {}), Mapping):
            nested[outer] = {**block, inner: options[key]}
        else:
            nested[key] = options[key]  # its method refuses it by name
    return nested


def _fill(template: str, values: Mapping[str, Any]) -> str:
    """The template with each {option} replaced. Other braces stay as typed."""

    def replace(match: re.Match[str]) -> str:
        if match[1] not in values:
            return match[0]
        return format(values[match[1]], match[2]) if match[2] else show(values[match[1]])

    return _PLACEHOLDER.sub(replace, template)


def _name(family: str, options: Mapping[str, Any], swept: Mapping[str, Any]) -> str:
    named = {match[1] for match in _PLACEHOLDER.finditer(family)}
    unknown = named - options.keys()
    if swept and unknown:
        raise ValueError(f"{{{min(unknown)}}} is not among its options, {', '.join(options)}")
    unnamed = [f"{key}={show(value)}" for key, value in swept.items() if key not in named]
    return " ".join([_fill(family, options), *unnamed])


def show(value: Any) -> str:
    if isinstance(value, list | tuple):
        return "+".join(map(show, value))
    if value is None:
        return "none"
    if isinstance(value, bool):
        return str(value).lower()
    return str(value)
