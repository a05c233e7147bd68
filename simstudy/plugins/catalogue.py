"""Finding the methods, indicators and measures that a study can use.

They may be built in, installed as a package, defined in this process, or defined in the files under `plugins`.
"""

import importlib
import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from simstudy.base.hashing import hash_of, hash_with_imports
from simstudy.config.fields import is_r_file
from simstudy.errors import ConfigError, suggestion
from simstudy.indicators import plugins as indicator_plugins
from simstudy.indicators.definitions import ShapeIndicator
from simstudy.plugins import interface, measures
from simstudy.plugins.interface import Method, Revision
from simstudy.user_functions.python import run_module

ENTRY_POINT_GROUP = "simstudy.estimators"
"""The entry-point group in which an installed package names its plugin modules."""
_BUILT_IN_PACKAGE = "simstudy.estimators"
# Corrections to the way that simstudy calls plugins. They make a plugin's older stored results stale.
_SERIES_BY_LABEL = Revision("a Series is matched by label", plugin_keywords=("pandas", "Series"))
_HIDDEN_COLUMNS = Revision("the design's columns can be hidden", only_if=("hidden design columns",))
_UNFIT_MSE = Revision("an MSE that does not fit the design is left out", only_if=("unfit own MSE",))


@dataclass(frozen=True)
class Catalogue:
    """The methods, plugin indicators and plugin measures that one study can use, each by its name."""

    methods: dict[str, Method]
    indicators: dict[str, ShapeIndicator]
    measures: dict[str, measures.Measure]


def load_catalogue(files: Sequence[Path] = ()) -> Catalogue:
    """Return the methods, indicators and measures that a study with these plugin files can use.

    What a file defines is available only to the study that lists it, and not to later studies in the same process.
    """
    _import_installed()
    catalogue = Catalogue(dict(interface.DEFINED), dict(indicator_plugins.DEFINED), dict(measures.DEFINED))
    file_of_name: dict[str, Path] = {}
    for path in dict.fromkeys(files):
        if is_r_file(path):
            raise ConfigError(
                f"{path}: `plugins` takes Python files. Name an R file where its function is used, as in "
                f"{{method: r, file: {path.name}, function: NAME}}, or under `report.measures` as "
                f"{{file: {path.name}, function: NAME}}."
            )
        defined = _load_plugin_file(path)
        for name in [*defined.methods, *defined.indicators, *defined.measures]:
            if file_of_name.setdefault(name, path) != path:
                raise ConfigError(f"{path}: '{name}' is already defined in {file_of_name[name]}.")
        catalogue.methods.update(defined.methods)
        catalogue.indicators.update(defined.indicators)
        catalogue.measures.update(defined.measures)
    indicators = {
        name: replace(indicator, source=hash_with_imports(indicator.source, indicator.function))
        if indicator.function
        else indicator
        for name, indicator in catalogue.indicators.items()
    }
    methods = {name: _with_inherited_revisions(method) for name, method in catalogue.methods.items()}
    return Catalogue(methods, indicators, catalogue.measures)


def method_in_file(path: Path, name: str) -> Method:
    """Return the method whose function has this name in a Python file. The function need not have a decorator."""
    methods = _load_plugin_file(path, estimator_function=name).methods
    return _with_inherited_revisions(next(method for method in methods.values() if method.function.__name__ == name))


def built_in_methods() -> dict[str, Method]:
    """Return the methods that come with simstudy, by name."""
    _import_installed()
    return {name: method for name, method in interface.DEFINED.items() if not method.source}


def code_fingerprint(
    method: Method, options: Mapping[str, Any], models: Mapping[str, str]
) -> tuple[str, list[str | None]]:
    """Return the parts of an estimator's fingerprint that identify a plugin's code and the models that it may use.

    The first part is the hash of the code. The second has an entry for each option: the formula in `models` that its
    value names, or None. Both are empty for a built-in method.
    """
    formulas = [models.get(str(value)) for value in options.values()] if method.source else []
    return method.source, formulas


def _with_inherited_revisions(method: Method) -> Method:
    """Return a plugin's method with the revisions of those parts of simstudy that its code may have used.

    Its code hash is also extended to the user's modules that it imports. A built-in method is returned unchanged.
    """
    if not method.source:
        return method
    corrections = [revision for built_in in built_in_methods().values() for revision in built_in.revisions]
    corrections.append(_SERIES_BY_LABEL)
    inherited = [revision for revision in corrections if method.mentions.intersection(revision.plugin_keywords)]
    revisions = tuple(dict.fromkeys([*method.revisions, *inherited, _HIDDEN_COLUMNS, _UNFIT_MSE]))
    return replace(method, revisions=revisions, source=hash_with_imports(method.source, method.function))


def get_method(name: str) -> Callable[..., Any]:
    """Return the function behind a method, so that a plugin can call it and build on its result.

    The options that you pass to the function are not checked or prepared as a config's are. A model must therefore come
    from an option of type `Formula` of your own method.

    Args:
        name: The name of a method that is built in, installed, or defined in this process.

    Returns:
        The function. It takes a `Sample` and the method's options as keyword arguments, and returns an `Estimate` or an
            array of domain totals.

    Raises:
        ConfigError: If there is no method of that name.

    Example:
        Call the built-in GREG, and replace any negative total by 0.

            >>> import pandas as pd
            >>> import simstudy
            >>> @simstudy.estimator("non_negative_greg")
            ... def non_negative_greg(sample, *, model: simstudy.Formula):
            ...     return simstudy.get_method("greg")(sample, model=model).totals.clip(min=0)
            >>> register = pd.DataFrame({"id": range(6), "region": list("AAABBB"), "x": range(1, 7)})
            >>> survey = pd.DataFrame({"id": [0, 1, 3, 4], "region": list("AABB"), "y": [2, 4, 8, 10], "weight": 1.5})
            >>> config = {
            ...     "population": {"file": register, "id": "id", "domain": "region", "response": "y"},
            ...     "sample": {"file": survey, "weights": "weight"},
            ...     "estimators": [{"method": "non_negative_greg", "model": "x"}],
            ... }
            >>> simstudy.estimate(config, jobs=1).estimates["estimate"].round(1).tolist()
            [12.0, 30.0]
    """
    _import_installed()
    if name not in interface.DEFINED:
        raise ConfigError(f"there is no method '{name}'. {suggestion(name, interface.DEFINED)}")
    return interface.DEFINED[name].function


@cache
def _import_installed() -> None:
    """Import the built-in estimators and the installed plugin packages, which registers their methods."""
    defined_earlier = dict(interface.DEFINED)
    for family in importlib.import_module(_BUILT_IN_PACKAGE).FAMILIES:
        importlib.import_module(f"{_BUILT_IN_PACKAGE}.{family}")
    for name, method in defined_earlier.items():
        if interface.DEFINED[name] is not method:
            message = f"'{name}' is a built-in method, so your method of that name is not used. Choose another name."
            warnings.warn(message, stacklevel=2)
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        try:
            entry.load()
        except Exception as error:  # one broken package must not stop studies that do not use it
            warnings.warn(f"The installed plugin '{entry.name}' cannot be loaded: {error!r}", stacklevel=2)


def _load_plugin_file(path: Path, estimator_function: str | None = None) -> Catalogue:
    """Run a plugin file, and return the methods, indicators and measures that it defines.

    The function called `estimator_function` becomes a method even if it is not decorated. The global registries are
    restored afterwards.
    """
    registries: tuple[dict[str, Any], ...] = (interface.DEFINED, indicator_plugins.DEFINED, measures.DEFINED)
    before = [dict(registry) for registry in registries]
    try:
        members = vars(run_module(path))
        if estimator_function:
            functions = {name: member for name, member in members.items() if inspect.isfunction(member)}
            if (function := functions.get(estimator_function)) is None:
                hint = suggestion(estimator_function, functions)
                raise ConfigError(f"{path} has no function '{estimator_function}'. {hint}".strip())
            if not any(method.function is function for method in interface.DEFINED.values()):
                interface.estimator(f"{path.name}:{estimator_function}")(function)
        new_methods, new_indicators, new_measures = (
            {name: entry for name, entry in registry.items() if entry is not old.get(name)}
            for registry, old in zip(registries, before, strict=True)
        )
    finally:
        for registry, old in zip(registries, before, strict=True):
            registry.clear()
            registry.update(old)
    digest = hash_of(path.read_bytes())
    return Catalogue(
        {name: replace(method, source=digest) for name, method in new_methods.items()},
        {name: replace(indicator, source=digest) for name, indicator in new_indicators.items()},
        new_measures,
    )
