"""Field types that configs, recipes and estimator options share."""

import os
import unicodedata
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationInfo,
    WithJsonSchema,
)

from simstudy.config.yaml_text import SpelledFloat


class Section(BaseModel):
    """A block of a config. It cannot be changed, and it refuses unknown keys and numbers that are not finite."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def as_text(value: Any) -> Any:
    """Convert a value that should be text. A number becomes the text that was typed, so the code 47.10 keeps its zero.

    Text is trimmed and its accents are normalised (NFC). Any other value is returned unchanged, for pydantic to check.
    """
    if isinstance(value, SpelledFloat):
        return value.spelling
    if isinstance(value, int | float) and not isinstance(value, bool):
        return str(value)
    return unicodedata.normalize("NFC", value.strip()) if isinstance(value, str) else value


def as_list(value: Any) -> Any:
    """Wrap a single text, number or path in a list, so that a config may leave out the brackets around one item."""
    return [value] if isinstance(value, str | int | float | Path) else value


def _refuse_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


def _refuse_duplicates(values: tuple[str, ...]) -> tuple[str, ...]:
    for position, value in enumerate(values):
        if value in values[:position]:
            raise ValueError(f"'{value}' is listed twice")
    return values


def _resolve_path(value: Any, info: ValidationInfo) -> Path:
    """Return the absolute path of a file that a config names. A relative path starts at the config's folder."""
    if not isinstance(value, str | Path):
        raise ValueError("must be the path of a file")
    folder: Path = (info.context or {}).get("folder", Path.cwd())
    typed = str(value)
    # A file's name may itself start with a tilde or contain a backslash. Only ~/ always means the home folder.
    if not typed.startswith(("~/", "~\\")) and os.path.exists(folder / typed):  # noqa: PTH110 - it never raises
        return (folder / typed).resolve()
    expanded = os.path.expanduser(typed.replace("\\", "/"))  # noqa: PTH111 - it leaves an unknown ~name alone
    return (folder / expanded).resolve()


def require_file(path: Path) -> Path:
    """Return the path, or raise a `ValueError` if there is no file at it."""
    if not os.path.isfile(path):  # noqa: PTH113 - it never raises
        raise ValueError(f"there is no file {path}")
    return path


def is_r_file(path: object) -> bool:
    return str(path).lower().endswith(".r")


def _file_or_data_frame(value: Any, info: ValidationInfo) -> Any:
    """Resolve the path of a data file. A DataFrame or None is returned unchanged."""
    return value if value is None or hasattr(value, "columns") else _resolve_path(value, info)


def _describe_file(value: Any) -> str | None:
    """Return a data file as a stored config shows it: its path, or "<DataFrame>" for a DataFrame."""
    if value is None:
        return None
    return str(value) if isinstance(value, Path) else "<DataFrame>"


Text = Annotated[str, Field(min_length=1), BeforeValidator(as_text)]
"""Text that is not empty. A number is accepted as the text that was typed."""
Texts = Annotated[tuple[Text, ...], BeforeValidator(as_list), AfterValidator(_refuse_duplicates)]
"""A list of distinct texts. A single text is accepted as a list of one."""
Count = Annotated[int, Field(ge=1), BeforeValidator(_refuse_boolean)]
Seed = Annotated[int, Field(ge=0), BeforeValidator(_refuse_boolean)]
File = Annotated[Path, BeforeValidator(_resolve_path)]
"""A path, which may be relative to the config's folder."""
DataFile = Annotated[
    Any, BeforeValidator(_file_or_data_frame), PlainSerializer(_describe_file), WithJsonSchema({"type": "string"})
]
"""The path of a data file or, from Python, a DataFrame."""
