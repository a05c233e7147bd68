"""Validation of configs, with error messages that give the file, the key and the nearest valid spelling."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from simstudy.errors import ConfigError, suggestion

Model = TypeVar("Model", bound=BaseModel)
_MAX_PROBLEMS_SHOWN = 5
"""The maximum number of problems in one message. Later problems often follow from the first."""
_MIN_SIMILARITY = 0.75
"""The similarity from which a key counts as a misspelling of `method`.

It is high, so that real options do not count.
"""
_MESSAGES = {
    "model_type": "must be a block of keys and values",
    "dict_type": "must be a block of keys and values",
    "tuple_type": "must be a list",
    "string_type": "must be text",
    "too_short": "must not be empty",
    "string_too_short": "must not be empty",
    "int_parsing": "must be a whole number",
    "int_from_float": "must be a whole number",
    "float_parsing": "must be a number",
    "bool_parsing": "must be true or false",
}
"""The wording for each of pydantic's error types that needs no further detail."""


def validate(
    model: type[Model], data: Any, source: str, within: str = "", known: Sequence[str] = (), **context: Any
) -> Model:
    """Return `data` as an instance of a pydantic model, or raise a `ConfigError` that lists the problems.

    For the messages, `source` names the file, and `within` is the key under which the data stand in it. `known` lists
    further valid keys to suggest for a misspelt one. `context` is passed to the model's validators.
    """
    try:
        return model.model_validate(data, context=context)
    except ValidationError as error:
        # A misspelt key is also reported as a missing one: the spelling is the cause, so report only that.
        problems = [problem for problem in error.errors() if problem["type"] == "extra_forbidden"] or error.errors()
        problems = [_as_misspelling(problem) for problem in problems]
        sentences: dict[str, str] = {}
        for problem in problems:
            key = _dotted_key(within, problem["loc"], data)
            # A list whose items were all refused is also reported as too short, which would add nothing.
            if not (problem["type"] == "too_short" and any(reported.startswith(key) for reported in sentences)):
                sentences.setdefault(key, _explain(model, problem, known))
        lines = [": ".join(filter(None, [source, key, sentence])) for key, sentence in sentences.items()]
        raise ConfigError("\n".join(lines[:_MAX_PROBLEMS_SHOWN])) from None


def _as_misspelling(problem: Any) -> Any:
    """Turn pydantic's error for a missing `method` into one for an unknown key, if a key looks like `method` misspelt.

    A block with a `method` allows extra keys for the options, so pydantic does not notice the misspelling itself.
    """
    if problem["type"] == "missing" and isinstance(problem["input"], Mapping) and problem["loc"][-1] == "method":
        keys = list(map(str, problem["input"]))
        similar = difflib.get_close_matches("method", keys, n=1, cutoff=_MIN_SIMILARITY)
        if similar:
            return {**problem, "type": "extra_forbidden", "loc": (*problem["loc"][:-1], similar[0])}
    return problem


def _dotted_key(within: str, location: Sequence[str | int], data: Any) -> str:
    """Return the location of a pydantic error as the user would write the key, such as "estimators[2].model".

    List items count from 1, and the names that pydantic gives to the members of a union are left out.
    """
    key = within
    for step in location:
        if isinstance(step, int) and isinstance(data, list | tuple) and step < len(data):
            key = f"{key}[{step + 1}]"
            data = data[step]
        elif isinstance(data, Mapping) and (step in data or step == location[-1]):
            key = f"{key}.{step}" if key else str(step)
            data = data.get(step)
    return key


def _explain(model: type[BaseModel], problem: Mapping[str, Any], known: Sequence[str]) -> str:
    """Return the sentence that tells the user what is wrong, for one of pydantic's errors."""
    kind = problem["type"]
    given = problem["input"]
    if kind == "extra_forbidden":
        valid_keys = [*_keys_at(model, problem["loc"][:-1]), *known]
        return f"unknown key. {suggestion(problem['loc'][-1], valid_keys)}"
    if kind == "predicate_failed":
        predicate = problem["msg"].split()[1].strip("'")
        return f"must be {predicate}; got {given!r}."
    if kind == "int_parsing_size" or (kind == "less_than_equal" and problem["ctx"]["le"] > 1):
        if "ctx" in problem:
            return f"{given} is past the limit of {problem['ctx']['le']:,}."
        return f"{given} is past the limit."
    if kind == "missing":
        if isinstance(problem["loc"][-1], int):
            return f"has too few values; got {given!r}."
        return "is required."
    if kind == "literal_error":
        choices = re.findall(r"'([^']*)'", problem["ctx"]["expected"]) or [problem["ctx"]["expected"]]
        return f"'{given}' is not valid. {suggestion(given, choices)}"
    if kind == "value_error":
        message = str(problem["ctx"]["error"])
        return message if message.endswith(("?", ".")) else f"{message}."
    expected = _MESSAGES.get(kind, problem["msg"].replace("Input should", "must"))
    if isinstance(given, str | int | float) and given != "":
        return f"{expected}; got {given!r}."
    return f"{expected}."


def _keys_at(model: type[BaseModel], location: Sequence[str | int]) -> list[str]:
    """Return the valid keys of the block at `location` inside `model`."""
    for step in location:
        if step in model.model_fields:
            model = next(_models_in(model.model_fields[str(step)].annotation), model)
    return [field.alias or name for name, field in model.model_fields.items()]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """Yield the pydantic models that occur in a type annotation, at any depth."""
    if get_args(annotation):
        for argument in get_args(annotation):
            yield from _models_in(argument)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
