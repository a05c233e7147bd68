"""What is stored about a study besides its replicates, including the fingerprints that decide what can be reused."""

import hashlib
import json
from dataclasses import fields
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, Groups
from simstudy.base.intervals import USUAL_LEVEL
from simstudy.base.versions import versions
from simstudy.config.schema import Config
from simstudy.design.plans import Drawn
from simstudy.indicators.definitions import is_rate
from simstudy.plugins.catalogue import identity
from simstudy.plugins.files import by_content
from simstudy.population.redraw import Redrawn
from simstudy.runner.experiment import Experiment
from simstudy.store.records import ScenariosManifest, StoredEstimator, StoredPopulation, StoredScenario, StudyManifest
from simstudy.study.prepared import Study
from simstudy.study.revisions import corrections

_NUMERICS = 1
"""Raising this makes every stored result stale. A correction that touches only some goes in `revisions`."""


def describe(study: Study, replicates: int) -> StudyManifest:
    config, experiment = study.loaded.config, study.experiment
    return StudyManifest(
        format_version=2 if "truth" in experiment.facts else 1,
        facts=list(experiment.facts) or None,
        name=config.name,
        seed=config.seed,
        config=resolved_config(config),
        population=_population(study),
        sample=study.sample_summary or None,
        design_hash=_design_digest(experiment),
        indicators=list(experiment.targets.names),
        threshold=experiment.targets.threshold_column or experiment.targets.threshold,
        rates=[item.name for item in experiment.targets.indicators if is_rate(item, experiment.source.response(1))],
        baseline=study.loaded.baseline,
        estimators=_estimators(study),
        recommended=[name for name, method in study.binding.methods.items() if method.recommended],
        versions=versions(),
        replicates=replicates,
    )


def _population(study: Study) -> StoredPopulation:
    frame, source = study.experiment.frame, study.experiment.source
    columns = {name: _digest(values) for name, values in (frame.codes | frame.numbers).items()}
    core = _digest(source.response(1), frame.domains, frame.areas, frame.weights)
    if isinstance(source, Redrawn):
        core = _digest(core, source.make.definition, source.name)
    elif source.count != 1:
        core = _digest(core, *(values for truth in study.truths for values in truth.values()))
    return StoredPopulation(
        hash=_digest(core, sorted(columns.items())),
        response_hash=core,
        column_hashes=columns,
        units=frame.size,
        synthetic=study.population.synthetic,
        notes=study.population.table.notes.lines(),
        built=None if source.count == 1 else source.count,
        **study.population.summary,
    )


def describe_scenarios(first: Study) -> ScenariosManifest:
    loaded = first.loaded
    return ScenariosManifest(
        name=loaded.config.name,
        config=resolved_config(loaded.config),
        scenarios=[
            StoredScenario(label=item.label, folder=item.folder, values={} if item.name else _plain(item.values))
            for item, _ in loaded.scenarios
        ],
        baseline=loaded.baseline,
        synthetic=first.population.synthetic,
        versions=versions(),
    )


def _plain(value: Any) -> Any:
    return json.loads(json.dumps(value, default=str))


def tables(study: Study) -> dict[str, pd.DataFrame]:
    areas = study.experiment.frame.areas
    expected = areas.sum(study.experiment.sampler.inclusion_probabilities())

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
    if "truth" in study.experiment.facts:  # the run stores their mean when it is done
        del found["truth"]
    if len(study.truths) > 1:
        numbered = [rows(truth).assign(population=number) for number, truth in enumerate(study.truths, 1)]
        found["populations"] = pd.concat(numbered, ignore_index=True)
    return found | study.more_tables()


def resolved_config(config: Config) -> dict[str, Any]:
    return config.model_dump(mode="json", exclude_none=True, fallback=repr)


def _estimators(study: Study) -> list[StoredEstimator]:
    by_name = {item.name: item for item in study.binding.estimators}
    depends_on = study.binding.depends_on
    targets = study.experiment.targets
    asked = [(item.name, getattr(item, "source", "")) for item in targets.indicators]
    threshold = None if set(targets.names) <= {"total", "mean"} else targets.threshold_column or targets.threshold

    @cache
    def fingerprint(name: str) -> str:
        item = by_name[name]
        # Defaults are left out, so that a method can gain an option without making stored results stale.
        defaults = item.method.function.__kwdefaults__ or {}
        options = {key: value for key, value in item.options.items() if key not in defaults or value != defaults[key]}
        code, formulas = identity(item.method, item.options, study.loaded.config.models)
        mse = item.mse.described() if item.mse else None
        own: list[object] = [
            _NUMERICS,
            item.method.name,
            code,
            sorted(by_content(options).items()),
            mse,
            *corrections(study, item),
        ]
        if targets.level != USUAL_LEVEL and (item.mse.gives_intervals if item.mse else item.method.basis is None):
            own.append(targets.level)
        return _digest(own, formulas, asked, threshold, [fingerprint(other) for other in depends_on[name]])[:16]

    def is_oracle(name: str) -> bool:
        return by_name[name].sees_response or any(map(is_oracle, depends_on[name]))

    return [
        StoredEstimator(
            name=item.name,
            method=item.method.name,
            options=_plain(item.options),
            mse=_plain(item.mse.described()) if item.mse else None,
            family=variant.family,
            swept=_plain(variant.swept),
            oracle=is_oracle(item.name),
            fingerprint=fingerprint(item.name),
        )
        for variant, item in zip(study.loaded.variants, study.binding.estimators, strict=True)
    ]


def _design_digest(experiment: Experiment) -> str:
    digest, plan = _sampler_digest(experiment.sampler), experiment.plan
    if isinstance(plan, Drawn):
        more = [plan.is_fixed, plan.sizes, plan.chances]
        return _digest(digest, more) if any(more) else digest
    return _digest(digest, _sampler_digest(plan))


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
