"""Loading a validated config from a path, the name of a bundled study, or a dict."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

from simstudy.base import bundled
from simstudy.config.fields import Section, as_list
from simstudy.config.scenarios import Scenario, expand_scenarios, key_steps
from simstudy.config.schema import DOMAIN, AreasConfig, Config, PopulationConfig, Variables
from simstudy.config.sweeps import Variant, expand_sweeps
from simstudy.config.validation import validate
from simstudy.config.yaml_text import parse_yaml, read_yaml
from simstudy.errors import ConfigError, suggestion

_INVALID_FOLDER_NAME = r"[/\\\x00]|^[. ]+$|^[A-Za-z]:"
"""A pattern for study names that cannot name a folder.

It matches a path separator, a drive letter, or a name of only dots and spaces (Windows strips the spaces).
"""
_SHORT_FORMS = {"synthetic": "base", "mse": "method"}
"""The keys whose value may be a name instead of a block, each with the key that holds this name in the block."""
ConfigLike: TypeAlias = str | Path | Mapping[str, Any]


@dataclass(frozen=True)
class LoadedConfig:
    """A validated config, with its sweeps and scenarios expanded, and the place that it came from."""

    config: Config
    variants: tuple[Variant, ...]
    """The study's estimators, with every sweep expanded."""
    source: str
    """The name of the config in messages, which is usually the path of its file."""
    folder: Path
    """The folder that relative paths in the config start from."""
    scenarios: tuple[tuple[Scenario, "LoadedConfig"], ...] = ()
    """Each scenario, paired with its config. If there are scenarios, the other fields describe the first one."""
    only_adds_grand_total: bool = False
    """Whether the only breakdown is the grand total that `report.overall` adds in `estimate`.

    The output then needs no columns `variable` and `breakdown`.
    """

    @property
    def baseline(self) -> str:
        """The name of the estimator that the others are compared with: `report.baseline`, or else the first one."""
        return self.config.report.baseline or self.variants[0].name

    @property
    def block(self) -> str:
        """The name of the config block that describes the population: "areas" or "population"."""
        return "areas" if self.config.areas else "population"

    def where(self, key: str) -> str:
        """Return the prefix of a message about a key of the population's block, such as "study.yaml: population.id"."""
        return f"{self.source}: {self.block}.{key}"

    def error(self, key: str, message: object) -> ConfigError:
        """Return a `ConfigError` whose message starts with the config's name and the key at fault."""
        return ConfigError(f"{self.source}: {key}: {message}")


def load_config(config: ConfigLike, settings: Mapping[str, Any] | None = None) -> LoadedConfig:
    """Read and validate a config, given as a path, the name of a bundled study, or a dict.

    `settings` replace values of the config, as `--set` does. Their keys are dotted, such as "design.size".
    """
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
    settings = {key: _resolve_path_setting(key, value) for key, value in (settings or {}).items()}
    data = {"name": name} | _with_settings(data, settings, source)
    sweep = data.get("scenarios") or {}
    if isinstance(sweep, Mapping):  # setting a swept key picks that one value
        sweep = {key: values for key, values in sweep.items() if key not in settings}
        data["scenarios"] = sweep
    scenarios = []
    for scenario in expand_scenarios(sweep, source):
        scenario_data = _with_settings(data, _scenario_settings(scenario, settings), source)
        scenarios.append((scenario, _load_one_study(scenario_data, f"{source} ({scenario.label})", folder)))
    if not scenarios:
        return _load_one_study(data, source, folder)
    _, first = scenarios[0]
    return replace(first, scenarios=tuple(scenarios))


def _scenario_settings(scenario: Scenario, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that make a scenario, in the order in which to apply them.

    The user's `settings` override the values of a named scenario. In a sweep, a block is set before the keys inside it,
    which it would otherwise replace.
    """
    if scenario.name:
        return scenario.values | {key: value for key, value in settings.items() if "." in key or key in scenario.values}
    return dict(sorted(scenario.values.items(), key=lambda setting: len(key_steps(setting[0]))))


def _resolve_path_setting(key: str, value: Any) -> Any:
    """Return a setting's value, made absolute if it is a path that exists relative to the working folder.

    A path that is given with `--set` is thus looked for in the working folder first, and then beside the config.
    """
    is_path = key.endswith((".file", ".table", ".figures", ".samples", "plugins")) and isinstance(value, str)
    return Path(value).resolve() if is_path and os.path.exists(value) else value  # noqa: PTH110 - never raises


def _with_settings(data: dict[str, Any], settings: Mapping[str, Any], source: str) -> dict[str, Any]:
    """Return the config's data with the settings applied, and without the top-level keys whose value is null."""
    for key, value in settings.items():
        data = _with_value_at(data, key_steps(key), value, f"{source}: {key}")
    # A heading with everything under it commented out reads as null.
    return {key: value for key, value in data.items() if value is not None}


def _load_one_study(data: dict[str, Any], source: str, folder: Path) -> LoadedConfig:
    """Validate the data of a study without scenarios, or of one scenario, and expand its sweeps."""
    if "areas" in data:
        data = _with_areas_as_population(data, source, folder)
    validated = _with_implied_breakdowns(
        validate(Config, _with_population_response(data, source), source, folder=folder)
    )
    loaded = LoadedConfig(validated, expand_sweeps(validated.estimators, source), source, folder)
    names = [variant.name for variant in loaded.variants]
    diagnosed = validated.report.diagnostics.estimators if validated.report.diagnostics else ()
    references = [("baseline", loaded.baseline)]
    references += [("diagnostics.estimators", estimator) for estimator in diagnosed]
    for key, named in references:
        if named not in names:
            raise loaded.error(f"report.{key}", f"no estimator is called '{named}'. {suggestion(named, names)}")
    if re.search(_INVALID_FOLDER_NAME, validated.name):
        raise loaded.error("name", "it names the output folder, so it cannot be a path. Use --out for that.")
    return loaded


class _VariablesOnly(Section):
    """The key `variables` by itself, so that it can be validated before the rest of the config."""

    variables: Variables


def _with_population_response(data: dict[str, Any], source: str) -> dict[str, Any]:
    """Return the config's data with `population.response` taken from the first of its `variables`, if it has any."""
    if not (data.get("variables") and isinstance(population := data.get("population"), Mapping)):
        return data
    first = next(iter(validate(_VariablesOnly, {"variables": data["variables"]}, source).variables.values()))
    if population.get("response") not in (None, first["response"]):
        raise ConfigError(f"{source}: `variables` takes the place of `population.response`. Leave that out.")
    return data | {"population": {**population, "response": first["response"]}}


def _with_implied_breakdowns(config: Config) -> Config:
    """Turn `population.aggregate_to` and `report.overall` into breakdowns, if the config has `is_table` set.

    That is the case when it has `variables`, `ratios` or `breakdowns`. Any other config is returned unchanged.
    """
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


def _with_areas_as_population(data: dict[str, Any], source: str, folder: Path) -> dict[str, Any]:
    """Return the config's data with a `population` block that is made from its `areas` block.

    The file of direct estimates also serves as the population, with one row for each domain.
    """
    areas = validate(AreasConfig, data["areas"], source, "areas", folder=folder)
    conflicting = [
        key for key in ("population", "sample", "design", "pseudo_population", "variables", "ratios") if key in data
    ]
    if conflicting:
        raise ConfigError(f"{source}: `areas` takes the place of `{conflicting[0]}`. Leave one of them out.")
    if as_list(data.get("indicators", "mean")) not in (["mean"], ("mean",)):
        raise ConfigError(f"{source}: indicators: with `areas`, the only indicator is `mean`. Leave this key out.")
    shared = {key: value for key, value in data["areas"].items() if key in PopulationConfig.model_fields}
    return data | {
        "population": shared | {"response": areas.estimate, "counts": areas.population_size},
        "indicators": ["mean"],
    }


def find_config(name: str | Path) -> Path:
    """Return the path of the config file `name`, or else of the bundled study with that name."""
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
    """Whether `--set` can refer to this list item by the value of `key`: its `name`, or its `method` if it has none."""
    return isinstance(item, dict) and key in item and (key == "name" or "name" not in item)


def _with_value_at(node: Any, path: list[str], value: Any, where: str) -> Any:
    """Return a copy of the nested dicts and lists in `node`, with `value` put at `path`.

    A step of the path selects a list item by its name, or by its position counted from 1.
    """
    if not path:
        return value
    step, *rest = path
    if isinstance(node, list | tuple):
        positions = {str(position + 1): position for position in range(len(node))}
        for key in ("method", "name"):  # an estimator without a name is selected by its method
            positions |= {str(item[key]): i for i, item in enumerate(node) if _is_named_by(item, key)}
        if step not in positions:
            raise ConfigError(f"{where}: the list has no item '{step}'. {suggestion(step, positions)}")
        return [
            _with_value_at(item, rest, value, where) if i == positions[step] else item for i, item in enumerate(node)
        ]
    if not isinstance(node, Mapping | None):
        raise ConfigError(f"{where}: '{step}' cannot be set inside the single value {node!r}.")
    block = node or {}
    inner = block.get(step)
    if rest and isinstance(inner, str) and step in _SHORT_FORMS:
        inner = {_SHORT_FORMS[step]: inner}
    return {**block, step: _with_value_at(inner, rest, value, where)}
