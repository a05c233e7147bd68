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
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def as_text(value: Any) -> Any:
    """A number where text is wanted is that number as it was typed."""
    if isinstance(value, SpelledFloat):
        return value.spelling
    if isinstance(value, int | float) and not isinstance(value, bool):
        return str(value)
    return unicodedata.normalize("NFC", value.strip()) if isinstance(value, str) else value


def as_list(value: Any) -> Any:
    """One item stands for a list of one."""
    return [value] if isinstance(value, str | int | float | Path) else value


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


def _distinct(values: tuple[str, ...]) -> tuple[str, ...]:
    for position, value in enumerate(values):
        if value in values[:position]:
            raise ValueError(f"'{value}' is listed twice")
    return values


def _beside_config(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path):
        raise ValueError("must be the path of a file")
    folder: Path = (info.context or {}).get("folder", Path.cwd())
    typed = str(value)
    # A file's own name may start with a tilde or hold a backslash. Only ~/ always means the home folder.
    if not typed.startswith(("~/", "~\\")) and os.path.exists(folder / typed):  # noqa: PTH110 - it never raises
        return (folder / typed).resolve()
    expanded = os.path.expanduser(typed.replace("\\", "/"))  # noqa: PTH111 - it leaves an unknown ~name alone
    return (folder / expanded).resolve()


def existing(path: Path) -> Path:
    if not os.path.isfile(path):  # noqa: PTH113 - it never raises
        raise ValueError(f"there is no file {path}")
    return path


def _file_or_data_frame(value: Any, info: ValidationInfo) -> Any:
    return value if value is None or hasattr(value, "columns") else _beside_config(value, info)


def _describe_file(value: Any) -> str | None:
    return None if value is None else str(value) if isinstance(value, Path) else "<DataFrame>"


Text = Annotated[str, Field(min_length=1), BeforeValidator(as_text)]
Texts = Annotated[tuple[Text, ...], BeforeValidator(as_list), AfterValidator(_distinct)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_not_boolean)]
Seed = Annotated[int, Field(ge=0), BeforeValidator(_not_boolean)]
File = Annotated[Path, BeforeValidator(_beside_config)]
DataFile = Annotated[
    Any, BeforeValidator(_file_or_data_frame), PlainSerializer(_describe_file), WithJsonSchema({"type": "string"})
]
