"""Loops that numba compiles on their first call, and keeps on disk for the next process."""

import time
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
# Sums may be reordered, so that they use the processor's vectors. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_SOURCES: dict[Callable[..., Any], Callable[..., Any]] = {}
_DELAYS: dict[Callable[..., Any], float] = {}
"""The seconds of each kernel's first call."""


def working_seconds() -> float:
    """A clock that stands still while kernels are compiled or loaded, so that a first replicate times the others."""
    return time.perf_counter() - sum(_DELAYS.values())


def kernel(function: Function) -> Function:
    """Each new type of argument compiles it again, and a read-only array is a type of its own."""

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if function in _DELAYS:
            return _compiled(function)(*arguments)
        started = time.perf_counter()
        result = _compiled(function)(*arguments)
        _DELAYS[function] = time.perf_counter() - started
        return result

    _SOURCES[call] = function
    return cast(Function, call)


@cache
def _compiled(function: Callable[..., Any]) -> Any:
    import numba  # half a second, which a study without such a loop should not pay

    for name in function.__code__.co_names:  # compiled code can call only compiled code
        if callable(other := function.__globals__.get(name)) and other in _SOURCES:
            function.__globals__[name] = _compiled(_SOURCES[other])
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written to
        return numba.njit(**_OPTIONS)(function)
