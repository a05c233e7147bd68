"""Fingerprints of a file's content and of a plugin's code."""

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
from simstudy.base.user_code import is_ours, is_users


def hash_of(content: bytes) -> str:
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
    """A hash of the function's module where that is a file, of its code, and of what it refers to."""
    if is_ours(function):
        return ""
    try:
        module = inspect.getmodule(function)
        text = inspect.getsource(module) if module and module.__name__ != "__main__" else ""
    except (OSError, TypeError):
        text = ""
    return hash_of((text + _describe(function, set())).encode())


def with_imports(code_hash: str, function: Callable[..., Any]) -> str:
    """The hash, changed by the loaded code of the user's other modules that the function's module imports."""
    found: dict[str, ModuleType] = {}
    pending = [getattr(function, "__globals__", {})] if code_hash else []
    while pending:
        for value in list(pending.pop().values()):
            is_defined = inspect.isfunction(value) or inspect.isclass(value) or hasattr(type(value), "cache_info")
            module: Any = sys.modules.get(str(value.__module__)) if is_defined else value
            if is_users(module) and module.__name__ not in {*found, function.__module__}:
                found[module.__name__] = module
                pending.append(vars(module))
    if not found:
        return code_hash
    described = [_members(found[name]) for name in sorted(found)]
    return hash_of((code_hash + repr(described)).encode())


def _members(owner: object) -> list[object]:
    """The functions, classes and plain constants of a module or a class."""
    described: list[object] = []
    for name, value in vars(owner).items():
        if inspect.isclass(value) and value.__module__ == getattr(owner, "__name__", None):
            described.append(_members(value))
        elif not name.startswith("__") or inspect.isfunction(value):
            plain = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else [value]
            is_state = isinstance(value, dict | list) and not name.isupper()  # such as a cache, which fills as it runs
            items = (
                [] if is_state else [getattr(item, "__wrapped__", item) if callable(item) else item for item in plain]
            )
            described.append([name, *(_describe(item, set()) for item in items)])
    return described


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
