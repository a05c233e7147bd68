"""Validation whose errors give the file, the key and the nearest valid spelling."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from simstudy.errors import ConfigError, suggestion

Model = TypeVar("Model", bound=BaseModel)
_MOST_SHOWN = 5
"""A message lists at most so many problems, since later ones often follow from the first."""
_MISSPELLING_LIKENESS = 0.75
"""A key must be this much like `method` to count as a slip for it, so that a real option is not taken for one."""
_EXPECTED = {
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


def validate(
    model: type[Model], data: Any, source: str, within: str = "", known: Sequence[str] = (), **context: Any
) -> Model:
    """Return `data` as a `model`. `source` is the file, and `within` the key under which the data stand in it.

    `known` are further keys that a misspelt one may have been meant for.
    """
    try:
        return model.model_validate(data, context=context)
    except ValidationError as error:
        # A misspelt key is also reported as a missing one: the spelling is the cause, so it stands alone.
        problems = [problem for problem in error.errors() if problem["type"] == "extra_forbidden"] or error.errors()
        problems = [_as_misspelling(problem) for problem in problems]
        sentences: dict[str, str] = {}
        for problem in problems:
            key = _key(within, problem["loc"], data)
            if not (problem["type"] == "too_short" and any(other.startswith(key) for other in sentences)):
                sentences.setdefault(key, _explain(model, problem, known))
        lines = [": ".join(filter(None, [source, key, sentence])) for key, sentence in sentences.items()]
        raise ConfigError("\n".join(lines[:_MOST_SHOWN])) from None


def _as_misspelling(problem: Any) -> Any:
    """Where extra keys are allowed, a required key that is missing may stand there misspelt."""
    if problem["type"] == "missing" and isinstance(problem["input"], Mapping) and problem["loc"][-1] == "method":
        keys = list(map(str, problem["input"]))
        near = difflib.get_close_matches("method", keys, n=1, cutoff=_MISSPELLING_LIKENESS)
        if near:
            return {**problem, "type": "extra_forbidden", "loc": (*problem["loc"][:-1], near[0])}
    return problem


def _key(within: str, location: Sequence[str | int], data: Any) -> str:
    """The key as the user sees it: list items count from 1, and the names of a union's members are left out."""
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
    expected = _EXPECTED.get(kind, problem["msg"].replace("Input should", "must"))
    if isinstance(given, str | int | float) and given != "":
        return f"{expected}; got {given!r}."
    return f"{expected}."


def _keys_at(model: type[BaseModel], location: Sequence[str | int]) -> list[str]:
    for step in location:
        if step in model.model_fields:
            model = next(_sections(model.model_fields[str(step)].annotation), model)
    return [field.alias or name for name, field in model.model_fields.items()]


def _sections(annotation: Any) -> Iterator[type[BaseModel]]:
    if get_args(annotation):
        for argument in get_args(annotation):
            yield from _sections(argument)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
