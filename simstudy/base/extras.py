"""Optional dependencies."""

import importlib
from types import ModuleType

from simstudy.errors import InputError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = {"sklearn": "scikit-learn"}.get(top := module.partition(".")[0], top.replace("_", "-"))
        raise InputError(
            f"{purpose} needs simstudy's extra `{extra}`. Install it, or run: pip install {package}"
        ) from error
