"""The user's own code: telling it from libraries, and taking it to workers as this process has it."""

import os
import site
import sys
import sysconfig
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

_LIBRARY_PATHS = ("stdlib", "platstdlib", "purelib", "platlib")


def is_ours(function: Callable[..., Any]) -> bool:
    """Whether its code comes with simstudy, so that every installation has it."""
    return str(function.__module__).startswith("simstudy.")


def is_users(module: object) -> bool:
    """Whether it is a Python file outside simstudy and the installed libraries, which the user may be editing."""
    if not isinstance(module, ModuleType):
        return False
    file = module.__dict__.get("__file__")  # not by attribute, which would wake a lazy module
    is_source = isinstance(file, str) and file.endswith(".py")
    return is_source and module.__name__.partition(".")[0] not in ("simstudy", "__main__") and _is_outside(str(file))


@cache
def _is_outside(file: str) -> bool:
    return _is_folder_outside(os.path.dirname(file))  # noqa: PTH120 - it is asked of every loaded module


@cache
def _is_folder_outside(folder: str) -> bool:
    if "site-packages" in folder or "dist-packages" in folder:
        return not {"site-packages", "dist-packages"}.intersection(Path(folder).parts)
    return not any(Path(folder).resolve().is_relative_to(library) for library in _libraries())


@cache
def _libraries() -> set[Path]:
    paths = [*map(sysconfig.get_path, _LIBRARY_PATHS), *site.getsitepackages(), site.getusersitepackages()]
    return {Path(path).resolve() for path in paths}


def users_modules() -> list[ModuleType]:
    return [module for name, module in list(sys.modules.items()) if is_users(module) and module.__name__ == name]


def state_of_users_files() -> list[tuple[str, int, int]]:
    """It changes when one of them is edited."""
    paths = [Path(str(module.__file__)) for module in users_modules()]
    return [(str(path), path.stat().st_mtime_ns, path.stat().st_size) for path in paths if path.is_file()]


def by_value(content: object, modules: Iterable[ModuleType]) -> bytes:
    """A pickle that holds the code of these modules, where it would otherwise name them."""
    fresh = [module for module in modules if module.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    for module in fresh:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(content))
    finally:
        for module in fresh:
            cloudpickle.unregister_pickle_by_value(module)


def with_its_code(kind: type, fields: tuple[Any, ...]) -> tuple[Any, ...]:
    """For `__reduce__`. A worker that imported the user's modules itself might find an older or a newer version."""
    try:
        return _rebuilt, (kind, by_value(fields, users_modules()))
    except Exception:  # a module may hold what cannot be pickled, such as a lock. Then the worker imports it
        return kind, fields


def _rebuilt(kind: type, fields: bytes) -> Any:
    return kind(*cloudpickle.loads(fields))
