"""Notes on the config keys that have no effect on a command, so that they are not ignored in silence."""

from collections.abc import Iterator
from itertools import groupby

from pydantic import BaseModel

from simstudy.base.notes import Note
from simstudy.config.loader import LoadedConfig
from simstudy.config.schema import Config, DesignConfig, FileConfig
from simstudy.config.sweeps import Variant, format_value
from simstudy.errors import listing
from simstudy.indicators.definitions import SUMS
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.options import options_of
from simstudy.preparation.binding import Binding

_STUDY_KEYS = (
    "design",
    "population.redraw",
    "pseudo_population",
    "replicates",
    "scenarios",
    "report.baseline",
    "report.by",
    "report.measures",
    "report.target_rrmse",
    "report.diagnostics.replicate",
)
"""The keys that only a simulation study uses."""
_SURVEY_KEYS = (
    "report.cv_limit",
    "report.map",
    "report.workbook",
    "report.confidential",
    "report.title",
    "report.labels",
)
"""The keys that only `estimate` uses."""


def unused_key_notes(loaded: LoadedConfig, binding: Binding, is_survey: bool) -> list[Note]:
    """Return notes that name the keys which the config sets but which have no effect.

    `is_survey` is true for `estimate`, and false for a simulation.
    """
    config = loaded.config
    if is_survey:
        other_command_keys = [key for key in _STUDY_KEYS if _is_given(config, key)]
        if any(variant.mse and variant.mse.replicates for variant in loaded.variants):
            other_command_keys.append("mse.replicates")
    else:
        keys = _SURVEY_KEYS if config.pseudo_population else ("sample", *_SURVEY_KEYS)
        other_command_keys = [key for key in keys if _is_given(config, key)]
    notes = []
    if other_command_keys:
        other_command = "a simulation" if is_survey else "`estimate`"
        shown = listing(other_command_keys, len(other_command_keys))
        notes.append(Note(f"These keys are for {other_command}, and do not apply here: {shown}."))
    unused = list(_unused_estimator_keys(loaded, binding))
    if config.design and not is_survey:
        unused += _unused_design_keys(config.design)
    if config.sample and config.sample.fpc is False:
        bootstraps = sorted({item.mse.name for item in binding.estimators if item.mse and item.mse.resamples})
        unused += [("sample.fpc", f"to `{name}`, which samples without replacement") for name in bootstraps]
    if is_survey:
        unused += _unused_labels(config)
    if config.population.synthetic:
        given = [
            key for key in FileConfig.model_fields if key != "file" and _differs_from_default(config.population, key)
        ]
        unused += [(f"population.{key}", "to a synthetic population") for key in given]
    if config.threshold is not None and {indicator.name for indicator in binding.indicators} <= {"total", "mean"}:
        unused.append(("threshold", "without a poverty indicator"))
    return notes + [Note(f"{key} does not apply {reason}.") for key, reason in unused]


def _is_given(section: object, key: str) -> bool:
    """Whether the user set this dotted key, such as "report.map", to a value that is not empty or false."""
    first, _, rest = key.partition(".")
    if not isinstance(section, BaseModel) or first not in section.model_fields_set:
        return False
    value = getattr(section, first)
    return _is_given(value, rest) if rest else bool(value)


def _differs_from_default(section: BaseModel, key: str) -> bool:
    return bool(getattr(section, key) != type(section).model_fields[key].default)


def _unused_labels(config: Config) -> Iterator[tuple[str, str]]:
    """Yield each key of `report.labels` that names nothing in the tables, with the words that end its note."""
    columns = [column for breakdown in (config.breakdowns or {}).values() for column in breakdown]
    names = {*config.responses, *(config.ratios or ()), *columns}
    names.add(config.population.aggregate_to or config.population.domain)
    for name in config.report.labels or ():
        if name not in names:
            yield f"report.labels.{name}", "to any variable, ratio or column of the tables"


def _unused_design_keys(design: DesignConfig) -> Iterator[tuple[str, str]]:
    """Yield each key of `design` that has no effect, with the words that follow "does not apply" in its note."""
    if design.samples or design.function:
        return
    rule = design.allocation
    applies = {
        "variable": rule in ("neyman", "power", "precision"),
        "power": rule == "power",
        "minimum": rule != "table",
        "fit_table": rule == "table",
        "unreliable": rule in ("neyman", "power") and design.variable is not None,
    }
    for key, has_effect in applies.items():
        if not has_effect and _differs_from_default(design, key):
            yield f"design.{key}", f"to `allocation: {rule}`"
    if design.nonresponse and design.nonresponse.classes and design.nonresponse.reweight != "classes":
        yield "design.nonresponse.classes", f"to `reweight: {design.nonresponse.reweight}`"


def _unused_estimator_keys(loaded: LoadedConfig, binding: Binding) -> Iterator[tuple[str, str]]:
    """Yield the key of each estimator option that has no effect, with the words that follow "does not apply".

    An option of a sweep counts as unused only if it has no effect on any estimator of the sweep.
    """
    pairs = zip(loaded.variants, binding.estimators, strict=True)
    for key, members in groupby(pairs, lambda pair: pair[0].key):
        unused_by_member = [dict(_unused_options(variant, estimator, binding)) for variant, estimator in members]
        for name in unused_by_member[0]:
            if all(name in unused for unused in unused_by_member):
                yield f"{key}.{name}", unused_by_member[0][name]


def _unused_options(variant: Variant, estimator: BoundEstimator, binding: Binding) -> Iterator[tuple[str, str]]:
    """Yield each option that is set for this estimator but has no effect, with the words that end its note."""
    options = estimator.options
    for option in options_of(estimator.method):
        if option.name not in variant.options or options[option.name] == option.default:
            continue
        for condition in option.conditions:
            if condition.option == "indicators":
                if not any(indicator.name not in SUMS for indicator in binding.indicators):
                    yield option.name, "to these indicators, which are computed exactly"
            elif not condition.values and not options[condition.option]:
                yield option.name, f"without `{condition.option}`"
            elif condition.values and options[condition.option] not in condition.values:
                yield option.name, f"to `{condition.option}: {format_value(options[condition.option])}`"
    if variant.mse and estimator.mse and not estimator.mse.resamples and _differs_from_default(variant.mse, "draws"):
        yield "mse.draws", f"to `{estimator.mse.name}`"
