"""The versions of the libraries that have a part in the numbers."""

import platform
import sys
from functools import cache
from importlib.metadata import version

from simstudy.base.child_processes import companion_versions

_ALWAYS = ("simstudy", "numpy", "scipy", "pandas", "pyarrow", "formulaic", "joblib", "matplotlib")
_IF_LOADED = {
    "numba": "numba",
    "sklearn": "scikit-learn",
    "python_calamine": "python-calamine",
    "pyreadstat": "pyreadstat",
    "rdata": "rdata",
}
_version = cache(version)


def versions() -> dict[str, str]:
    packages = [*_ALWAYS, *(package for module, package in _IF_LOADED.items() if sys.modules.get(module))]
    own = {package: _version(package) for package in packages}
    return {"python": platform.python_version()} | own | companion_versions()
