"""Loops that numba compiles on their first call, and keeps on disk for the next process."""

import hashlib
import inspect
import time
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np

from simstudy.base.terminal import say

Function = TypeVar("Function", bound=Callable[..., Any])
# Sums may be reordered, so that they use the processor's vectors. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_WAYS = ("cached", "uncached", "plain")
"""How kernels can run. If one way is broken on this machine, all kernels go on to the next."""
_SOURCES: dict[Callable[..., Any], Callable[..., Any]] = {}
_READY: dict[Callable[..., Any], Callable[..., Any]] = {}
_DELAYS: dict[Callable[..., Any], float] = {}
"""The seconds of each kernel's first call."""
_broken_ways = 0


def working_seconds() -> float:
    """A clock that stands still while kernels are compiled or loaded, so that a first replicate times the others."""
    return time.perf_counter() - sum(_DELAYS.values())


def kernel(function: Function) -> Function:
    """Each new type of argument compiles it again, and a read-only array is a type of its own."""

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if function in _DELAYS:
            return _run(function, arguments)
        started = time.perf_counter()
        result = _run(function, arguments)
        _DELAYS[function] = time.perf_counter() - started
        return result

    _SOURCES[call] = function
    return cast(Function, call)


def _run(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    global _broken_ways
    while _WAYS[_broken_ways] != "plain":
        try:
            return _compiled(function)(*arguments)
        except (np.linalg.LinAlgError, ArithmeticError, MemoryError):  # the kernel's own
            raise
        except Exception as error:  # numba cannot be imported, or its cache cannot be read or written
            _forget_cache()
            _broken_ways += 1
            if _WAYS[_broken_ways] == "plain":
                say(
                    f"numba does not work here ({error!r:.200}), so some fits run as plain Python, "
                    "which is much slower."
                )
    with np.errstate(all="ignore"):
        return function(*(np.float64(item) if type(item) is float else item for item in arguments))


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    if function not in _READY:
        import numba  # half a second, which a study without such a loop should not pay

        scope = dict(function.__globals__)
        for name in function.__code__.co_names:  # compiled code can call only compiled code
            if callable(other := scope.get(name)) and other in _SOURCES:
                scope[name] = _compiled(_SOURCES[other])
        copy = FunctionType(function.__code__, scope, function.__name__)
        copy.__qualname__ = f"{function.__qualname__}_{_version(function)}"
        _READY[function] = numba.njit(cache=_WAYS[_broken_ways] == "cached", **_OPTIONS)(copy)
    return _READY[function]


def _version(function: Callable[..., Any]) -> str:
    """A name for the cached code. numba goes by a file's date, which an installer may keep between releases."""
    constants = {name: value for name, value in function.__globals__.items() if isinstance(value, int | float)}
    source = Path(inspect.getfile(function)).read_bytes()
    return hashlib.sha256(source + repr((constants, sorted(_OPTIONS["fastmath"]))).encode()).hexdigest()[:12]


def _forget_cache() -> None:
    """So that the next process writes sound files."""
    for dispatcher in _READY.values():
        with suppress(Exception):
            dispatcher._cache.flush()  # type: ignore[attr-defined]
    _READY.clear()
