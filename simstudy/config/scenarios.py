"""A sweep over population and design keys, as a list of settings."""

import hashlib
import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from simstudy.base import limits
from simstudy.config.sweeps import show
from simstudy.errors import ConfigError


@dataclass(frozen=True)
class Scenario:
    values: dict[str, Any]
    """By dotted key."""

    @property
    def label(self) -> str:
        return ", ".join(f"{key.partition('.')[2]} = {show(value)}" for key, value in self.values.items())

    @property
    def folder(self) -> str:
        """Depends on the values alone, so a scenario keeps its results when others are added."""
        readable = re.sub(r"[^a-z0-9.]+", "_", self.label.lower()).strip("_.")[:60]
        return f"{readable}-{hashlib.sha256(self.label.encode()).hexdigest()[:6]}"


def expand_scenarios(sweep: Any, source: str) -> list[Scenario]:
    where = f"{source}: scenarios"
    if not isinstance(sweep, Mapping) or not all(
        isinstance(values, list | tuple) and values for values in sweep.values()
    ):
        raise ConfigError(f"{where}: give a list for each key, such as {{design.size: [1000, 2000]}}.")
    for key in sweep:
        if not re.match(r"(population|design)\.\w", str(key)):
            raise ConfigError(f"{where}: '{key}' must start with population. or design., as design.size does.")
    if (count := math.prod(map(len, sweep.values()))) > limits.SCENARIOS:
        raise ConfigError(f"{where}: the lists give {count:,} scenarios; the limit is {limits.SCENARIOS:,}.")
    scenarios = [Scenario(dict(zip(sweep, values, strict=True))) for values in itertools.product(*sweep.values())]
    if len({scenario.label for scenario in scenarios}) < count:
        raise ConfigError(f"{where}: a value is listed twice.")
    return scenarios if sweep else []
