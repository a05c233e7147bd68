"""Expansion of a config's `scenarios` into the settings that make each scenario.

The key holds either lists of values for population and design keys, or a list of named scenarios.
"""

import hashlib
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from simstudy.base import limits
from simstudy.config.fields import as_text
from simstudy.config.sweeps import format_value
from simstudy.errors import ConfigError

_MAX_LABEL_CHARACTERS = 60
"""The number of characters of a scenario's label that its folder's name keeps, so that paths stay short."""
_HASH_DIGITS = 6
"""The number of digits of the label's hash in a folder's name. They separate labels that shorten to the same text."""


@dataclass(frozen=True)
class Scenario:
    """One version of a study, defined by the config keys that it changes."""

    values: dict[str, Any]
    """The settings that make this scenario, by dotted key."""
    name: str | None = None
    """The scenario's name, if the config lists scenarios one by one. A scenario from a sweep has none."""

    @property
    def label(self) -> str:
        """The scenario's label in the output: its name, or else its settings, such as "size = 2000"."""
        if self.name:
            return self.name
        return ", ".join(f"{key.partition('.')[2]} = {format_value(value)}" for key, value in self.values.items())

    @property
    def folder(self) -> str:
        """The name of the scenario's output folder.

        It depends on the label alone, so a scenario keeps its results when others are added.
        """
        readable = re.sub(r"[^a-z0-9.]+", "_", self.label.lower()).strip("_.")
        digest = hashlib.sha256(self.label.encode()).hexdigest()
        return f"{readable[:_MAX_LABEL_CHARACTERS]}-{digest[:_HASH_DIGITS]}"


def expand_scenarios(sweep: Any, source: str) -> list[Scenario]:
    """Return the scenarios that the value of the config key `scenarios` describes.

    A mapping from keys to lists gives one scenario for each combination of values. A list gives one for each item.
    """
    where = f"{source}: scenarios"
    if isinstance(sweep, list | tuple):
        return _named_scenarios(sweep, where)
    has_lists = isinstance(sweep, Mapping) and all(
        isinstance(values_of_key, list | tuple) and values_of_key for values_of_key in sweep.values()
    )
    if not has_lists:
        raise ConfigError(
            f"{where}: give a list for each key, such as {{design.size: [1000, 2000]}}; or a list of named scenarios."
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


def _named_scenarios(items: Sequence[Any], where: str) -> list[Scenario]:
    """Return the scenarios of a list in which each item has a `name` and the keys that it changes."""
    if len(items) > limits.SCENARIOS:
        raise ConfigError(f"{where}: there are {len(items):,} scenarios; the limit is {limits.SCENARIOS:,}.")
    scenarios: dict[str, Scenario] = {}
    for number, item in enumerate(items, 1):
        name = as_text(item.get("name")) if isinstance(item, Mapping) else None
        if not isinstance(name, str) or not name or name in scenarios:
            raise ConfigError(
                f"{where}[{number}]: each scenario needs a distinct name, as in {{name: retail, population: ...}}."
            )
        values: dict[str, Any] = {}
        settings = [(str(key), value) for key, value in item.items() if key != "name"]
        for key, value in settings:
            if key.partition(".")[0] not in ("population", "areas", "design", "models"):
                raise ConfigError(
                    f"{where}[{number}].{key}: a scenario may set `population`, `areas`, `design` and `models`."
                )
            if "." not in key and isinstance(value, Mapping):
                values |= {f"{key}.{inner_key}": inner_value for inner_key, inner_value in value.items()}
                expressions = values.get(f"{key}.redraw")
                if isinstance(expressions, Mapping):  # a scenario replaces only the expressions that it names
                    del values[f"{key}.redraw"]
                    values |= {f"{key}.redraw.{name}": expression for name, expression in expressions.items()}
            else:
                values[key] = value
        scenarios[name] = Scenario(values, name)
    return list(scenarios.values())
