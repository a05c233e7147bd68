"""The keys of a config that a command does not use. It says so, rather than pass over them."""

from collections.abc import Iterator
from itertools import groupby

from pydantic import BaseModel

from simstudy.base.notes import Note
from simstudy.config.loader import LoadedConfig
from simstudy.config.schema import DesignConfig, FileConfig
from simstudy.config.sweeps import Variant, format_value
from simstudy.errors import listing
from simstudy.indicators.definitions import SUMS
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.options import options_of
from simstudy.preparation.binding import Binding

_FOR_STUDIES = (
    "design",
    "population.redraw",
    "pseudo_population",
    "replicates",
    "scenarios",
    "report.baseline",
    "report.measures",
    "report.target_rrmse",
    "report.diagnostics.replicate",
)
_FOR_SURVEYS = ("report.cv_limit", "report.map", "report.workbook")


def unused_key_notes(loaded: LoadedConfig, binding: Binding, is_survey: bool) -> list[Note]:
    config = loaded.config
    if is_survey:
        others = [key for key in _FOR_STUDIES if _is_given(config, key)]
        if any(variant.mse and variant.mse.replicates for variant in loaded.variants):
            others.append("mse.replicates")
    else:
        keys = _FOR_SURVEYS if config.pseudo_population else ("sample", *_FOR_SURVEYS)
        others = [key for key in keys if _is_given(config, key)]
    notes = []
    if others:
        users = "a simulation" if is_survey else "`estimate`"
        notes.append(Note(f"These keys are for {users}, and do not apply here: {listing(others, len(others))}."))
    idle = [*_of_estimators(loaded, binding), *(_of_design(config.design) if config.design and not is_survey else ())]
    if config.population.synthetic:
        given = [key for key in FileConfig.model_fields if key != "file" and _differs(config.population, key)]
        idle += [(f"population.{key}", "to a synthetic population") for key in given]
    if config.threshold is not None and {item.name for item in binding.indicators} <= {"total", "mean"}:
        idle.append(("threshold", "without a poverty indicator"))
    return notes + [Note(f"{key} does not apply {reason}.") for key, reason in idle]


def _is_given(section: object, key: str) -> bool:
    first, _, rest = key.partition(".")
    if not (
        isinstance(section, BaseModel) and first in section.model_fields_set and (value := getattr(section, first))
    ):
        return False
    return _is_given(value, rest) if rest else True


def _differs(section: BaseModel, key: str) -> bool:
    return bool(getattr(section, key) != type(section).model_fields[key].default)


def _of_design(design: DesignConfig) -> Iterator[tuple[str, str]]:
    if design.samples:
        return
    rule = design.allocation
    applies = {
        "variable": rule in ("neyman", "power", "precision"),
        "power": rule == "power",
        "minimum": rule != "table",
        "fit_table": rule == "table",
        "unreliable": rule in ("neyman", "power") and design.variable is not None,
    }
    for key in (key for key, does in applies.items() if not does and _differs(design, key)):
        yield f"design.{key}", f"to `allocation: {rule}`"
    if design.nonresponse and design.nonresponse.classes and design.nonresponse.reweight != "classes":
        yield "design.nonresponse.classes", f"to `reweight: {design.nonresponse.reweight}`"


def _of_estimators(loaded: LoadedConfig, binding: Binding) -> Iterator[tuple[str, str]]:
    """An option of a sweep applies if it does to any of its members."""
    pairs = zip(loaded.variants, binding.estimators, strict=True)
    for key, members in groupby(pairs, lambda pair: pair[0].key):
        found = [dict(_of_estimator(variant, estimator, binding)) for variant, estimator in members]
        for name in found[0]:
            if all(name in idle for idle in found):
                yield f"{key}.{name}", found[0][name]


def _of_estimator(variant: Variant, estimator: BoundEstimator, binding: Binding) -> Iterator[tuple[str, str]]:
    options = estimator.options
    for option in options_of(estimator.method):
        if option.name not in variant.options or options[option.name] == option.default:
            continue
        for mark in option.conditions:
            if mark.option == "indicators":
                if not any(item.name not in SUMS for item in binding.indicators):
                    yield option.name, "to these indicators, which are computed exactly"
            elif not mark.values and not options[mark.option]:
                yield option.name, f"without `{mark.option}`"
            elif mark.values and options[mark.option] not in mark.values:
                yield option.name, f"to `{mark.option}: {format_value(options[mark.option])}`"
    if variant.mse and estimator.mse and not estimator.mse.resamples and _differs(variant.mse, "draws"):
        yield "mse.draws", f"to `{estimator.mse.name}`"
