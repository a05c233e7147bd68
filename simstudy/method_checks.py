"""One suite of checks for any method, built in or not, on a small synthetic register."""

import contextlib
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.base.child_processes import stopping_child_processes
from simstudy.base.randomness import random_stream
from simstudy.config.loader import load_config
from simstudy.errors import InputError
from simstudy.mse import mse_estimators
from simstudy.plugins.interface import estimate_of
from simstudy.preparation.prepare import prepare_study, prepare_survey
from simstudy.simulation.experiment import Task, one_thread, run_task
from simstudy.simulation.outcome import Outcome, evaluate

_UNITS, _DOMAINS, _CLUSTERS = 480, 8, 48
_SAMPLED_IN_STRATUM = 8
_NAME = "checked"
_DESIGN = {"strata": ["domain", "size_class"], "variable": "x", "size": 128, "minimum": 3}
_DESIGNS: dict[str, dict[str, Any]] = {
    "strata": _DESIGN,
    "clusters": {"allocation": "proportional", "size": 30, "clusters": {"column": "cluster", "units": 5}},
    "unequal probabilities": _DESIGN | {"pps": "size"},
    "non-response": _DESIGN | {"nonresponse": {"probability": "0.8"}},
}
_CLOSE = 1e-4
"""How far two routes to one estimate may differ, since a search for a parameter stops somewhere."""


class _FailedError(Exception):
    """A check's finding against the method."""


@stopping_child_processes()
def check_method(
    method: str, options: Mapping[str, Any] | None = None, *, plugins: Sequence[str | Path] = ()
) -> pd.DataFrame:
    """Try a method on the samples that break naive code, and with every design and MSE estimator.

    Args:
        method: Its name, as a config gives it.
        options: Its options. They may name the register's columns: the amounts `x` and `size`, and the codes `domain`,
            `size_class` and `cluster`. They may also name the estimators `HT` and `EBLUP`.
        plugins: The files that define it, unless it is built in, installed or defined in this process.

    Returns:
        A row for each `check`. Its `verdict` is "passes", "fails", or "refused" if simstudy stops such a config before
        the run. `detail` says why, and `figure` is the sum of the estimates and root MSEs that the check saw.

    Example:
        >>> checks = simstudy.check_method("ratio", {"auxiliary": "x"}, plugins=["ratio.py"])
        >>> checks.query("verdict == 'fails'")
    """
    suite = _Suite({**(options or {}), "name": _NAME, "method": method}, list(plugins))
    with contextlib.redirect_stderr(io.StringIO()):  # the notes are about the suite's own register
        prepare_study(load_config(suite.config(design=_DESIGN)))  # a mistake in the options is no finding
        rows = [(name, *_verdict(check)) for name, check in suite.checks()]
    return pd.DataFrame(rows, columns=["check", "verdict", "detail", "figure"])


def _verdict(check: Callable[[], Outcome]) -> tuple[str, str, float]:
    try:
        outcome = check()
    except InputError as refusal:
        return "refused", str(refusal).removeprefix("config: estimators[1]: "), np.nan
    except _FailedError as finding:
        return "fails", str(finding), np.nan
    errors = 0.0 if outcome.mse is None else np.nansum(np.sqrt(np.abs(outcome.mse)))
    return "passes", "", float(np.nansum(outcome.estimates) + errors)


def _register() -> pd.DataFrame:
    rng = random_stream("suite")
    number = np.arange(_UNITS)
    domain = number % _DOMAINS
    size = rng.geometric(0.25, _UNITS)
    x = size * rng.lognormal(0, 0.6, _UNITS)
    y = x * np.exp(rng.normal(0, 0.3, _DOMAINS)[domain] + rng.normal(0, 0.4, _UNITS))
    codes = {"id": number + 1, "domain": domain + 1, "size_class": 1 + (size > 3), "cluster": number % _CLUSTERS}
    return pd.DataFrame(codes | {"size": size, "x": x, "y": y})


def _sample_of(register: pd.DataFrame) -> pd.DataFrame:
    """The first units of each stratum, which are as good as random ones."""
    strata = register.groupby(["domain", "size_class"])
    weights = strata["y"].transform("size") / _SAMPLED_IN_STRATUM
    return register.assign(weight=weights)[strata.cumcount() < _SAMPLED_IN_STRATUM]


def _require_same(first: Array, second: Array, finding: str, tolerance: float = _CLOSE) -> None:
    if not np.allclose(first, second, rtol=tolerance, atol=0, equal_nan=True):
        raise _FailedError(finding)


def _sound(outcome: Outcome) -> Outcome:
    if outcome.failures:
        raise _FailedError(outcome.failures[0].message)
    if blank := [event for event in outcome.events if event.kind == "no_estimate"]:
        raise _FailedError(blank[0].message)
    return outcome


class _Suite:
    def __init__(self, estimator: dict[str, Any], plugins: list[str | Path]) -> None:
        self._estimator = estimator
        self._plugins = plugins
        self._register = _register()
        self._sample = _sample_of(self._register)

    def checks(self) -> Iterator[tuple[str, Callable[[], Outcome]]]:
        yield "it repeats itself, whatever ran before", self._repeats
        yield "it travels to a worker", self._travels
        yield "a census gives the truth", self._census
        yield "unsampled, one-unit and fully sampled domains", self._awkward_domains
        yield "a domain variance of 0", self._equal_domains
        yield "a response with zeros", self._zeros
        yield "another currency scales the estimates", self._scales
        yield "a sample without weights", partial(self._survey, self._register, self._sample, weights=None)
        yield "a sample without ids", partial(self._survey, self._register, self._sample, id_column=None)
        for title, design in _DESIGNS.items():
            yield title, partial(self._study, design)
            for name, kind in mse_estimators().items():
                mse: dict[str, Any] = {"method": name, "draws": 2}
                mse |= {key: ["x"] for key, field in kind.model_fields.items() if field.is_required()}
                yield f"{title}, with {name}", partial(self._study, design, mse)

    def config(self, mse: dict[str, Any] | None = None, **keys: Any) -> dict[str, Any]:
        others = [{"name": "HT", "method": "ht"}, {"name": "EBLUP", "method": "eblup", "model": "x"}]
        return {
            "population": {"file": self._register, "id": "id", "response": "y", "domain": "domain"},
            "plugins": self._plugins,
            "estimators": [self._estimator | {"mse": mse}, *others],
            **keys,
        }

    def _study(self, design: dict[str, Any], mse: dict[str, Any] | None = None) -> Outcome:
        experiment = prepare_study(load_config(self.config(mse, design=design))).experiment
        outcome = run_task(experiment, Task(range(1, 2), (_NAME,))).outcomes[0][0]
        if mse and mse["method"] == "analytic" and any(event.kind == "mse_failed" for event in outcome.failures):
            estimate = estimate_of(experiment.sample(1), _NAME)
            if estimate.mse is None and estimate.interval is None:
                raise InputError("it gives no MSE of its own")
        return _sound(outcome)

    def _survey(
        self, register: pd.DataFrame, sample: pd.DataFrame, weights: str | None = "weight", id_column: str | None = "id"
    ) -> Outcome:
        config = self.config(sample={"file": sample, "weights": weights, "strata": ["domain", "size_class"]})
        config["population"] |= {"file": register.drop(columns="y"), "id": id_column}
        survey = prepare_survey(load_config(config))
        with one_thread():
            return _sound(evaluate(survey.sample, survey.binding.estimators[0], False, (InputError,)))

    def _repeats(self) -> Outcome:
        experiment = prepare_study(load_config(self.config(design=_DESIGN))).experiment
        late = run_task(experiment, Task(range(1, 3), ("EBLUP", "HT", _NAME))).outcomes[-1][-1]
        experiment = prepare_study(load_config(self.config(design=_DESIGN))).experiment
        alone = _sound(run_task(experiment, Task(range(2, 3), (_NAME,))).outcomes[0][0])
        finding = "the same sample gave other estimates. Draw from sample.rng alone, and keep nothing between calls"
        _require_same(late.estimates, alone.estimates, finding, tolerance=0)
        return alone

    def _travels(self) -> Outcome:
        experiment = prepare_study(load_config(self.config(design=_DESIGN))).experiment
        try:
            parcel = experiment.parcel()
        except Exception as error:  # whatever its objects raise when they are pickled
            raise _FailedError(f"it cannot be sent to a worker: {error}") from error
        return _sound(run_task(parcel, Task(range(1, 2), (_NAME,))).outcomes[0][0])

    def _census(self) -> Outcome:
        outcome = self._study(_DESIGN | {"size": _UNITS})
        truth = self._register.groupby("domain")["y"].sum().to_numpy()
        _require_same(outcome.estimates[0], truth, "it differs from the truth although every unit is observed")
        return outcome

    def _awkward_domains(self) -> Outcome:
        sample = self._sample
        lone = sample[sample["domain"] == 2].head(1)
        whole = self._register[self._register["domain"] == 3].assign(weight=1.0)
        return self._survey(self._register, pd.concat([lone, whole, sample[sample["domain"] > 3]]))

    def _equal_domains(self) -> Outcome:
        first = self._register[self._register["domain"] == 1]
        copies = [first.assign(domain=number + 1, id=first["id"] + number) for number in range(_DOMAINS)]
        register = pd.concat(copies, ignore_index=True)
        return self._survey(register, _sample_of(register))

    def _zeros(self) -> Outcome:
        sample = self._sample
        return self._survey(self._register, sample.assign(y=sample["y"].where(sample["id"] % 5 > 0, 0)))

    def _scales(self) -> Outcome:
        factor = 1024  # a power of two changes no digit of the data
        plain = self._survey(self._register, self._sample)
        tables = (self._register, self._sample)
        register, sample = (table.assign(x=factor * table["x"], y=factor * table["y"]) for table in tables)
        scaled = self._survey(register, sample)
        _require_same(
            scaled.estimates, factor * plain.estimates, "they depend on the unit in which x and y are counted"
        )
        return scaled
