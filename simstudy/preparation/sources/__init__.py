"""The sources of populations, one to a file.

Each file has `KEY`, the config key that chooses it, and `prepare(loaded, binding)`, which returns the `Study`. One that
sets `PLANS_DESIGN` also says which columns the design needs.
"""

import importlib
import pkgutil
from types import ModuleType

from simstudy.config.loader import LoadedConfig
from simstudy.preparation.sources import register


def source_for(loaded: LoadedConfig) -> ModuleType:
    """The source whose key the config has, or else the fixed register."""
    modules = [importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)]
    chosen = [module for module in modules if module is not register and _is_set(loaded, module.KEY)]
    if len(chosen) > 1:
        raise loaded.error(chosen[0].KEY, f"it cannot be combined with `{chosen[1].KEY}`: both make the populations.")
    return chosen[0] if chosen else register


def _is_set(loaded: LoadedConfig, key: str) -> bool:
    value: object = loaded.config
    for name in key.split("."):
        value = getattr(value, name, None)
    return bool(value)
