"""Expansion of a config's `scenarios` into the settings that make each scenario.

The key holds either lists of values for any keys that `--set` takes, or a list of named scenarios.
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
_MERGED_BLOCKS = ("population", "areas", "design", "models", "report", "sample", "pseudo_population")
"""The blocks in which a named scenario changes only the keys that it names. It replaces any other value as a whole."""
_FOR_ESTIMATE = "only `estimate` uses it, so it would change nothing in a simulation"
_IS_A_FLAG = "it is a flag of the command that applies to all scenarios, and is not a key of the config"
_REFUSED_KEYS = {
    "scenarios": "a scenario cannot have scenarios of its own. Give several keys to run all their combinations",
    "name": "it names the output folder, which all scenarios share. To name the scenarios, list them one by one",
    "out": "all scenarios share the output folder, in which each gets a subfolder. Choose the folder with --out",
    "jobs": _IS_A_FLAG,
    "scheduler": _IS_A_FLAG,
    "report.byte_order_mark": "it only sets the encoding of the CSV files, and those of all scenarios must agree",
    "report.cv_limit": _FOR_ESTIMATE,
    "report.confidential": _FOR_ESTIMATE,
    "report.title": _FOR_ESTIMATE,
    "report.labels": _FOR_ESTIMATE,
    "report.map": _FOR_ESTIMATE,
    "report.workbook": _FOR_ESTIMATE,
}
"""The keys that scenarios cannot vary, each with the reason."""


def key_steps(key: str) -> list[str]:
    """Split a dotted key into its steps. Both "estimators.2.model" and "estimators[2].model" have three."""
    return re.findall(r"[^.\[\]]+", key)


def _key_in_label(key: str) -> str:
    """Return a key without the name of its block, such as "size" for "design.size". A top-level key stays whole."""
    block, _, rest = key.partition(".")
    return rest if rest and "[" not in block else key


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
        return ", ".join(f"{_key_in_label(key)} = {format_value(value)}" for key, value in self.values.items())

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
        _check_key(key, where)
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
        for key, value in item.items():
            if key != "name":
                values |= _as_settings(str(key), value)
        for key in values:
            _check_key(key, f"{where}[{number}]")
        scenarios[name] = Scenario(values, name)
    return list(scenarios.values())


def _check_key(key: object, where: str) -> None:
    """Raise a ConfigError with the reason if scenarios cannot vary this key."""
    steps = key_steps(key) if isinstance(key, str) else []
    if not steps:
        raise ConfigError(f"{where}: {key!r} is not a config key. Write one as for --set, such as design.size.")
    if reason := _REFUSED_KEYS.get(steps[0]) or _REFUSED_KEYS.get(".".join(steps[:2])):
        raise ConfigError(f"{where}: '{key}' cannot differ between scenarios, because {reason}.")


def _as_settings(key: str, value: Any) -> dict[str, Any]:
    """Turn one entry of a named scenario into settings by dotted key, so that it changes only what it names."""
    if not (isinstance(value, Mapping) and key in (*_MERGED_BLOCKS, "estimators")):
        return {key: value}
    settings = _inside(key, value)
    if key == "estimators":  # a block in place of the list changes the options of the estimators that it names
        inner_blocks = list(settings)
    else:
        inner_blocks = [f"{key}.redraw"]
        recipe = value.get("synthetic")
        if isinstance(recipe, Mapping) and recipe.keys().isdisjoint({"units", "cells", "base"}):  # not a whole recipe
            inner_blocks += [f"{key}.synthetic", f"{key}.synthetic.draw"]
    for block in inner_blocks:
        if isinstance(settings.get(block), Mapping):
            settings |= _inside(block, settings.pop(block))
    return settings


def _inside(key: str, block: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{key}.{inner_key}": value for inner_key, value in block.items()}
