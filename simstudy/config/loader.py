"""From a path, a bundled name or a dict to a validated config."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

from simstudy.base import bundled
from simstudy.config.fields import Section, as_list
from simstudy.config.scenarios import Scenario, expand_scenarios
from simstudy.config.schema import DOMAIN, AreasConfig, Config, PopulationConfig, Variables
from simstudy.config.sweeps import Variant, expand
from simstudy.config.validation import validate
from simstudy.config.yaml_text import parse_yaml, read_yaml
from simstudy.errors import ConfigError, suggestion

_NO_FOLDER_NAME = r"[/\\\x00]|^[. ]+$|^[A-Za-z]:"
"""A separator; dots alone, which Windows strips of spaces; or a drive."""
ConfigLike: TypeAlias = str | Path | Mapping[str, Any]


@dataclass(frozen=True)
class LoadedConfig:
    config: Config
    variants: tuple[Variant, ...]
    source: str
    """What messages call the config."""
    folder: Path
    """What its paths are relative to."""
    scenarios: tuple[tuple[Scenario, "LoadedConfig"], ...] = ()
    """Each scenario with its own config. If there are any, the other fields describe the first of them."""
    adds_sum_alone: bool = False
    """Whether its only breakdown is that of `report.overall`, whose rows need no further columns."""

    @property
    def baseline(self) -> str:
        return self.config.report.baseline or self.variants[0].name

    @property
    def block(self) -> str:
        """The block in which the user described the population."""
        return "areas" if self.config.areas else "population"

    def where(self, key: str) -> str:
        """How a message names a key of that block."""
        return f"{self.source}: {self.block}.{key}"

    def error(self, key: str, message: object) -> ConfigError:
        return ConfigError(f"{self.source}: {key}: {message}")


def load_config(config: ConfigLike, settings: Mapping[str, Any] | None = None) -> LoadedConfig:
    """Read and validate a config. `settings` replace its values, by dotted key."""
    if isinstance(config, Mapping):
        data = dict(config)
        source = "config"
        folder = Path.cwd()
        name = "study"
    else:
        path = find_config(config)
        data = read_yaml(path)
        source = str(path)
        folder = path.resolve().parent
        name = path.stem
        if not isinstance(data, dict):
            raise ConfigError(f"{source}: not a study. It needs the keys `population`, `design` and `estimators`.")
    settings = {key: _from_here(key, value) for key, value in (settings or {}).items()}
    data = {"name": name} | _with_settings(data, settings, source)
    sweep = data.get("scenarios") or {}
    if isinstance(sweep, Mapping):  # setting a swept key picks that one value
        sweep = {key: values for key, values in sweep.items() if key not in settings}
        data["scenarios"] = sweep
        overruling = {}
    else:  # what is set from outside also overrules a listed scenario
        overruling = {key: value for key, value in settings.items() if "." in key}
    scenarios = []
    for scenario in expand_scenarios(sweep, source):
        own_data = _with_settings(data, scenario.values | overruling, source)
        scenarios.append((scenario, _load(own_data, f"{source} ({scenario.label})", folder)))
    if not scenarios:
        return _load(data, source, folder)
    _, first = scenarios[0]
    return replace(first, scenarios=tuple(scenarios))


def _from_here(key: str, value: Any) -> Any:
    """A path that is set from outside the config is looked for in the working folder first."""
    is_path = key.endswith((".file", ".table", ".figures", ".samples", "plugins")) and isinstance(value, str)
    return Path(value).resolve() if is_path and os.path.exists(value) else value  # noqa: PTH110 - never raises


def _with_settings(data: dict[str, Any], settings: Mapping[str, Any], source: str) -> dict[str, Any]:
    for key, value in settings.items():
        data = _replaced(data, re.findall(r"[^.\[\]]+", key), value, f"{source}: {key}")
    # A heading with everything under it commented out reads as null.
    return {key: value for key, value in data.items() if value is not None}


def _load(data: dict[str, Any], source: str, folder: Path) -> LoadedConfig:
    if "areas" in data:
        data = _with_areas(data, source, folder)
    validated = _with_spellings(validate(Config, _with_response(data, source), source, folder=folder))
    loaded = LoadedConfig(validated, expand(validated.estimators, source), source, folder)
    names = [variant.name for variant in loaded.variants]
    diagnosed = validated.report.diagnostics.estimators if validated.report.diagnostics else ()
    references = [("baseline", loaded.baseline)]
    references += [("diagnostics.estimators", item) for item in diagnosed]
    for key, named in references:
        if named not in names:
            raise loaded.error(f"report.{key}", f"no estimator is called '{named}'. {suggestion(named, names)}")
    if re.search(_NO_FOLDER_NAME, validated.name):
        raise loaded.error("name", "it names the output folder, so it cannot be a path. Use --out for that.")
    return loaded


class _VariablesAlone(Section):
    variables: Variables


def _with_response(data: dict[str, Any], source: str) -> dict[str, Any]:
    """The first variable's response is the population's."""
    if not (data.get("variables") and isinstance(population := data.get("population"), Mapping)):
        return data
    first = next(iter(validate(_VariablesAlone, {"variables": data["variables"]}, source).variables.values()))
    if population.get("response") not in (None, first["response"]):
        raise ConfigError(f"{source}: `variables` takes the place of `population.response`. Leave that out.")
    return data | {"population": {**population, "response": first["response"]}}


def _with_spellings(config: Config) -> Config:
    """In a table, `aggregate_to` and `report.overall` are two more breakdowns."""
    if not config.is_table:
        return config
    breakdowns = dict(config.breakdowns or {})
    column = config.population.aggregate_to
    implied: list[tuple[str, tuple[str, ...]]] = [(column, (column,))] if column else []
    if config.report.overall:
        implied.append(("all", ()))
    for name, columns in implied:
        if columns not in breakdowns.values():
            breakdowns[f"{name}_" if name in (*breakdowns, DOMAIN) else name] = columns
    population = config.population.model_copy(update={"aggregate_to": None})
    return config.model_copy(update={"breakdowns": breakdowns or None, "population": population})


def _with_areas(data: dict[str, Any], source: str, folder: Path) -> dict[str, Any]:
    """The file of direct estimates is also the population, with a row for each domain."""
    areas = validate(AreasConfig, data["areas"], source, "areas", folder=folder)
    others = [
        key for key in ("population", "sample", "design", "pseudo_population", "variables", "ratios") if key in data
    ]
    if others:
        raise ConfigError(f"{source}: `areas` takes the place of `{others[0]}`. Leave one of them out.")
    if as_list(data.get("indicators", "mean")) not in (["mean"], ("mean",)):
        raise ConfigError(f"{source}: indicators: with `areas`, the only one is `mean`.")
    shared = {key: value for key, value in data["areas"].items() if key in PopulationConfig.model_fields}
    return data | {
        "population": shared | {"response": areas.estimate, "counts": areas.population_size},
        "indicators": ["mean"],
    }


def find_config(name: str | Path) -> Path:
    path = Path(name)
    studies = bundled.studies()
    if path.is_file():
        return path
    stem = path.as_posix().removesuffix(".yaml")
    if stem in studies:
        return studies[stem]
    raise ConfigError(f"{name}: no such file, and no bundled study has that name. {suggestion(path.stem, studies)}")


def parse_setting(text: str) -> tuple[str, Any]:
    """Split KEY=VALUE from the command line. The value is read as YAML."""
    key, equals, value = text.partition("=")
    if not (equals and key.strip(" .[]")):
        raise ConfigError(f"--set {text}: write KEY=VALUE, such as design.size=2000.")
    return key.strip(), parse_yaml(value, f"--set {key}")


def _is_named_by(item: Any, key: str) -> bool:
    return isinstance(item, dict) and key in item and (key == "name" or "name" not in item)


def _replaced(node: Any, path: list[str], value: Any, where: str) -> Any:
    """A copy of `node` with `value` at `path`. A list item goes by its name, or its number from 1."""
    if not path:
        return value
    step, *rest = path
    if isinstance(node, list | tuple):
        positions = {str(position + 1): position for position in range(len(node))}
        for key in ("method", "name"):  # an estimator without a name goes by its method
            positions |= {str(item[key]): i for i, item in enumerate(node) if _is_named_by(item, key)}
        if step not in positions:
            raise ConfigError(f"{where}: the list has no item '{step}'. {suggestion(step, positions)}")
        return [_replaced(item, rest, value, where) if i == positions[step] else item for i, item in enumerate(node)]
    if not isinstance(node, Mapping | None):
        raise ConfigError(f"{where}: '{step}' cannot be set inside the single value {node!r}.")
    block = node or {}
    return {**block, step: _replaced(block.get(step), rest, value, where)}
