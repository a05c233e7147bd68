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


@dataclass(frozen=True)
class Scenario:
    values: dict[str, Any]
    """By dotted key."""
    name: str | None = None
    """Of a scenario that is listed by itself, as one of several populations is."""

    @property
    def label(self) -> str:
        return self.name or ", ".join(f"{key.partition('.')[2]} = {show(value)}" for key, value in self.values.items())

    @property
    def folder(self) -> str:
        """Depends on the values alone, so a scenario keeps its results when others are added."""
        readable = re.sub(r"[^a-z0-9.]+", "_", self.label.lower()).strip("_.")[:60]
        return f"{readable}-{hashlib.sha256(self.label.encode()).hexdigest()[:6]}"


def expand_scenarios(sweep: Any, source: str) -> list[Scenario]:
    where = f"{source}: scenarios"
    if isinstance(sweep, list | tuple):
        return _listed(sweep, where)
    if not isinstance(sweep, Mapping) or not all(
        isinstance(values, list | tuple) and values for values in sweep.values()
    ):
        raise ConfigError(
            f"{where}: give a list for each key, such as {{design.size: [1000, 2000]}}; or a list of named ones."
        )
    for key in sweep:
        if not re.match(r"(population|design)\.\w", str(key)):
            raise ConfigError(f"{where}: '{key}' must start with population. or design., as design.size does.")
    if (count := math.prod(map(len, sweep.values()))) > limits.SCENARIOS:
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
        for key, value in ((str(key), value) for key, value in item.items() if key != "name"):
            if key.partition(".")[0] not in ("population", "design", "models"):
                raise ConfigError(f"{where}[{number}].{key}: a scenario may set `population`, `design` and `models`.")
            is_block = "." not in key and isinstance(value, Mapping)
            values |= {f"{key}.{inner}": each for inner, each in value.items()} if is_block else {key: value}
        scenarios[name] = Scenario(values, name)
    return list(scenarios.values())
