"""Reading a method's options from its function's signature, and validating the values that a config gives them."""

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
"""The roles of the options that name categorical columns."""
_RESERVED_NAMES = ("name", "method", "sweep", "mse")
"""The keys that every estimator has in a config, which therefore cannot be the names of options."""
_PYDANTIC_CONFIG = ConfigDict(extra="forbid", allow_inf_nan=False, arbitrary_types_allowed=True)


@dataclass(frozen=True)
class Option:
    """One option of a method or an MSE estimator: its name, its type annotation and its default value."""

    name: str
    annotation: Any
    default: Any
    """The default value, or `...` if the option is required."""

    @property
    def role(self) -> str | None:
        """What the option's value refers to, such as "formula" or "column" (see `Role`); None for a plain value.

        An option called `model` that accepts a string is a formula, even without the annotation.
        """
        marked = [part.kind for part in _annotation_parts(self.annotation) if isinstance(part, Role)]
        if marked:
            return marked[0]
        return "formula" if self.name == "model" and str in _annotation_parts(self.annotation) else None

    @property
    def conditions(self) -> list[OnlyWith]:
        """The conditions on other options that must hold for this option to have an effect."""
        return [part for part in _annotation_parts(self.annotation) if isinstance(part, OnlyWith)]

    @property
    def choices(self) -> list[Any]:
        """The values that the `Literal` in the option's type allows. The list is empty if there is no `Literal`."""
        return [
            choice
            for part in _annotation_parts(self.annotation)
            if get_origin(part) is Literal
            for choice in get_args(part)
        ]

    def respelled(self, value: Any) -> Any:
        """Convert a value from a config to the form that the option's type expects, before it is validated.

        An alternative spelling becomes the standard one, a single column name becomes a list, and a name that YAML read
        as a number becomes text.
        """
        for part in _annotation_parts(self.annotation):
            if isinstance(part, Spellings):
                for alternative, standard in part.pairs:
                    if type(alternative) is type(value) and alternative == value:
                        value = standard
                        break
        if self.role in (*CODE_ROLES, "numeric columns", "any columns"):
            value = as_list(value or [])
            return [as_text(item) for item in value] if isinstance(value, list | tuple) else value
        if self.role == "figures":
            return value
        if self.role or self.annotation is str:
            return str(value) if isinstance(value, Path) else as_text(value)
        return float(value) if isinstance(value, SpelledFloat) else value

    def describe_default(self) -> str:
        """Return "required", "optional" or the default value in words, for `simstudy list`."""
        if self.default is ...:
            return "required"
        if self.default is None or self.default == ():
            return "optional"
        return f"default {str(self.default).lower() if isinstance(self.default, bool) else self.default}"

    def describe(self) -> str:
        """Return the option's type or its choices in plain words, such as "whole number", for `simstudy list`."""
        choices = self.choices
        if choices and float in _annotation_parts(self.annotation):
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
        for part in _annotation_parts(self.annotation):
            for kind, word in words.items():
                if (get_origin(part) or part) is kind:
                    return word
        return "any"


def _annotation_parts(annotation: Any) -> Iterator[Any]:
    """Yield a type annotation and, recursively, the members of its unions and the markers of its `Annotated`."""
    yield annotation
    if get_origin(annotation) in (Annotated, typing.Union, types.UnionType):
        for argument in get_args(annotation):
            yield from _annotation_parts(argument)


def options_of(method: Method) -> list[Option]:
    """Return a method's options, which are the parameters of its function after the sample."""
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
        if parameter.name in _RESERVED_NAMES:
            raise ConfigError(f"{where} cannot have an option called '{parameter.name}': configs use that key.")
        default = ... if parameter.default is parameter.empty else parameter.default
        options.append(Option(parameter.name, hints.get(parameter.name, Any), default))
    return options


def options_of_mse(kind: type[MseEstimator]) -> list[Option]:
    """Return the options that are specific to an MSE estimator, without those that all MSE estimators share."""
    specific = {name: field for name, field in kind.model_fields.items() if name not in MseEstimator.model_fields}
    return [
        Option(name, field.rebuild_annotation(), ... if field.is_required() else field.default)
        for name, field in specific.items()
    ]


def check_options(method: Method, given: Mapping[str, Any], source: str, key: str, folder: Path) -> dict[str, Any]:
    """Validate the option values that a config gives a method, and return all values, including the defaults.

    `source` and `key` name the config and the estimator's place in it, for error messages. An option of type `File` is
    relative to `folder`.
    """
    options = {option.name: option for option in options_of(method)}
    values = {name: options[name].respelled(value) if name in options else value for name, value in given.items()}
    checked = validate(_options_model(method), values, source, key, known=_RESERVED_NAMES, folder=folder)
    return {name: getattr(checked, f"option_{name}") for name in options}


def option_schema(method: Method) -> dict[str, Any]:
    """Return the JSON Schema of each of a method's options, by name.

    The result is empty if a plugin's own types have no schema, or need separate definitions.
    """
    try:
        schema = _options_model(method).model_json_schema()
    except PydanticUserError:
        return {}
    return {} if "$defs" in schema else dict(schema["properties"])


def _options_model(method: Method) -> type[BaseModel]:
    """Build the pydantic model that validates a method's options. Its fields are called `option_<name>`."""
    # The option's name is only an alias, because a name such as `copy` or `json` would clash with pydantic's own.
    fields: dict[str, Any] = {
        f"option_{option.name}": (option.annotation, Field(option.default, alias=option.name))
        for option in options_of(method)
    }
    try:
        return create_model("Options", __config__=_PYDANTIC_CONFIG, **fields)
    except PydanticUserError as error:
        raise ConfigError(f"the method '{method.name}' has an option whose type cannot be checked: {error}") from error
