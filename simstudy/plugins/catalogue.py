"""The methods, indicators and measures that a study can use: built in, installed, defined here, or from files."""

import importlib
import sys
import traceback
import types
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from simstudy.base.hashing import hash_of, hash_with_imports
from simstudy.errors import ConfigError, suggestion
from simstudy.indicators import plugins as indicator_plugins
from simstudy.indicators.definitions import ShapeIndicator
from simstudy.plugins import interface, measures
from simstudy.plugins.interface import Method, Revision

ENTRY_POINT_GROUP = "simstudy.estimators"
_BUILT_IN = "simstudy.estimators"
_SERIES_BY_LABEL = Revision("a Series is matched by label", reaches=("pandas", "Series"))
_HIDDEN_COLUMNS = Revision("the design's columns can be hidden", only_if=("hidden design columns",))
_UNFIT_MSE = Revision("an MSE that does not fit the design is left out", only_if=("unfit own MSE",))


@dataclass(frozen=True)
class Catalogue:
    methods: dict[str, Method]
    indicators: dict[str, ShapeIndicator]
    measures: dict[str, measures.Measure]


def load_catalogue(files: Sequence[Path] = ()) -> Catalogue:
    """What a file defines belongs to the study that lists it, and is not seen by the next."""
    _import_installed()
    catalogue = Catalogue(dict(interface.DEFINED), dict(indicator_plugins.DEFINED), dict(measures.DEFINED))
    origins: dict[str, Path] = {}
    for path in dict.fromkeys(files):
        found = _run_file(path)
        for name in [*found.methods, *found.indicators, *found.measures]:
            if origins.setdefault(name, path) != path:
                raise ConfigError(f"{path}: '{name}' is already defined in {origins[name]}.")
        catalogue.methods.update(found.methods)
        catalogue.indicators.update(found.indicators)
        catalogue.measures.update(found.measures)
    indicators = {
        name: replace(item, source=hash_with_imports(item.source, item.function)) if item.function else item
        for name, item in catalogue.indicators.items()
    }
    return Catalogue(
        {name: _with_history(item) for name, item in catalogue.methods.items()}, indicators, catalogue.measures
    )


def built_in_methods() -> dict[str, Method]:
    _import_installed()
    return {name: method for name, method in interface.DEFINED.items() if not method.source}


def identity(method: Method, options: Mapping[str, Any], models: Mapping[str, str]) -> tuple[str, list[str | None]]:
    """What stands for a method's code in a fingerprint, and the formulas that its plain options may name."""
    named = [models.get(str(value)) for value in options.values()] if method.source else []
    return method.source, named


def _with_history(method: Method) -> Method:
    """A plugin also has the corrections to those parts of simstudy that it can have used."""
    if not method.source:
        return method
    corrections = [revision for other in built_in_methods().values() for revision in other.revisions]
    corrections.append(_SERIES_BY_LABEL)
    inherited = [revision for revision in corrections if method.mentions.intersection(revision.reaches)]
    revisions = tuple(dict.fromkeys([*method.revisions, *inherited, _HIDDEN_COLUMNS, _UNFIT_MSE]))
    return replace(method, revisions=revisions, source=hash_with_imports(method.source, method.function))


def get_method(name: str) -> Callable[..., Any]:
    """The function behind a built-in or installed method, for a plugin to call with a sample and options."""
    _import_installed()
    if name not in interface.DEFINED:
        raise ConfigError(f"there is no method '{name}'. {suggestion(name, interface.DEFINED)}")
    return interface.DEFINED[name].function


@cache
def _import_installed() -> None:
    own = dict(interface.DEFINED)
    for family in importlib.import_module(_BUILT_IN).FAMILIES:
        importlib.import_module(f"{_BUILT_IN}.{family}")
    for name in (name for name, method in own.items() if interface.DEFINED[name] is not method):
        warnings.warn(f"'{name}' is a built-in method, so your own of that name is not used.", stacklevel=2)
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        try:
            entry.load()
        except Exception as error:  # one broken package must not stop studies that do not use it
            warnings.warn(f"The installed plugin '{entry.name}' cannot be loaded: {error!r}", stacklevel=2)


def run_module(path: Path) -> types.ModuleType:
    """Run a file of the user's. The module cannot be imported, so it is pickled by value, and reaches the workers."""
    try:
        code = path.read_bytes()
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}.") from error
    module = types.ModuleType(f"simstudy_plugin_{hash_of(code)[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.append(str(path.parent))  # last, so that a file beside it hides no library
    try:
        exec(compile(code, path, "exec"), module.__dict__)
    except Exception as error:
        lines = [
            f", line {step.lineno}" for step in traceback.extract_tb(error.__traceback__) if step.filename == str(path)
        ]
        raise ConfigError(f"{path}{lines[-1] if lines else ''}: {type(error).__name__}: {error}") from error
    finally:
        del sys.modules[module.__name__]
        sys.path.remove(str(path.parent))
    return module


def _run_file(path: Path) -> Catalogue:
    """What the file defines. The registries are left as they were."""
    registries: tuple[dict[str, Any], ...] = (interface.DEFINED, indicator_plugins.DEFINED, measures.DEFINED)
    before = [dict(registry) for registry in registries]
    try:
        run_module(path)
        methods, indicators, own_measures = (
            {name: item for name, item in registry.items() if item is not old.get(name)}
            for registry, old in zip(registries, before, strict=True)
        )
    finally:
        for registry, old in zip(registries, before, strict=True):
            registry.clear()
            registry.update(old)
    digest = hash_of(path.read_bytes())
    return Catalogue(
        {name: replace(item, source=digest) for name, item in methods.items()},
        {name: replace(item, source=digest) for name, item in indicators.items()},
        own_measures,
    )
