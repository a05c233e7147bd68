"""The manifest and the small tables that are stored with a study's replicates.

The manifest includes the fingerprints that decide which stored results can be reused. A change to anything that is
hashed here keeps the results of earlier releases from resuming.
"""

import json
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.base.hashing import digest
from simstudy.base.intervals import DEFAULT_LEVEL
from simstudy.base.versions import versions
from simstudy.config.schema import DOMAIN, Config
from simstudy.design.planning import SAMPLE_SIZE_DECIMALS
from simstudy.design.samplers.by_function import FunctionSampler
from simstudy.indicators.definitions import is_rate
from simstudy.plugins.catalogue import code_fingerprint
from simstudy.population.frame import Frame
from simstudy.population.redraw import RedrawnSource
from simstudy.preparation.domain_groups import domain_groups
from simstudy.preparation.prepared import Study
from simstudy.preparation.revisions import corrections
from simstudy.r_bridge.script import Script
from simstudy.simulation.experiment import Experiment
from simstudy.simulation.outcome import has_student_intervals
from simstudy.store.chunk_tables import truth_table
from simstudy.store.files_read import FilesRead
from simstudy.store.records import ScenariosManifest, StoredEstimator, StoredPopulation, StoredScenario, StudyManifest
from simstudy.user_functions.files import with_file_hashes
from simstudy.user_functions.populations import ByFunction

_NUMERICS_VERSION = 1
"""A number in every estimator's fingerprint. Raising it invalidates all stored results.

A correction that affects only some results belongs in `revisions` instead.
"""
_REPLICATES_FOR_ERRORS = 20


def build_manifest(study: Study, replicates: int, files_read: FilesRead) -> StudyManifest:
    """Build the manifest of a study whose folder should hold this number of replicates.

    `files_read` is that folder's record of the files that R scripts have read. The study's scripts are added to it.
    """
    config, experiment = study.loaded.config, study.experiment
    return StudyManifest(
        format_version=2 if "truth" in experiment.facts or config.is_table else 1,
        rows=experiment.table.rows if config.is_table else None,
        facts=list(experiment.facts) or None,
        name=config.name,
        seed=config.seed,
        config=resolved_config(config),
        population=_describe_population(study, files_read),
        sample=study.sample_summary or None,
        design_hash=_design_digest(experiment, files_read),
        indicators=list(experiment.targets.names),
        threshold=experiment.targets.threshold_column or experiment.targets.threshold,
        rates=[
            f"{variable.name}/{indicator.name}" if config.is_table else indicator.name
            for variable in experiment.table.variables
            for indicator in variable.targets.indicators
            if is_rate(indicator, variable.source.response(1))
        ],
        baseline=study.loaded.baseline,
        estimators=_describe_estimators(study, files_read),
        recommended=[name for name, method in study.binding.methods.items() if method.recommended],
        versions=versions(),
        replicates=replicates,
        files_read=files_read.record,
    )


def _describe_population(study: Study, files_read: FilesRead) -> StoredPopulation:
    """Build the manifest's record of the population, with hashes of its response and of each of its columns."""
    frame, source = study.population.frame, study.experiment.source
    columns = frame.codes | frame.numbers | study.population.sample_only
    column_hashes = {name: digest(values) for name, values in columns.items() if name not in frame.redrawn}
    response_hash = digest(source.response(1), frame.domains, frame.areas, frame.weights)
    if study.loaded.config.variables and source.count == 1:
        # Each response is hashed as a column, so that a variable can be added to a stored study.
        response_hash = digest(frame.domains, frame.weights)
        responses = zip(study.loaded.config.responses.values(), study.experiment.table.variables, strict=True)
        column_hashes |= {name: digest(variable.source.response(1)) for name, variable in responses}
    elif isinstance(source, RedrawnSource):
        # Another library or processor can change a draw's last bit, which must not keep a study from resuming.
        rounded = source.response(1).astype(np.float32)
        response_hash = digest(rounded, frame.domains, frame.areas, frame.weights, source.make.definition, source.name)
        script = source.make.function.script if isinstance(source.make, ByFunction) else None
        response_hash = _with_files(response_hash, "population", [script], files_read)
    elif source.count != 1:
        indicator_count = len(study.experiment.targets.indicators)
        true_values = [row for truth in study.truths for row in truth[:indicator_count, : len(frame.areas)]]
        response_hash = digest(response_hash, *true_values)
    return StoredPopulation(
        hash=digest(response_hash, sorted(column_hashes.items())),
        response_hash=response_hash,
        column_hashes=column_hashes,
        units=frame.size,
        synthetic=study.population.synthetic,
        notes=study.population.table.notes.lines(),
        built=None if source.count == 1 else source.count,
        **study.population.summary,
    )


def build_scenarios_manifest(first: Study) -> ScenariosManifest:
    """Build the manifest that lists a config's scenarios. `first` is the prepared study of the first scenario."""
    loaded = first.loaded
    return ScenariosManifest(
        name=loaded.config.name,
        config=resolved_config(loaded.config),
        scenarios=[
            StoredScenario(
                label=scenario.label,
                folder=scenario.folder,
                values={} if scenario.name else _as_json_data(scenario.values),
            )
            for scenario, _ in loaded.scenarios
        ],
        baseline=loaded.baseline,
        synthetic=first.population.synthetic,
        versions=versions(),
    )


def _as_json_data(value: Any) -> Any:
    """Convert a value to what JSON can store: tuples become lists, and objects such as paths become strings."""
    return json.loads(json.dumps(value, default=str))


def tables(study: Study) -> dict[str, pd.DataFrame]:
    """Return the tables that are stored beside a study's replicates, by name.

    They are `domains` (population sizes and expected sample sizes), `allocation`, and any that the source of
    populations adds. Unless the population is redrawn, there is also `truth`. With several populations, `truth` is
    their mean, and `populations` has the true values of each. `report.by` adds `domain_groups`.
    """
    experiment, is_table = study.experiment, study.loaded.config.is_table
    probabilities = experiment.sampler.inclusion_probabilities()
    if study.design.first_sample:  # the expected sizes are unknown, and the reader takes the replicates' mean
        probabilities = np.full(len(probabilities), np.nan)
    parts = []
    for view in experiment.frame.views:
        areas = view.areas
        sizes = {
            "population_size": view.area_sizes,
            "sample_size": areas.sum(probabilities).round(SAMPLE_SIZE_DECIMALS),
        }
        breakdown = {"breakdown": view.breakdown or DOMAIN} if is_table else {}
        part = pd.DataFrame({"domain": areas.labels, **sizes, **breakdown})
        parts.append(part.assign(**_sizes_of_areas(study, view)) if study.loaded.config.areas else part)
    domains = pd.concat(parts, ignore_index=True)
    by_name = {"domains": domains, "allocation": study.design.allocation}
    if study.loaded.config.report.by:
        by_name["domain_groups"] = domain_groups(study, domains)
    if count := experiment.source.count:  # for redrawn populations, the run stores the mean truth at its end
        as_table = partial(truth_table, domains, experiment.table.rows)
        by_name["truth"] = as_table(np.mean(study.truths, axis=0))
        if count > 1:
            numbered = [as_table(truth).assign(population=number) for number, truth in enumerate(study.truths, 1)]
            by_name["populations"] = pd.concat(numbered, ignore_index=True)
    return by_name | study.extra_tables()


def _sizes_of_areas(study: Study, view: Frame) -> dict[str, Array | float]:
    """Return what a study of direct estimates knows of the sizes of its areas. A size that it lacks is NaN.

    The standard error of the direct estimate stands in for the sample size in the report. If it is redrawn, it is the
    mean over the first replicates.
    """
    config, source = study.loaded.config.areas, study.experiment.source
    assert config
    sizes = {
        name: view.areas.sum(study.design.allocation[name].to_numpy()) for name in ("population_size", "sample_size")
    }
    if config.standard_error in source.columns(1):
        drawn = [source.columns(number)[config.standard_error] for number in range(1, _REPLICATES_FOR_ERRORS + 1)]
        errors = pd.DataFrame(drawn).mean().to_numpy()
    else:
        errors = study.population.table.numbers(config.standard_error)
    return sizes | {"standard_error": np.nan if view.breakdown else errors}


def resolved_config(config: Config) -> dict[str, Any]:
    """Return the config as JSON data, with its defaults filled in and without the keys whose value is None."""
    return config.model_dump(mode="json", exclude_none=True, fallback=repr)


def _describe_estimators(study: Study, files_read: FilesRead) -> list[StoredEstimator]:
    """Build the manifest's record of each estimator, including its fingerprint."""
    by_name = {estimator.name: estimator for estimator in study.binding.estimators}
    depends_on = study.binding.depends_on
    targets = study.experiment.targets
    indicators = [(indicator.name, getattr(indicator, "source", "")) for indicator in targets.indicators]
    threshold = None if set(targets.names) <= {"total", "mean"} else targets.threshold_column or targets.threshold

    layout = [_layout_digest(study)] if study.loaded.config.is_table else []

    @cache
    def fingerprint(name: str) -> str:
        """Hash what determines an estimator's results on given samples, including the estimators that it wraps."""
        estimator = by_name[name]
        # Defaults are left out, so that a method can gain an option without making stored results stale.
        defaults = estimator.method.function.__kwdefaults__ or {}
        options = {
            key: value for key, value in estimator.options.items() if key not in defaults or value != defaults[key]
        }
        code, formulas = code_fingerprint(estimator.method, estimator.options, study.loaded.config.models)
        mse = estimator.mse.described() if estimator.mse else None
        definition: list[object] = [
            _NUMERICS_VERSION,
            estimator.method.name,
            code,
            sorted(with_file_hashes(options).items()),
            mse,
            *corrections(study, estimator),
        ]
        may_store_intervals = (
            estimator.mse.gives_intervals_for(estimator.method) if estimator.mse else estimator.method.basis is None
        )
        if targets.level != DEFAULT_LEVEL and may_store_intervals:
            definition.append(targets.level)
        if has_student_intervals(targets, estimator):
            definition += ["student", targets.level]
        definition += layout
        wrapped_fingerprints = [fingerprint(wrapped) for wrapped in depends_on[name]]
        scripts = [value.path for value in estimator.options.values() if isinstance(value, Script)]
        if scripts:  # R sees the order of a factor's levels, which the population's hashes leave out
            factors = study.experiment.frame.factors
            definition.append([factors.get(column) for column in ("domain", *estimator.options["columns"])])
        frame = study.experiment.frame
        if (scripts or estimator.method.source) and (frame.sample_only or frame.redrawn):
            definition += [sorted(frame.sample_only), sorted(frame.redrawn)]  # these change what the user's code sees
        hashed = digest(definition, formulas, indicators, threshold, wrapped_fingerprints)
        return _with_files(hashed, name, scripts, files_read)[:16]

    def is_oracle(name: str) -> bool:
        return by_name[name].sees_response or name in study.given_the_response or any(map(is_oracle, depends_on[name]))

    return [
        StoredEstimator(
            name=estimator.name,
            method=estimator.method.name,
            options=_as_json_data(estimator.options),
            mse=_as_json_data(estimator.mse.described()) if estimator.mse else None,
            family=variant.family,
            swept=_as_json_data(variant.swept),
            oracle=is_oracle(estimator.name),
            fingerprint=fingerprint(estimator.name),
        )
        for variant, estimator in zip(study.loaded.variants, study.binding.estimators, strict=True)
    ]


def _with_files(hashed: str, user: str, scripts: Sequence[Path | None], files_read: FilesRead) -> str:
    """Extend the hash of an estimator, a population or a design by the version of the files that its R script reads."""
    numbers = [files_read.version(f"{user} {hashed[:16]}", script) for script in scripts if script]
    return digest(hashed, numbers) if any(numbers) else hashed


def _layout_digest(study: Study) -> str:
    """Hash the variables, ratios, poverty thresholds and breakdowns that define the results' rows and columns."""
    config, table = study.loaded.config, study.experiment.table
    thresholds = [
        variable.targets.threshold
        for variable in table.variables
        if not variable.targets.follow_from_totals or variable.targets.shapes
    ]
    breakdowns = [part for name_and_groups in study.experiment.frame.breakdowns.items() for part in name_and_groups]
    return digest(table.rows, config.responses, config.aliases, config.ratios, thresholds, *breakdowns)


def _design_digest(experiment: Experiment, files_read: FilesRead) -> str:
    """Hash the sampler, together with the options that say how each replicate gets its sample."""
    scripts = [part.function.script for part in experiment.sampler.parts if isinstance(part, FunctionSampler)]
    sampler_hash = _with_files(experiment.sampler.fingerprint(), "design", scripts, files_read)
    plan_options = experiment.plan.fingerprint()
    return sampler_hash if plan_options is None else digest(sampler_hash, plan_options)
