"""A user's function in Python."""

import inspect
import math
import sys
import traceback
import types
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.base.arrays import Array
from simstudy.base.hashing import hash_of, hash_with_imports, source_hash
from simstudy.base.user_code import Signature, reduce_with_user_code
from simstudy.errors import ConfigError, suggestion
from simstudy.population.frame import Frame
from simstudy.user_functions.base import ONLY_COLUMN, FunctionError, UserFunction

_ALWAYS_GIVEN = ("mse", "size")
"""The arguments that a function gets even if their parameter has a default."""


@dataclass(frozen=True, eq=False)
class PythonFunction(UserFunction):
    function: Callable[..., Any]
    source: str = ""
    """A hash of the file that defines the function; empty if the function was passed from Python."""
    hashed_options: dict[str, Any] = field(default_factory=dict)
    """Some of the options again, with the hash of each file that they name in place of its path."""

    first_row = 0

    @staticmethod
    def of(function: Callable[..., Any], options: Mapping[str, Any], source: str = "") -> "PythonFunction":
        parameters = inspect.signature(function).parameters.values()
        named = [item for item in parameters if item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD)]
        signature = Signature(
            tuple(item.name for item in named),
            tuple(item.name for item in named if item.default is item.empty),
            any(item.kind is item.VAR_KEYWORD for item in parameters),
            sum(
                math.inf if item.kind is item.VAR_POSITIONAL else item.kind < item.VAR_POSITIONAL for item in parameters
            ),
        )
        return PythonFunction(getattr(function, "__name__", "function"), dict(options), signature, function, source)

    @staticmethod
    def from_file(path: Path, name: str, options: Mapping[str, Any]) -> "PythonFunction":
        functions = {key: member for key, member in vars(run_module(path)).items() if inspect.isfunction(member)}
        if name not in functions:
            raise FunctionError(f"{path} has no function '{name}'. {suggestion(name, functions)}".rstrip(". "))
        return PythonFunction.of(functions[name], options, hash_of(path.read_bytes()) + name)

    @property
    def code_hash(self) -> str:
        return hash_with_imports(self.source or source_hash(self.function), self.function)

    @property
    def definition(self) -> object:
        return [self.code_hash, sorted((self.options | self.hashed_options).items())]

    def asks_for(self, name: str) -> bool:
        """A parameter whose default is not None is the user's own setting, such as `lower=0.05`, and gets no value."""
        if not super().asks_for(name):
            return False
        default = inspect.signature(self.function).parameters[name].default
        return name in _ALWAYS_GIVEN or default is None or default is inspect.Parameter.empty

    def on_population(
        self, frame: Frame, columns: Sequence[str], rng: np.random.Generator, offered: Mapping[str, Any]
    ) -> dict[str, Any]:
        try:
            result = self.function(frame, rng, **self.arguments(offered))
            if hasattr(result, "sort_index"):  # restore the row order of `Frame.to_pandas`
                result = result.sort_index()
            if not hasattr(result, "keys") or np.ndim(result) == 1:
                return {ONLY_COLUMN: np.asarray(result)}
            return {str(name): np.asarray(result[name]) for name in result}
        except Exception as error:  # it is the user's code
            raise FunctionError(f"{type(error).__name__}: {error}") from error

    def on_arrays(self, arrays: Mapping[str, Array], offered: Mapping[str, Any]) -> float:
        try:
            with np.errstate(all="ignore"):
                return float(self.function(*arrays.values(), **self.arguments(offered)))
        except Exception as error:  # it is the user's code
            raise FunctionError(f"{type(error).__name__}: {error}") from error

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_with_user_code(
            PythonFunction, (self.name, self.options, self.signature, self.function, self.source, self.hashed_options)
        )


def run_module(path: Path) -> types.ModuleType:
    """Execute a user's Python file, and return it as a module.

    The module is not left in `sys.modules`. Its functions are therefore pickled with their code, and so reach workers
    that cannot import the file. An error in the file becomes a ConfigError that gives its line.
    """
    try:
        code = path.read_bytes()
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}.") from error
    module = types.ModuleType(f"simstudy_plugin_{hash_of(code)[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.append(str(path.parent))  # last, so that a file in that folder cannot hide a library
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
