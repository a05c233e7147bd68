"""The method `r`, which calls an estimator that the user has written as an R function."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, ValidationInfo

from simstudy.base.hashing import hash_of
from simstudy.errors import FitError, UnsupportedError
from simstudy.plugins.interface import Estimate, File, Options, Positive, Role, estimator
from simstudy.population.frame import Frame
from simstudy.r_bridge import serialisation
from simstudy.r_bridge.answers import as_estimate
from simstudy.r_bridge.script import Script, read_script
from simstudy.r_bridge.session import Population, session
from simstudy.sample.columns import RESERVED_COLUMNS, sample_columns
from simstudy.sample.sample import Sample


def _resolve_file_options(options: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
    """Replace each text in `options` that names a file by the file's full path, so that changes to it are detected.

    The file is looked for beside the R file, and then beside the config.
    """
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


def _check_options(options: Options, mse: str | None) -> str | None:
    """Return why the method cannot run, or None. This loads the R file, so that its errors appear before the run."""
    if reserved := [name for name in options["columns"] if name in RESERVED_COLUMNS]:
        return (
            f"`columns` cannot include '{reserved[0]}', because simstudy adds a column of that name to the sample, "
            "which would hide yours. Copy yours to another name in `derive`"
        )
    try:
        error = session().load(options["file"], options["function"], options["timeout"]).error
    except (FitError, OSError) as failure:
        error = str(failure)
    return error and f"R cannot use {options['file']}: {error.strip().rstrip('.')}"


@estimator("r", indicators="any", needs=("equal_units",), check=_check_options)
def in_r(
    sample: Sample,
    *,
    file: Annotated[File, AfterValidator(read_script)],
    function: str,
    columns: Annotated[tuple[str, ...], Role("any columns")] = (),
    options: Annotated[dict[str, Any], AfterValidator(_resolve_file_options)] | None = None,
    timeout: Positive = 600.0,
) -> Estimate:
    """An estimator of your own, written in R: the `function` that is defined in `file`.

    The function receives two data frames, the sample and the population, each with the listed `columns`. It also
    receives its `options` as named arguments. It must return a data frame with the column `domain` and a column for
    each indicator, and may add `mse`, `lower` and `upper`. `timeout` is the time limit for one call, in seconds.
    """
    script = file if isinstance(file, Script) else read_script(Path(file))
    population = sample.frame.cached(
        ("population in R", tuple(columns)), lambda: _encode_population(sample.frame, columns)
    )
    has_common_threshold = sample.targets.threshold_column is None
    offered = {"level": sample.targets.level}
    if has_common_threshold:
        offered["threshold"] = sample.targets.threshold
    answer = session().call(
        script,
        function,
        serialisation.data_frame(sample_columns(sample, columns, first_row=1), sample.size),
        population,
        options=options or {},
        offered=offered,
        seed=int(sample.rng.integers(2**31 - 1)),
        timeout=timeout,
    )
    for warning in answer.warnings:
        sample.warn("r_warning", warning)
    if answer.has_set_seed:
        sample.warn(
            "own_seed",
            "it calls set.seed. If that seed is fixed, every replicate gets the same random numbers, and the study "
            "misses the variation that they cause. Remove the call: simstudy sets a new seed each time it calls R",
        )
    if not has_common_threshold and "threshold" in answer.arguments and "threshold" not in (options or {}):
        column = sample.targets.threshold_column
        raise UnsupportedError(
            f"the R function has an argument `threshold`, but each unit's threshold is in the column '{column}'. "
            "Remove the argument, and list that column in `columns`"
        )
    column_warnings = _missing_column_warnings(sample, script)
    if answer.error is not None:
        raise FitError(". ".join([f"R: {answer.error.strip()}", *column_warnings]))
    for message in column_warnings:
        sample.warn("unknown_column", message)
    estimate = as_estimate(sample, answer.columns)
    received_level = "level" in answer.arguments and "level" not in (options or {})
    return replace(estimate, level=sample.targets.level) if received_level else estimate


def _missing_column_warnings(sample: Sample, script: Script) -> list[str]:
    """Return a warning for each of the columns `row` and `weight` that the R code mentions but this sample lacks.

    A real sample may have no link to the register, or no weights. The column is then NA, which R functions may ignore
    silently.
    """
    messages = []
    if sample.source is not sample.frame and re.search(r"\brow\b(?![.(])", script.code):
        messages.append("`row` is NA, because no `population.id` links the sample to the population")
    if not sample.selection.has_given_weights and re.search(r"\bweight\b", script.code):
        messages.append("`weight` is NA, because `sample.weights` names no column")
    return messages


def _encode_population(frame: Frame, columns: tuple[str, ...]) -> Population:
    """Encode the register's `columns` as an R data frame, with a hash by which the R process can cache it."""
    data = serialisation.data_frame(frame.named_columns(columns), frame.size)
    return Population(hash_of(data.content), data)
