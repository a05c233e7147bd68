"""Optional dependencies."""

import importlib
from types import ModuleType

from simstudy.errors import InputError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or raise an `InputError` that says how to install it.

    `extra` is the extra of simstudy that installs the module. `purpose` names what needs it, and starts the message.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        top_level = module.partition(".")[0]
        package = "scikit-learn" if top_level == "sklearn" else top_level.replace("_", "-")
        raise InputError(
            f"{purpose} needs simstudy's extra `{extra}`. Install it, or run: pip install {package}"
        ) from error
