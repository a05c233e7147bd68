"""Loading the function that a block of the config names."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from simstudy.config.fields import is_r_file
from simstudy.config.loader import LoadedConfig
from simstudy.config.schema import FunctionConfig
from simstudy.r_bridge.script import read_script
from simstudy.user_functions.base import FunctionError, UserFunction
from simstudy.user_functions.files import with_file_hashes
from simstudy.user_functions.python import PythonFunction
from simstudy.user_functions.r import RFunction


def load_function(
    loaded: LoadedConfig, key: str, config: FunctionConfig, plain_options: Mapping[str, Any] | None = None
) -> UserFunction:
    """Load the function of the config's block `key`. The suffix of its file says whether it is in R or in Python.

    `plain_options` are further options, in which a Python function's texts are not taken for the names of files.
    """
    plain_options = dict(plain_options or {})
    folders = [config.file.parent, loaded.folder] if config.file else [loaded.folder]
    options = with_files_resolved(config.options, folders)
    try:
        if callable(config.function):
            function = PythonFunction.of(config.function, plain_options | options)
        elif not (config.file and os.path.isfile(config.file)):  # noqa: PTH113 - it never raises
            raise loaded.error(f"{key}.file", f"there is no file {config.file}.")
        elif is_r_file(config.file):
            options = with_files_resolved(plain_options, folders) | options
            return RFunction.load(read_script(config.file), config.function, options, config.timeout)
        else:
            function = PythonFunction.from_file(config.file, config.function, plain_options | options)
    except FunctionError as error:
        raise loaded.error(key, f"{error}.") from None
    return replace(function, hashed_options=with_file_hashes(options))


def with_files_resolved(options: Mapping[str, Any], folders: Sequence[Path]) -> dict[str, Any]:
    """Replace each text in `options` that names a file by the file's full path, so that changes to it are detected.

    The file is looked for in each of the `folders` in turn.
    """

    def resolved(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: resolved(item) for key, item in value.items()}
        if isinstance(value, list):
            return [resolved(item) for item in value]
        paths = [folder / value for folder in folders] if isinstance(value, str) and "." in value else []
        return next((path.resolve() for path in paths if os.path.isfile(path)), value)  # noqa: PTH113 - never raises

    return dict(resolved(dict(options)))
