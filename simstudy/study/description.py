"""What is stored about a study besides its replicates, including the fingerprints that decide what can be reused."""

import hashlib
import json
from dataclasses import fields
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, Groups
from simstudy.base.versions import versions
from simstudy.config.schema import Config
from simstudy.study.likeness import likeness
from simstudy.study.revisions import corrections
from simstudy.study.setup import Study

_NUMERICS = 1
"""Raising this makes every stored result stale. A correction that touches only some goes in `revisions`."""


def describe(study: Study) -> dict[str, Any]:
    """The manifest, but for its format version and the number of replicates."""
    config, experiment = study.loaded.config, study.experiment
    frame = experiment.frame
    columns = {name: _digest(values) for name, values in (frame.codes | frame.numbers).items()}
    core = _digest(experiment.response, frame.domains, frame.areas, frame.weights)
    built = {"built": experiment.built.count} if experiment.built else {}
    if built:
        core = _digest(core, *(values for truth in study.truths for values in truth.values()))
    sampler = experiment.sampler
    return ({"sample": study.survey.summary} if study.survey else {}) | {
        "name": config.name,
        "seed": config.seed,
        "config": resolved_config(config),
        "population": {
            "hash": _digest(core, sorted(columns.items())),
            "response_hash": core,
            "column_hashes": columns,
            "units": frame.size,
            "synthetic": study.population.synthetic,
            "notes": study.population.table.notes.lines(),
            **study.population.summary,
            **built,
        },
        "design_hash": _sampler_digest(sampler),
        "indicators": list(experiment.targets.names),
        "threshold": experiment.targets.threshold_column or experiment.targets.threshold,
        "baseline": study.loaded.baseline,
        "estimators": _estimators(study),
        "versions": versions(),
    }


def describe_scenarios(first: Study) -> dict[str, Any]:
    loaded = first.loaded
    scenarios = [
        {"label": item.label, "folder": item.folder, "values": {} if item.name else _plain(item.values)}
        for item, _ in loaded.scenarios
    ]
    return {
        "name": loaded.config.name,
        "config": resolved_config(loaded.config),
        "scenarios": scenarios,
        "baseline": loaded.baseline,
        "synthetic": first.population.synthetic,
        "versions": versions(),
    }


def _plain(value: Any) -> Any:
    return json.loads(json.dumps(value, default=str))


def tables(study: Study) -> dict[str, pd.DataFrame]:
    experiment, areas = study.experiment, study.experiment.frame.areas
    expected = areas.sum(experiment.sampler.inclusion_probabilities())

    def rows(truth: dict[str, Array]) -> pd.DataFrame:
        parts = [{"domain": areas.labels, "indicator": name, "truth": values} for name, values in truth.items()]
        return pd.concat(map(pd.DataFrame, parts), ignore_index=True)

    found = {
        "truth": rows(study.truth),
        "domains": pd.DataFrame(
            {"domain": areas.labels, "population_size": areas.sizes, "sample_size": expected.round(6)}
        ),
        "allocation": study.design.allocation,
    }
    if experiment.built and study.survey and (config := study.loaded.config.pseudo_population):
        numbered = [rows(truth).assign(population=number) for number, truth in enumerate(study.truths, 1)]
        found["populations"] = pd.concat(numbered, ignore_index=True)
        found["likeness"] = likeness(study.survey.sample, experiment.built, config.match[0])
    return found


def resolved_config(config: Config) -> dict[str, Any]:
    return config.model_dump(mode="json", exclude_none=True, fallback=repr)


def _estimators(study: Study) -> list[dict[str, Any]]:
    by_name, depends_on = {item.name: item for item in study.binding.estimators}, study.binding.depends_on
    targets, models = study.experiment.targets, study.loaded.config.models
    asked = [(item.name, getattr(item, "source", "")) for item in targets.indicators]
    threshold = None if set(targets.names) <= {"total", "mean"} else targets.threshold_column or targets.threshold

    @cache
    def fingerprint(name: str) -> str:
        item = by_name[name]
        # Defaults are left out, so that a method can gain an option without making stored results stale.
        defaults = item.method.function.__kwdefaults__ or {}
        options = {key: value for key, value in item.options.items() if key not in defaults or value != defaults[key]}
        named = [] if item.method.is_built_in else [models.get(str(value)) for value in item.options.values()]
        own: list[object] = [
            _NUMERICS,
            item.method.name,
            item.method.source,
            sorted(options.items()),
            item.mse and item.mse.described(),
        ]
        own += corrections(study, item)
        return _digest(own, named, asked, threshold, [fingerprint(other) for other in depends_on[name]])[:16]

    def is_oracle(name: str) -> bool:
        return by_name[name].sees_response or any(map(is_oracle, depends_on[name]))

    return [
        {
            "name": item.name,
            "method": item.method.name,
            "options": _plain(item.options),
            "mse": item.mse and item.mse.described(),
            "family": variant.family,
            "swept": _plain({key: variant.options[key] for key in variant.swept}),
            "oracle": is_oracle(item.name),
            "fingerprint": fingerprint(item.name),
        }
        for variant, item in zip(study.loaded.variants, study.binding.estimators, strict=True)
    ]


def _sampler_digest(sampler: Any) -> str:
    parts = [getattr(sampler, item.name) for item in fields(sampler)]
    return _digest(*(_sampler_digest(part) if hasattr(part, "draw") else part for part in parts))


def _digest(*parts: Array | Groups | object) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, Groups):
            digest.update(_digest(part.labels, part.codes).encode())
        elif isinstance(part, np.ndarray):
            digest.update(np.ascontiguousarray(part, dtype="<f8").data)
        else:
            digest.update(json.dumps(part, default=str).encode())
    return digest.hexdigest()
