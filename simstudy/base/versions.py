"""The versions of the software that can affect a study's results."""

import platform
import sys
from functools import cache
from importlib.metadata import version

from simstudy.base.child_processes import child_process_versions

_ALWAYS_RECORDED = ("simstudy", "numpy", "scipy", "pandas", "pyarrow", "formulaic", "joblib", "matplotlib")
_RECORDED_IF_LOADED = {
    "numba": "numba",
    "sklearn": "scikit-learn",
    "python_calamine": "python-calamine",
    "pyreadstat": "pyreadstat",
    "rdata": "rdata",
}
"""Maps the module of each optional library to the name of its package."""
_version = cache(version)


def versions() -> dict[str, str]:
    """Return the versions of Python, of the libraries in use, and of programs such as R that are running, by name."""
    packages = [
        *_ALWAYS_RECORDED,
        *(package for module, package in _RECORDED_IF_LOADED.items() if sys.modules.get(module)),
    ]
    library_versions = {package: _version(package) for package in packages}
    return {"python": platform.python_version()} | library_versions | child_process_versions()
