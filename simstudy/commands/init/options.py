"""The options of `init`, and the wording of advice as flags that the user can give it."""

import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from simstudy.base.notes import Caution
from simstudy.config.schema import FileConfig
from simstudy.errors import InputError

NONE = "none"
"""The value of `--size` or `--id` that tells `init` to use no such column."""
_ROLES = ("population", "sample")
_FILE_KEYS = "|".join(key for key in FileConfig.model_fields if key != "file")
_OFFERED_KEY = re.compile(rf"(?i:set|with|or) `({_FILE_KEYS})(?:: (\[.*?\]|[^`]*))?`")
"""Matches a file's config key, and any value for it, that a message recommends, as in: set `header_rows: 2`."""


class RerunWarning(Caution):
    """A warning that recommends running `init` again with another flag."""


@dataclass(frozen=True)
class InitOptions:
    """The command-line options of `init` for a study of the user's file. Where one is None, `init` chooses."""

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
    """The values given with `--set`, under their dotted keys, such as "population.keep"."""
    other_responses: tuple[str, ...] = ()
    """The remaining responses in a study of several variables. No response is used to predict another."""

    @property
    def named_columns(self) -> set[str]:
        """The names given to the flags that choose the responses, domain, predictors, id and weights."""
        names = (self.response, *self.other_responses, self.domain, self.auxiliary, self.size, self.id, self.weights)
        return {name for name in names if name}

    def check_settings(self, path: Path) -> None:
        """Raise an InputError for any `--set` key that `init` does not accept.

        `path` is the study's file, for the message.
        """
        for key in self.settings:
            role, _, rest = key.partition(".")
            if role not in _ROLES or not rest or "." in rest.partition("derive.")[0]:
                raise InputError(
                    f"--set {key}: `init` takes keys of `population` and `sample`. Edit the rest in {path}."
                )
            if role == "sample" and not self.sample:
                raise InputError(f"--set {key}: there is no sample. Name its file with --sample.")

    def keys_of(self, role: str) -> dict[str, Any]:
        """Return the keys and values that `--set` gives for the block `role`, which is "population" or "sample"."""
        keys: dict[str, Any] = {}
        derive_entries = {}
        for key, value in self.settings.items():
            if key.startswith(f"{role}.derive."):
                derive_entries[key.removeprefix(f"{role}.derive.")] = value
            elif key.startswith(f"{role}."):
                keys[key.removeprefix(f"{role}.")] = value
        derive_block = keys.get("derive") or {}
        if derive_entries and isinstance(derive_block, dict):
            keys["derive"] = derive_block | derive_entries
        return keys


def set_flag(key: str, value: str) -> str:
    """Return the flag `--set key=value`, quoted for the shell. The value must already be YAML."""
    return f"--set {shlex.quote(f'{key}={value}')}"


def offered_flag(message: str, role: str) -> str | None:
    """Return the `--set` flags, joined by "or", for the config keys that a message recommends; None if it has none.

    `role` is the block that the keys belong to, "population" or "sample".
    """
    offered = _OFFERED_KEY.findall(message)
    return " or ".join(set_flag(f"{role}.{key}", value or "...") for key, value in offered) or None
