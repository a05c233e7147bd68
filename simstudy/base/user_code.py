"""Recognising the user's Python modules, and sending their code to workers exactly as this process loaded it."""

import os
import site
import sys
import sysconfig
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

_LIBRARY_PATHS = ("stdlib", "platstdlib", "purelib", "platlib")


@dataclass(frozen=True)
class Signature:
    """The parameters of a user's function."""

    names: tuple[str, ...]
    required: tuple[str, ...]
    """The parameters that have no default."""
    takes_any: bool
    """Whether it has `...` or `**kwargs`."""
    positional: float
    """The number of arguments that it can take by position, which is infinite with `...` or `*args`."""

    def takes_leading(self, count: int) -> bool:
        return self.positional >= count


def is_built_in(function: Callable[..., Any]) -> bool:
    """Whether the function is part of simstudy, so that every installation has its code."""
    return str(function.__module__).startswith("simstudy.")


def is_user_module(module: object) -> bool:
    """Whether the object is a module that the user may be editing: a .py file outside simstudy and the libraries."""
    if not isinstance(module, ModuleType):
        return False
    file = module.__dict__.get("__file__")  # attribute access would make a lazy module load
    is_source = isinstance(file, str) and file.endswith(".py")
    return (
        is_source
        and module.__name__.partition(".")[0] not in ("simstudy", "__main__")
        and _is_file_outside_libraries(str(file))
    )


@cache
def _is_file_outside_libraries(file: str) -> bool:
    return _is_folder_outside_libraries(os.path.dirname(file))  # noqa: PTH120 - Path is too slow for every module


@cache
def _is_folder_outside_libraries(folder: str) -> bool:
    if "site-packages" in folder or "dist-packages" in folder:
        return not {"site-packages", "dist-packages"}.intersection(Path(folder).parts)
    return not any(Path(folder).resolve().is_relative_to(library) for library in _library_folders())


@cache
def _library_folders() -> set[Path]:
    """Return the folders of Python's standard library and of the installed packages."""
    paths = [*map(sysconfig.get_path, _LIBRARY_PATHS), *site.getsitepackages(), site.getusersitepackages()]
    return {Path(path).resolve() for path in paths}


def user_modules() -> list[ModuleType]:
    """Return the user's modules that this process has imported."""
    return [module for name, module in list(sys.modules.items()) if is_user_module(module) and module.__name__ == name]


def user_file_stamps() -> list[tuple[str, int, int]]:
    """Return the path, modification time and size of each user module's file, from which an edit can be detected."""
    paths = [Path(str(module.__file__)) for module in user_modules()]
    return [(str(path), path.stat().st_mtime_ns, path.stat().st_size) for path in paths if path.is_file()]


def pickle_with_code(content: object, modules: Iterable[ModuleType]) -> bytes:
    """Pickle `content` together with the code that it uses from `modules`. An ordinary pickle only names that code."""
    unregistered = [module for module in modules if module.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    for module in unregistered:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(content))
    finally:
        for module in unregistered:
            cloudpickle.unregister_pickle_by_value(module)


def reduce_with_user_code(kind: type, fields: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return a `__reduce__` value that rebuilds `kind(*fields)` with the user's code included in the pickle.

    A worker that imported the user's modules itself might find an older or a newer version of them.
    """
    try:
        return _rebuild, (kind, pickle_with_code(fields, user_modules()))
    except Exception:  # a module holds something that cannot be pickled, such as a lock, so the worker must import it
        return kind, fields


def _rebuild(kind: type, fields: bytes) -> Any:
    return kind(*cloudpickle.loads(fields))
