"""The declaration of the method `r`, and its call of the user's function."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, ValidationInfo

from simstudy.base.randomness import random_stream
from simstudy.errors import FitError, UnsupportedError
from simstudy.estimators.in_r.answers import as_estimate, rows_of_variant, without_errors
from simstudy.estimators.in_r.samples import sample_in_r, whole_sample_in_r
from simstudy.plugins.interface import Estimate, File, Options, Positive, Role, estimator
from simstudy.r_bridge.data_frames import population_in_r
from simstudy.r_bridge.script import Script, read_script
from simstudy.r_bridge.session import Answer, session
from simstudy.sample.columns import RESERVED_COLUMNS
from simstudy.sample.sample import Sample
from simstudy.user_functions.base import FunctionError
from simstudy.user_functions.loading import with_files_resolved
from simstudy.user_functions.r import RFunction

_WHOLE_SAMPLE = "whole_sample"
_SEEDING_WARNINGS = {
    "own_seed": "it calls set.seed. If that seed is fixed, every replicate gets the same random numbers, and the study "
    "misses the variation that they cause. Remove the call: simstudy sets a new seed each time it calls R",
    "unseeded_cluster": "it uses a cluster of R processes. If they draw random numbers, its results cannot be "
    "repeated. Seed them in each call, with clusterSetRNGStream(cluster, sample.int(1e9, 1))",
}


def _resolve_file_options(options: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
    """Give each file that an option names its full path. It is looked for beside the R file, then beside the config."""
    folders = [item.path.parent for item in info.data.values() if isinstance(item, Script)]
    return with_files_resolved(options, [*folders, (info.context or {}).get("folder", Path.cwd())])


def _check_options(options: Options, mse: str | None) -> str | None:
    """Return why the method cannot run, or None. This loads the R file, so that its errors appear before the run."""
    if reserved := [name for name in options["columns"] if name in RESERVED_COLUMNS]:
        return (
            f"`columns` cannot include '{reserved[0]}', because simstudy adds a column of that name to the sample, "
            "which would hide yours. Copy yours to another name in `derive`"
        )
    try:
        RFunction.load(options["file"], options["function"], {}, options["timeout"])
    except FunctionError as error:
        return str(error)
    return None


@estimator(
    "r",
    indicators="any",
    linear=True,
    area_level=True,
    check=_check_options,
    revisions=["each call starts from a fresh R"],
)
def in_r(
    sample: Sample,
    *,
    file: Annotated[File, AfterValidator(read_script)],
    function: str,
    columns: Annotated[tuple[str, ...], Role("any columns")] = (),
    options: Annotated[dict[str, Any], AfterValidator(_resolve_file_options)] | None = None,
    timeout: Positive = 600.0,
    variant: str | None = None,
) -> Estimate:
    """An estimator of your own, written in R: the `function` that is defined in `file`.

    The function receives two data frames, the sample and the population, each with the listed `columns`. It also
    receives its `options` as named arguments. It must return a data frame with the column `domain` and a column for
    each indicator, and may add `mse`, `lower` and `upper`. `timeout` is the time limit for one call, in seconds.

    If the answer has a column `variant`, the key `variants` makes an estimator of each value that it lists. They share
    one call, and each has its value as the option `variant`.
    """
    script = file if isinstance(file, Script) else read_script(Path(file))
    # Variants share their call, so its random numbers must not depend on which of them makes it.
    stream = sample.name if variant is None else f"{function}()"
    key = ("answer of R", script, function, tuple(columns), repr(options), stream)
    outcome = sample.cached(key, lambda: _call(sample, script, function, columns, options or {}, timeout, stream))
    if isinstance(outcome, OSError):
        raise outcome
    loaded, answer = outcome
    if sample.targets.threshold_column and loaded.asks_for("threshold"):
        raise UnsupportedError(
            "the R function has an argument `threshold`, but each unit's threshold is in the column "
            f"'{sample.targets.threshold_column}'. Remove the argument, and list that column in `columns`"
        )
    column_warnings = _missing_column_warnings(sample, script)
    if answer.error is not None:
        raise FitError(". ".join([f"R: {answer.error.strip()}", *column_warnings]))
    for message in column_warnings:
        sample.warn("unknown_column", message)
    estimate = as_estimate(sample, answer.columns if variant is None else rows_of_variant(answer.columns, variant))
    if sample.selection.whole and not loaded.asks_for(_WHOLE_SAMPLE) and (estimate.mse or estimate.interval):
        sample.warn(
            "no_mse",
            "the R function's MSEs and intervals are left out, because it saw only the rows that are analysed, and not "
            f"the whole design. Give it an argument `{_WHOLE_SAMPLE}`, which gets every sampled row with the logical "
            "column `kept`",
        )
        return without_errors(estimate)
    return replace(estimate, level=sample.targets.level) if loaded.asks_for("level") else estimate


def _call(
    sample: Sample,
    script: Script,
    name: str,
    columns: tuple[str, ...],
    options: dict[str, Any],
    timeout: float,
    stream: str,
) -> tuple[RFunction, Answer] | OSError:
    """Call the R function, and record its warnings. A timeout is returned, so that no variant waits for it again."""
    try:
        function = RFunction(name, options, session(script, timeout).signature(name), script, timeout)
        offered: dict[str, Any] = {"level": sample.targets.level}
        if sample.targets.threshold_column is None:
            offered["threshold"] = sample.targets.threshold
        if function.asks_for(_WHOLE_SAMPLE):
            offered[_WHOLE_SAMPLE] = whole_sample_in_r(sample, columns)
        data = {"sample": sample_in_r(sample, columns), "population": population_in_r(sample.frame, columns)}
        answer = function.call(data, offered, random_stream(*sample.seed, "estimator", stream))
    except OSError as error:
        return error
    for warning in answer.warnings:
        sample.warn("r_warning", warning)
    for fault in answer.seeding_faults:
        sample.warn(fault, _SEEDING_WARNINGS[fault])
    return function, answer


def _missing_column_warnings(sample: Sample, script: Script) -> list[str]:
    """Return a warning for each of the columns `row` and `weight` that the R code mentions but this sample lacks.

    A real sample may have no link to the register, or no weights. The column is then NA, which R functions may ignore
    silently.
    """
    messages = []
    if sample.source is not sample.frame and re.search(r"\brow\b(?![.(])", script.code):
        messages.append("`row` is NA, because no `population.id` links the sample to the population")
    if sample.has_units and not sample.has_weights and re.search(r"\bweight\b", script.code):
        messages.append("`weight` is NA, because `sample.weights` names no column")
    return messages
