"""Numerical loops (kernels) that numba compiles on their first call, and caches on disk for later processes."""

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
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}
_MODES = ("cached", "uncached", "plain")
"""The ways to run kernels, best first: compiled with a disk cache, compiled without one, and as plain Python.

If one mode fails on this machine, all kernels move on to the next.
"""
_PYTHON_FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {}
"""Maps each wrapper that `kernel` returned to the Python function that it wraps."""
_READY: dict[tuple[Callable[..., Any], bool], Callable[..., Any]] = {}
"""The numba version of each Python function, by that function and by whether only other kernels can call it."""
_FIRST_CALL_SECONDS: dict[Callable[..., Any], float] = {}
"""The duration of each kernel's first call, which includes compiling or loading it."""
_broken_ways = 0
"""The number of `_MODES` that have failed, which is also the position of the mode in use."""


def working_seconds() -> float:
    """Return the time in seconds on a clock that leaves out the compiling and loading of kernels.

    With this clock, the duration of the first replicate predicts that of the others.
    """
    return time.perf_counter() - sum(_FIRST_CALL_SECONDS.values())


def kernel(function: Function) -> Function:
    """Decorate a function so that numba compiles it on its first call.

    Each new type of argument compiles the function again, and a read-only array counts as a separate type.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if function in _FIRST_CALL_SECONDS:
            return _run(function, arguments)
        started = time.perf_counter()
        result = _run(function, arguments)
        _FIRST_CALL_SECONDS[function] = time.perf_counter() - started
        return result

    _PYTHON_FUNCTIONS[call] = function
    return cast(Function, call)


def _run(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Call a kernel in the best mode that works. If numba fails, fall back to the next of `_MODES`."""
    global _broken_ways
    while _MODES[_broken_ways] != "plain":
        try:
            return _compiled(function)(*arguments)
        except (np.linalg.LinAlgError, ArithmeticError, MemoryError):  # raised by the kernel, not by numba
            raise
        except Exception as error:  # numba cannot be imported, or its cache cannot be read or written
            _clear_cache()
            _broken_ways += 1
            if _MODES[_broken_ways] == "plain":
                say(
                    f"numba does not work here ({error!r:.200}), so some fits run as plain Python, "
                    "which is much slower."
                )
    with np.errstate(all="ignore"):
        return function(*(np.float64(argument) if type(argument) is float else argument for argument in arguments))


def _compiled(function: Callable[..., Any], is_inner: bool = False) -> Callable[..., Any]:
    """Return the numba version of a function, in which calls to other kernels also go to their numba versions.

    An inner version is only for such calls. It compiles faster, and is cached as a part of its callers.
    """
    key = (function, is_inner and (function, False) not in _READY)
    if key not in _READY:
        import numba  # imported late, since it takes half a second and many studies need no kernel

        callees = {name: _compiled(callee, is_inner=True) for name, callee in _kernels_called_by(function).items()}
        scope = function.__globals__ | callees  # compiled code can call only compiled code
        copy = FunctionType(function.__code__, scope, function.__name__)
        copy.__qualname__ = f"{function.__qualname__}_{_code_hash(function)}"
        is_cached = _MODES[_broken_ways] == "cached" and not is_inner
        _READY[key] = numba.njit(cache=is_cached, no_cpython_wrapper=is_inner, **_OPTIONS)(copy)
    return _READY[key]


def _kernels_called_by(function: Callable[..., Any]) -> dict[str, Callable[..., Any]]:
    """Return the Python function of each kernel that this function calls, by its name."""
    named = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    return {
        name: _PYTHON_FUNCTIONS[item] for name, item in named.items() if callable(item) and item in _PYTHON_FUNCTIONS
    }


def _code_hash(function: Callable[..., Any]) -> str:
    """Return a short hash of a kernel's source file, its module's numeric constants and the `fastmath` options.

    It also covers the kernels that this one calls, since their code is compiled into it.

    The hash becomes part of the name of the cached code. numba itself checks only the file's date, which an installer
    may keep between releases.
    """
    constants = {name: value for name, value in function.__globals__.items() if isinstance(value, int | float)}
    source = Path(inspect.getfile(function)).read_bytes()
    callees = [_code_hash(callee) for callee in _kernels_called_by(function).values()]
    return hashlib.sha256(source + repr((constants, callees, sorted(_OPTIONS["fastmath"]))).encode()).hexdigest()[:12]


def _clear_cache() -> None:
    """Discard the compiled kernels and their disk cache, so that the next process writes undamaged cache files."""
    for dispatcher in _READY.values():
        with suppress(Exception):
            dispatcher._cache.flush()  # type: ignore[attr-defined]
    _READY.clear()
