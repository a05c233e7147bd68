"""Hashes of file contents, arrays and plugin code, from which the fingerprints of stored results are made."""

import hashlib
import inspect
import json
import re
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from simstudy.base.arrays import Groups, PackedLabels
from simstudy.base.user_code import is_built_in, is_user_module


def hash_of(content: bytes) -> str:
    """Return the SHA-256 hash of the bytes, in hexadecimal."""
    return hashlib.sha256(content).hexdigest()


def digest(*parts: object) -> str:
    """Hash a sequence of arrays, groupings and plain values, in a way that is the same on every machine."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, Groups):
            hasher.update(digest(part.labels, part.codes).encode())
        elif isinstance(part, np.ndarray):
            hasher.update(np.ascontiguousarray(part, dtype="<f8").data)
        elif isinstance(part, PackedLabels):
            hasher.update(part.as_json() or json.dumps(list(part)).encode())
        else:
            hasher.update(json.dumps(part, default=str).encode())
    return hasher.hexdigest()


def source_hash(function: Callable[..., Any]) -> str:
    """Return a hash that changes when a plugin's code changes. For simstudy's built-in functions it is "".

    The hash covers the source of the function's module (if that is a file), the function's bytecode, and the functions
    and constants that it refers to.
    """
    if is_built_in(function):
        return ""
    try:
        module = inspect.getmodule(function)
        text = inspect.getsource(module) if module and module.__name__ != "__main__" else ""
    except (OSError, TypeError):
        text = ""
    return hash_of((text + _describe_code(function, set())).encode())


def hash_with_imports(code_hash: str, function: Callable[..., Any]) -> str:
    """Extend a plugin's `code_hash` to cover the user's other modules that the plugin's module imports.

    Indirect imports count too. The code is hashed as it was loaded. Without such modules, `code_hash` is returned
    unchanged.
    """
    imported: dict[str, ModuleType] = {}
    namespaces = [getattr(function, "__globals__", {})] if code_hash else []
    while namespaces:
        for value in list(namespaces.pop().values()):
            is_function_or_class = (
                inspect.isfunction(value) or inspect.isclass(value) or hasattr(type(value), "cache_info")
            )
            module: Any = sys.modules.get(str(value.__module__)) if is_function_or_class else value
            if is_user_module(module) and module.__name__ not in {*imported, function.__module__}:
                imported[module.__name__] = module
                namespaces.append(vars(module))
    if not imported:
        return code_hash
    described = [_describe_members(imported[name]) for name in sorted(imported)]
    return hash_of((code_hash + repr(described)).encode())


def _describe_members(owner: object) -> list[object]:
    """Describe the functions, classes and simple constants of a module or a class, for hashing."""
    described: list[object] = []
    for name, value in vars(owner).items():
        if inspect.isclass(value) and value.__module__ == getattr(owner, "__name__", None):
            described.append(_describe_members(value))
        elif not name.startswith("__") or inspect.isfunction(value):
            described.append([name, *(_describe_code(part, set()) for part in _parts_to_hash(name, value))])
    return described


def _parts_to_hash(name: str, value: object) -> list[object]:
    """Return the elements of a dict, list or tuple, or else the value alone. Decorated functions are unwrapped.

    A dict or a list gives no elements unless its name is in capitals, because it may be a cache that fills in a run.
    """
    if isinstance(value, dict | list) and not name.isupper():
        return []
    if isinstance(value, dict):
        parts = list(value.values())
    elif isinstance(value, list | tuple):
        parts = list(value)
    else:
        parts = [value]
    return [getattr(part, "__wrapped__", part) if callable(part) else part for part in parts]


def mentioned_words(function: Callable[..., Any]) -> frozenset[str]:
    """Return the words that occur in a plugin's code, and the packages that its global names come from.

    The user's functions that the plugin refers to are searched too. For simstudy's built-in functions the set is empty.
    """
    if is_built_in(function):
        return frozenset()
    words = set(re.findall(r"[A-Za-z_]+", _describe_code(function, set())))
    for name, value in getattr(function, "__globals__", {}).items():
        if name in words:
            words.add(str(getattr(value, "__module__", None) or getattr(value, "__name__", "")).partition(".")[0])
    return frozenset(words)


def _describe_code(value: Any, seen: set[int]) -> str:
    """Return text that identifies a value for hashing: a function's bytecode, or the `repr` of a string or a number.

    A user's function is described together with everything that it refers to. `seen` holds the ids of the functions
    that are already described, which ends recursion. Any other value gives "".
    """
    if inspect.iscode(value):
        return repr((value.co_code, value.co_names, [_describe_code(constant, seen) for constant in value.co_consts]))
    if inspect.isfunction(value) and id(value) not in seen and not is_built_in(value):
        seen.add(id(value))
        referred = [value.__globals__.get(name) for name in value.__code__.co_names]
        referred += [cell.cell_contents for cell in value.__closure__ or ()]
        referred += [value.__code__, *(value.__kwdefaults__ or {}).values()]
        return repr([_describe_code(item, seen) for item in referred])
    return repr(value) if isinstance(value, str | int | float) else ""
