"""A sweep over population and design keys, or several named populations, as a list of settings."""

import hashlib
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from simstudy.base import limits
from simstudy.config.fields import as_text
from simstudy.config.sweeps import show
from simstudy.errors import ConfigError

_READABLE_LETTERS = 60
"""A folder's name keeps only so much of the label, so that paths stay short."""
_HASH_DIGITS = 6
"""So many digits of the label's hash keep apart the folders whose readable parts are equal."""


@dataclass(frozen=True)
class Scenario:
    values: dict[str, Any]
    """The settings that make this scenario, by dotted key."""
    name: str | None = None
    """Only a scenario that is listed by itself, as one of several populations is, has a name."""

    @property
    def label(self) -> str:
        if self.name:
            return self.name
        return ", ".join(f"{key.partition('.')[2]} = {show(value)}" for key, value in self.values.items())

    @property
    def folder(self) -> str:
        """The folder's name depends on the values alone, so a scenario keeps its results when others are added."""
        readable = re.sub(r"[^a-z0-9.]+", "_", self.label.lower()).strip("_.")
        digest = hashlib.sha256(self.label.encode()).hexdigest()
        return f"{readable[:_READABLE_LETTERS]}-{digest[:_HASH_DIGITS]}"


def expand_scenarios(sweep: Any, source: str) -> list[Scenario]:
    where = f"{source}: scenarios"
    if isinstance(sweep, list | tuple):
        return _listed(sweep, where)
    has_lists = isinstance(sweep, Mapping) and all(isinstance(item, list | tuple) and item for item in sweep.values())
    if not has_lists:
        raise ConfigError(
            f"{where}: give a list for each key, such as {{design.size: [1000, 2000]}}; or a list of named ones."
        )
    for key in sweep:
        if not re.match(r"(population|areas|design)\.\w", str(key)):
            raise ConfigError(f"{where}: '{key}' must start with population., areas. or design., as design.size does.")
    count = math.prod(map(len, sweep.values()))
    if count > limits.SCENARIOS:
        raise ConfigError(f"{where}: the lists give {count:,} scenarios; the limit is {limits.SCENARIOS:,}.")
    scenarios = [Scenario(dict(zip(sweep, values, strict=True))) for values in itertools.product(*sweep.values())]
    if len({scenario.label for scenario in scenarios}) < count:
        raise ConfigError(f"{where}: a value is listed twice.")
    return scenarios if sweep else []


def _listed(items: Sequence[Any], where: str) -> list[Scenario]:
    if len(items) > limits.SCENARIOS:
        raise ConfigError(f"{where}: there are {len(items):,}; the limit is {limits.SCENARIOS:,}.")
    scenarios: dict[str, Scenario] = {}
    for number, item in enumerate(items, 1):
        name = as_text(item.get("name")) if isinstance(item, Mapping) else None
        if not isinstance(name, str) or not name or name in scenarios:
            raise ConfigError(f"{where}[{number}]: give it a name of its own, as in {{name: retail, population: ...}}.")
        values: dict[str, Any] = {}
        settings = [(str(key), value) for key, value in item.items() if key != "name"]
        for key, value in settings:
            if key.partition(".")[0] not in ("population", "areas", "design", "models"):
                raise ConfigError(
                    f"{where}[{number}].{key}: a scenario may set `population`, `areas`, `design` and `models`."
                )
            if "." not in key and isinstance(value, Mapping):
                values |= {f"{key}.{inner}": each for inner, each in value.items()}
                lines = values.get(f"{key}.redraw")
                if isinstance(lines, Mapping):  # it changes some lines, and keeps the rest
                    del values[f"{key}.redraw"]
                    values |= {f"{key}.redraw.{name}": line for name, line in lines.items()}
            else:
                values[key] = value
        scenarios[name] = Scenario(values, name)
    return list(scenarios.values())
