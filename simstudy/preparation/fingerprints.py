"""What is stored about a study besides its replicates, including the fingerprints that decide what can be reused."""

import json
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from simstudy.base.hashing import digest
from simstudy.base.intervals import DEFAULT_LEVEL
from simstudy.base.versions import versions
from simstudy.config.schema import DOMAIN, Config
from simstudy.indicators.definitions import is_rate
from simstudy.plugins.catalogue import identity
from simstudy.plugins.files import by_content
from simstudy.population.redraw import RedrawnSource
from simstudy.preparation.prepared import Study
from simstudy.preparation.revisions import corrections
from simstudy.simulation.experiment import Experiment
from simstudy.store.records import ScenariosManifest, StoredEstimator, StoredPopulation, StoredScenario, StudyManifest
from simstudy.store.rows import truth_table

_NUMERICS = 1
"""Raising this makes every stored result stale. A correction that touches only some goes in `revisions`."""


def describe(study: Study, replicates: int) -> StudyManifest:
    config, experiment = study.loaded.config, study.experiment
    return StudyManifest(
        format_version=2 if "truth" in experiment.facts or config.is_table else 1,
        rows=experiment.table.rows if config.is_table else None,
        facts=list(experiment.facts) or None,
        name=config.name,
        seed=config.seed,
        config=resolved_config(config),
        population=_population(study),
        sample=study.sample_summary or None,
        design_hash=_design_digest(experiment),
        indicators=list(experiment.targets.names),
        threshold=experiment.targets.threshold_column or experiment.targets.threshold,
        rates=[
            f"{variable.name}/{item.name}" if config.is_table else item.name
            for variable in experiment.table.variables
            for item in variable.targets.indicators
            if is_rate(item, variable.source.response(1))
        ],
        baseline=study.loaded.baseline,
        estimators=_estimators(study),
        recommended=[name for name, method in study.binding.methods.items() if method.recommended],
        versions=versions(),
        replicates=replicates,
    )


def _population(study: Study) -> StoredPopulation:
    frame, source = study.population.frame, study.experiment.source
    columns = {name: digest(values) for name, values in (frame.codes | frame.numbers).items()}
    core = digest(source.response(1), frame.domains, frame.areas, frame.weights)
    if study.loaded.config.variables and source.count == 1:  # so that a variable can be added to a stored study
        core = digest(frame.domains, frame.weights)
        responses = zip(study.loaded.config.responses.values(), study.experiment.table.variables, strict=True)
        columns |= {name: digest(variable.source.response(1)) for name, variable in responses}
    elif isinstance(source, RedrawnSource):
        # Another library or processor can change a draw's last bit, which must not keep a study from resuming.
        rounded = source.response(1).astype(np.float32)
        core = digest(rounded, frame.domains, frame.areas, frame.weights, source.make.definition, source.name)
    elif source.count != 1:
        indicators = len(study.experiment.targets.indicators)
        core = digest(core, *(row for truth in study.truths for row in truth[:indicators, : len(frame.areas)]))
    return StoredPopulation(
        hash=digest(core, sorted(columns.items())),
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
    experiment, is_table = study.experiment, study.loaded.config.is_table
    probabilities = experiment.sampler.inclusion_probabilities()
    parts = []
    for view in experiment.frame.views:
        areas = view.areas
        sizes = {"population_size": view.area_sizes, "sample_size": areas.sum(probabilities).round(6)}
        breakdown = {"breakdown": view.breakdown or DOMAIN} if is_table else {}
        parts.append(pd.DataFrame({"domain": areas.labels, **sizes, **breakdown}))
    domains = pd.concat(parts, ignore_index=True)
    found = {"domains": domains, "allocation": study.design.allocation}
    if count := experiment.source.count:  # of redrawn populations, the run stores the mean truth when it is done
        rows = partial(truth_table, domains, experiment.table.rows)
        found["truth"] = rows(np.mean(study.truths, axis=0))
        if count > 1:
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

    layout = [_layout_digest(study)] if study.loaded.config.is_table else []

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
        if targets.level != DEFAULT_LEVEL and (item.mse.gives_intervals if item.mse else item.method.basis is None):
            own.append(targets.level)
        own += layout
        return digest(own, formulas, asked, threshold, [fingerprint(other) for other in depends_on[name]])[:16]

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


def _layout_digest(study: Study) -> str:
    """What a table's rows and columns are."""
    config, table = study.loaded.config, study.experiment.table
    lines = [
        variable.targets.threshold
        for variable in table.variables
        if not variable.targets.follow_from_totals or variable.targets.shapes
    ]
    cells = [part for item in study.experiment.frame.breakdowns.items() for part in item]
    return digest(table.rows, config.responses, config.aliases, config.ratios, lines, *cells)


def _design_digest(experiment: Experiment) -> str:
    of_sampler, of_plan = experiment.sampler.fingerprint(), experiment.plan.fingerprint()
    return of_sampler if of_plan is None else digest(of_sampler, of_plan)
