"""The sources of a simulation's populations, one in each module.

Each module has `KEY`, the config key that selects it, and `prepare(loaded, binding)`, which returns the `Study`. A
module that sets `PLANS_DESIGN` adds the design's columns to `binding.needs` itself.
"""

import importlib
import pkgutil
from types import ModuleType

from simstudy.config.loader import LoadedConfig
from simstudy.preparation.sources import register


def source_for(loaded: LoadedConfig) -> ModuleType:
    """Return the module of the source of populations that the config selects. The default is the fixed register."""
    modules = [importlib.import_module(f"{__name__}.{entry.name}") for entry in pkgutil.iter_modules(__path__)]
    chosen = [module for module in modules if module is not register and _is_set(loaded, module.KEY)]
    if len(chosen) > 1:
        raise loaded.error(chosen[0].KEY, f"it cannot be combined with `{chosen[1].KEY}`: both make the populations.")
    return chosen[0] if chosen else register


def _is_set(loaded: LoadedConfig, key: str) -> bool:
    """Whether the config has a value that is not empty or false at this dotted key, such as "population.redraw"."""
    value: object = loaded.config
    for name in key.split("."):
        value = getattr(value, name, None)
    return bool(value)
