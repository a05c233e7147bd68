"""A fingerprint of a plugin's code."""

import hashlib
import inspect
import re
from collections.abc import Callable
from typing import Any


def is_ours(function: Callable[..., Any]) -> bool:
    """Whether its code comes with simstudy, so that every installation has it."""
    return str(function.__module__).startswith("simstudy.")


def source_hash(function: Callable[..., Any]) -> str:
    """A hash of the function's module where that is a file, of its code, and of what it refers to."""
    if is_ours(function):
        return ""
    try:
        module = inspect.getmodule(function)
        text = inspect.getsource(module) if module and module.__name__ != "__main__" else ""
    except (OSError, TypeError):
        text = ""
    return hashlib.sha256((text + _describe(function, set())).encode()).hexdigest()


def mentioned_words(function: Callable[..., Any]) -> frozenset[str]:
    """The names in a plugin's code and in its module's, with the libraries that these come from."""
    if is_ours(function):
        return frozenset()
    words = set(re.findall(r"[A-Za-z_]+", _describe(function, set())))
    for name, value in getattr(function, "__globals__", {}).items():
        if name in words:
            words.add(str(getattr(value, "__module__", None) or getattr(value, "__name__", "")).partition(".")[0])
    return frozenset(words)


def _describe(value: Any, seen: set[int]) -> str:
    if inspect.iscode(value):
        return repr((value.co_code, value.co_names, [_describe(constant, seen) for constant in value.co_consts]))
    if inspect.isfunction(value) and id(value) not in seen and not is_ours(value):
        seen.add(id(value))
        referred = [value.__globals__.get(name) for name in value.__code__.co_names]
        referred += [cell.cell_contents for cell in value.__closure__ or ()]
        referred += [value.__code__, *(value.__kwdefaults__ or {}).values()]
        return repr([_describe(item, seen) for item in referred])
    return repr(value) if isinstance(value, str | int | float) else ""
