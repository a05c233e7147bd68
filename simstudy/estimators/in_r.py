"""An estimator that is a function in R."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, ValidationInfo

from simstudy.base.hashing import hash_of
from simstudy.errors import FitError, UnservedError
from simstudy.plugins.interface import Estimate, File, Options, Positive, Role, estimator
from simstudy.population.frame import Frame
from simstudy.r_bridge import serialisation
from simstudy.r_bridge.answers import as_estimate
from simstudy.r_bridge.script import Script, read_script
from simstudy.r_bridge.session import Population, session
from simstudy.sample.columns import OWN_NAMES, sample_columns
from simstudy.sample.sample import Sample


def _with_files(options: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
    """Text that names a file, beside the R file or the config, is that file, so that a change in it is noticed."""
    folders = [item.path.parent for item in info.data.values() if isinstance(item, Script)]
    folders.append((info.context or {}).get("folder", Path.cwd()))

    def resolved(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: resolved(item) for key, item in value.items()}
        if isinstance(value, list):
            return [resolved(item) for item in value]
        paths = [folder / value for folder in folders] if isinstance(value, str) and "." in value else []
        return next((path.resolve() for path in paths if os.path.isfile(path)), value)  # noqa: PTH113 - never raises

    return dict(resolved(options))


def _check(options: Options, mse: str | None) -> str | None:
    if taken := [name for name in options["columns"] if name in OWN_NAMES]:
        return f"the sample's own column '{taken[0]}' would hide yours. Copy yours to another name in `derive`"
    try:
        error = session().load(options["file"], options["function"], options["timeout"]).error
    except (FitError, OSError) as failure:
        error = str(failure)
    return error and f"R cannot use {options['file']}: {error.strip().rstrip('.')}"


@estimator("r", indicators="any", needs=("equal_units",), check=_check)
def in_r(
    sample: Sample,
    *,
    file: Annotated[File, AfterValidator(read_script)],
    function: str,
    columns: Annotated[tuple[str, ...], Role("any columns")] = (),
    options: Annotated[dict[str, Any], AfterValidator(_with_files)] | None = None,
    timeout: Positive = 600.0,
) -> Estimate:
    """A function in an R `file`, of two data frames: the sample and the population, each with `columns`.

    It also gets its `options` as named arguments. It returns a data frame with `domain` and a column for each
    indicator, and optionally `mse`, `lower` and `upper`. `timeout` is the most seconds that one call may take.
    """
    script = file if isinstance(file, Script) else read_script(Path(file))
    population = sample.frame.cached(("population in R", tuple(columns)), lambda: _population(sample.frame, columns))
    has_one_line = sample.targets.threshold_column is None
    answer = session().call(
        script,
        function,
        serialisation.data_frame(sample_columns(sample, columns, first_row=1), sample.size),
        population,
        options=options or {},
        offered={"level": sample.targets.level} | ({"threshold": sample.targets.threshold} if has_one_line else {}),
        seed=int(sample.rng.integers(2**31 - 1)),
        timeout=timeout,
    )
    for warning in answer.warnings:
        sample.warn("r_warning", warning)
    if answer.has_set_seed:
        sample.warn(
            "own_seed",
            "it calls set.seed. If that seed is fixed, every replicate gets the same random numbers, and the study "
            "misses their noise. simstudy sets a new one before each call",
        )
    if not has_one_line and "threshold" in answer.arguments and "threshold" not in (options or {}):
        line = sample.targets.threshold_column
        raise UnservedError(f"`threshold` is the column '{line}', so list that in `columns`, in place of the argument")
    unknown = _unknown_columns(sample, script)
    if answer.error is not None:
        raise FitError(". ".join([f"R: {answer.error.strip()}", *unknown]))
    for remark in unknown:
        sample.warn("unknown_column", remark)
    estimate = as_estimate(sample, answer.columns)
    is_told = "level" in answer.arguments and "level" not in (options or {})
    return replace(estimate, level=sample.targets.level) if is_told else estimate


def _unknown_columns(sample: Sample, script: Script) -> list[str]:
    """What a real sample does not say is NA, which R's functions may pass over in silence."""
    remarks = []
    if sample.source is not sample.frame and re.search(r"\brow\b(?![.(])", script.code):
        remarks.append("`row` is NA, because no `population.id` links the sample to the population")
    if not sample.selection.is_stated and re.search(r"\bweight\b", script.code):
        remarks.append("`weight` is NA, because `sample.weights` names no column")
    return remarks


def _population(frame: Frame, columns: tuple[str, ...]) -> Population:
    data = serialisation.data_frame(frame.named_columns(columns), frame.size)
    return Population(hash_of(data.content), data)
