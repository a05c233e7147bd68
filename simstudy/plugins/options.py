"""A method's options: read from its signature, and checked against a config."""

import inspect
import types
import typing
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, PydanticUserError, create_model

from simstudy.config.fields import as_list, as_text
from simstudy.config.validation import validate
from simstudy.config.yaml_text import SpelledFloat
from simstudy.errors import ConfigError
from simstudy.plugins.interface import Method, OnlyWith, Role, Spellings
from simstudy.plugins.mse import MseEstimator

CODE_ROLES = ("columns", "levels", "domain groups")
_RESERVED = ("name", "method", "sweep", "mse")
_SETTINGS = ConfigDict(extra="forbid", allow_inf_nan=False, arbitrary_types_allowed=True)


@dataclass(frozen=True)
class Option:
    name: str
    annotation: Any
    default: Any
    """`...` if the option is required."""

    @property
    def role(self) -> str | None:
        marked = [part.kind for part in _parts(self.annotation) if isinstance(part, Role)]
        return marked[0] if marked else "formula" if self.name == "model" and str in _parts(self.annotation) else None

    @property
    def conditions(self) -> list[OnlyWith]:
        """What must hold for it to have an effect."""
        return [part for part in _parts(self.annotation) if isinstance(part, OnlyWith)]

    @property
    def choices(self) -> list[Any]:
        """The values that a Literal allows."""
        return [choice for part in _parts(self.annotation) if get_origin(part) is Literal for choice in get_args(part)]

    def respelled(self, value: Any) -> Any:
        for part in _parts(self.annotation):
            if isinstance(part, Spellings):
                value = next(
                    (proper for other, proper in part.pairs if type(other) is type(value) and other == value), value
                )
        if self.role in (*CODE_ROLES, "numeric columns", "any columns"):
            value = as_list(value or [])
            return [as_text(item) for item in value] if isinstance(value, list | tuple) else value
        if self.role == "figures":
            return value
        if self.role or self.annotation is str:
            return str(value) if isinstance(value, Path) else as_text(value)
        return float(value) if isinstance(value, SpelledFloat) else value

    def describe_default(self) -> str:
        if self.default is ...:
            return "required"
        if self.default is None or self.default == ():
            return "optional"
        return f"default {str(self.default).lower() if isinstance(self.default, bool) else self.default}"

    def describe(self) -> str:
        """The type in plain words."""
        choices = self.choices
        if choices and float in _parts(self.annotation):
            choices.insert(0, "number")
        if choices or self.role:
            return " | ".join(map(str, choices)) or str(self.role)
        words = {
            tuple: "list",
            list: "list",
            bool: "true | false",
            dict: "keys and values",
            int: "whole number",
            float: "number",
            str: "text",
        }
        return next(
            (words[kind] for part in _parts(self.annotation) for kind in words if (get_origin(part) or part) is kind),
            "any",
        )


def _parts(annotation: Any) -> Iterator[Any]:
    """The annotation, its alternatives and its markers."""
    yield annotation
    if get_origin(annotation) in (Annotated, typing.Union, types.UnionType):
        for argument in get_args(annotation):
            yield from _parts(argument)


def options_of(method: Method) -> list[Option]:
    where = f"the method '{method.name}'"
    try:
        hints = typing.get_type_hints(method.function, include_extras=True)
    except (NameError, TypeError) as error:
        raise ConfigError(f"{where} has a type hint that cannot be resolved: {error}.") from error
    parameters = list(inspect.signature(method.function).parameters.values())
    if not parameters or parameters[0].kind is inspect.Parameter.KEYWORD_ONLY:
        raise ConfigError(f"{where} must take the sample as its first argument.")
    options = []
    for parameter in parameters[1:]:
        if parameter.kind not in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            raise ConfigError(f"{where} must name each of its options, as in (sample, *, option: float).")
        if parameter.name in _RESERVED:
            raise ConfigError(f"{where} cannot have an option called '{parameter.name}': configs use that key.")
        default = ... if parameter.default is parameter.empty else parameter.default
        options.append(Option(parameter.name, hints.get(parameter.name, Any), default))
    return options


def options_of_mse(kind: type[MseEstimator]) -> list[Option]:
    """Its own options, beside those that every MSE estimator has."""
    own = {name: field for name, field in kind.model_fields.items() if name not in MseEstimator.model_fields}
    return [
        Option(name, field.rebuild_annotation(), ... if field.is_required() else field.default)
        for name, field in own.items()
    ]


def check_options(method: Method, given: Mapping[str, Any], source: str, key: str, folder: Path) -> dict[str, Any]:
    """Every option's value, defaults included. `folder` is what a `File` is relative to."""
    options = {option.name: option for option in options_of(method)}
    values = {name: options[name].respelled(value) if name in options else value for name, value in given.items()}
    checked = validate(_model(method), values, source, key, known=_RESERVED, folder=folder)
    return {name: getattr(checked, f"option_{name}") for name in options}


def option_schema(method: Method) -> dict[str, Any]:
    """JSON Schema for each option. A plugin's own types may have none."""
    try:
        schema = _model(method).model_json_schema()
    except PydanticUserError:
        return {}
    return {} if "$defs" in schema else dict(schema["properties"])


def _model(method: Method) -> type[BaseModel]:
    # Fields go by alias, so that an option may be called `copy` or `json` like pydantic's own attributes.
    fields: dict[str, Any] = {
        f"option_{option.name}": (option.annotation, Field(option.default, alias=option.name))
        for option in options_of(method)
    }
    try:
        return create_model("Options", __config__=_SETTINGS, **fields)
    except PydanticUserError as error:
        raise ConfigError(f"the method '{method.name}' has an option whose type cannot be checked: {error}") from error
