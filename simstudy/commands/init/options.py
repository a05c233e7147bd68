"""The flags of `init`, and advice in terms of them."""

import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from simstudy.config.schema import FileConfig
from simstudy.errors import InputError

NONE = "none"
"""What `--size` and `--id` are given to do without one."""
_ROLES = ("population", "sample")
_FILE_KEYS = "|".join(key for key in FileConfig.model_fields if key != "file")
_OFFERED_KEY = re.compile(rf"(?i:set|with|or) `({_FILE_KEYS})(?:: (\[.*?\]|[^`]*))?`")


@dataclass(frozen=True)
class Wishes:
    """The flags of `init`. None leaves the choice to it."""

    file: Path
    response: str
    domain: str
    sample: Path | None = None
    auxiliary: str | None = None
    size: str | None = None
    id: str | None = None
    weights: str | None = None
    strata: tuple[str, ...] | None = None
    classes: tuple[float, ...] | None = None
    sample_size: int | None = None
    shift: float | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    other_responses: tuple[str, ...] = ()
    """Those that the same table is to have. No response predicts another."""

    def check_settings(self, path: Path) -> None:
        for key in self.settings:
            role, _, rest = key.partition(".")
            if role not in _ROLES or not rest or "." in rest.partition("derive.")[0]:
                raise InputError(
                    f"--set {key}: `init` takes keys of `population` and `sample`. Edit the rest in {path}."
                )
            if role == "sample" and not self.sample:
                raise InputError(f"--set {key}: there is no sample. Name its file with --sample.")

    def keys_of(self, role: str) -> dict[str, Any]:
        """Return what `--set` puts under `population` or `sample`."""
        keys: dict[str, Any] = {}
        lines = {}
        for key, value in self.settings.items():
            if key.startswith(f"{role}.derive."):
                lines[key.removeprefix(f"{role}.derive.")] = value
            elif key.startswith(f"{role}."):
                keys[key.removeprefix(f"{role}.")] = value
        earlier = keys.get("derive") or {}
        if lines and isinstance(earlier, dict):
            keys["derive"] = earlier | lines
        return keys


def set_flag(key: str, value: str) -> str:
    """Spell a `--set` for the shell. The value is YAML."""
    return f"--set {shlex.quote(f'{key}={value}')}"


def offered_flag(message: str, role: str) -> str | None:
    """A reader's message offers a key of the config. Return the flag, or the choice of flags, for `init`."""
    offered = _OFFERED_KEY.findall(message)
    return " or ".join(set_flag(f"{role}.{key}", value or "...") for key, value in offered) or None
