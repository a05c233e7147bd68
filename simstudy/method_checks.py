"""`check_method`, which runs one suite of checks on any method, built in or not, on a small synthetic register."""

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
_ESTIMATOR_NAME = "checked"
"""The name of the estimator under test, in the configs that the suite builds."""
_DESIGN = {"strata": ["domain", "size_class"], "variable": "x", "size": 128, "minimum": 3}
"""The stratified design that a check uses, unless it is about another design."""
_DESIGNS: dict[str, dict[str, Any]] = {
    "strata": _DESIGN,
    "clusters": {"allocation": "proportional", "size": 30, "clusters": {"column": "cluster", "units": 5}},
    "unequal probabilities": _DESIGN | {"pps": "size"},
    "non-response": _DESIGN | {"nonresponse": {"probability": "0.8"}},
}
"""The designs under which the method is tried with every MSE estimator, by the title of the check."""
_RELATIVE_TOLERANCE = 1e-4
"""The relative difference up to which two estimates count as equal. It allows for the tolerance of optimisers."""


class _CheckFailedError(Exception):
    """The method has failed a check. The message says how."""


@stopping_child_processes()
def check_method(
    method: str, options: Mapping[str, Any] | None = None, *, plugins: Sequence[str | Path] = ()
) -> pd.DataFrame:
    """Test a method on a small synthetic register, with difficult samples and with each design and MSE estimator.

    These are the checks that are run on the built-in methods. They include repeatability, a census, unsampled domains,
    responses of 0, and a change of currency. They test that the method works, not that it is accurate.

    Args:
        method: The method's name, as a config gives it.
        options: The method's options. They may name the register's numeric columns `x` and `size`, and its categorical
            columns `domain`, `size_class` and `cluster`. They may also name the estimators `HT` and `EBLUP`.
        plugins: The files that define the method. None are needed if it is built in, installed, or defined in this
            process.

    Returns:
        A table with a row for each `check`. The `verdict` is "passes", "fails", or "refused" if simstudy does not
            accept the method in such a config. `detail` gives the reason. For a check that passes, `figure` is the sum
            of its estimates and root MSEs, by which two versions of a method can be compared.

    Raises:
        ConfigError: If there is no such method, or its options or a plugin file have a mistake, such as a column that
            the register does not have.

    Example:
        The checks detect an estimator that is always 10% too high.

            >>> import simstudy
            >>> @simstudy.estimator("inflated")
            ... def inflated(sample):
            ...     return 1.1 * sample.domain_sum(sample.weights * sample.y)
            >>> checks = simstudy.check_method("inflated")
            >>> checks.query("verdict == 'fails'")["check"].tolist()
            ['a census gives the truth']
    """
    suite = _Suite({**(options or {}), "name": _ESTIMATOR_NAME, "method": method}, list(plugins))
    with contextlib.redirect_stderr(io.StringIO()):  # hide the notes about the synthetic register
        prepare_study(load_config(suite.config(design=_DESIGN)))  # raises at once for a mistake in the options
        rows = [(name, *_run_check(check)) for name, check in suite.checks()]
    return pd.DataFrame(rows, columns=["check", "verdict", "detail", "figure"])


def _run_check(check: Callable[[], Outcome]) -> tuple[str, str, float]:
    """Run one check, and return its verdict, the reason for it, and the sum of its estimates and root MSEs."""
    try:
        outcome = check()
    except InputError as refusal:
        return "refused", str(refusal).removeprefix("config: estimators[1]: "), np.nan
    except _CheckFailedError as problem:
        return "fails", str(problem), np.nan
    errors = 0.0 if outcome.mse is None else np.nansum(np.sqrt(np.abs(outcome.mse)))
    return "passes", "", float(np.nansum(outcome.estimates) + errors)


def _synthetic_register() -> pd.DataFrame:
    """Return the population on which the checks run. It has a skewed response `y`, roughly proportional to `x`."""
    rng = random_stream("suite")
    number = np.arange(_UNITS)
    domain = number % _DOMAINS
    size = rng.geometric(0.25, _UNITS)
    x = size * rng.lognormal(0, 0.6, _UNITS)
    y = x * np.exp(rng.normal(0, 0.3, _DOMAINS)[domain] + rng.normal(0, 0.4, _UNITS))
    codes = {"id": number + 1, "domain": domain + 1, "size_class": 1 + (size > 3), "cluster": number % _CLUSTERS}
    return pd.DataFrame(codes | {"size": size, "x": x, "y": y})


def _stratified_sample(register: pd.DataFrame) -> pd.DataFrame:
    """Return a stratified sample of the register, with its design weights in the column `weight`.

    It takes the first units of each stratum, which is as good as a random selection because the values are random.
    """
    strata = register.groupby(["domain", "size_class"])
    weights = strata["y"].transform("size") / _SAMPLED_IN_STRATUM
    return register.assign(weight=weights)[strata.cumcount() < _SAMPLED_IN_STRATUM]


def _require_same(first: Array, second: Array, problem: str, tolerance: float = _RELATIVE_TOLERANCE) -> None:
    """Fail the check with the message `problem`, unless the arrays agree within the relative tolerance."""
    if not np.allclose(first, second, rtol=tolerance, atol=0, equal_nan=True):
        raise _CheckFailedError(problem)


def _require_success(outcome: Outcome) -> Outcome:
    """Return the outcome, or fail the check if the estimator failed or gave no estimate for a sampled domain."""
    if outcome.failures:
        raise _CheckFailedError(outcome.failures[0].message)
    if missing := [event for event in outcome.events if event.kind == "no_estimate"]:
        raise _CheckFailedError(missing[0].message)
    return outcome


class _Suite:
    """The checks of one method. Each returns the estimator's outcome, or raises `_CheckFailedError`."""

    def __init__(self, estimator: dict[str, Any], plugins: list[str | Path]) -> None:
        self._estimator = estimator
        self._plugins = plugins
        self._register = _synthetic_register()
        self._sample = _stratified_sample(self._register)

    def checks(self) -> Iterator[tuple[str, Callable[[], Outcome]]]:
        """Yield the title of each check, and the function that runs it."""
        yield "it repeats itself, whatever ran before", self._check_repeatability
        yield "it travels to a worker", self._check_pickling
        yield "a census gives the truth", self._check_census
        yield "unsampled, one-unit and fully sampled domains", self._check_extreme_sample_sizes
        yield "a domain variance of 0", self._check_identical_domains
        yield "a response with zeros", self._check_zero_responses
        yield "another currency scales the estimates", self._check_scale_equivariance
        yield "a sample without weights", partial(self._apply_to_survey, self._register, self._sample, weights=None)
        yield "a sample without ids", partial(self._apply_to_survey, self._register, self._sample, id_column=None)
        for title, design in _DESIGNS.items():
            yield title, partial(self._run_replicate, design)
            for name, kind in mse_estimators().items():
                mse: dict[str, Any] = {"method": name, "draws": 2}
                mse |= {key: ["x"] for key, field in kind.model_fields.items() if field.is_required()}
                yield f"{title}, with {name}", partial(self._run_replicate, design, mse)

    def config(self, mse: dict[str, Any] | None = None, **keys: Any) -> dict[str, Any]:
        """Return a config with the method under test, its MSE estimator, HT and the EBLUP, plus any further keys."""
        others = [{"name": "HT", "method": "ht"}, {"name": "EBLUP", "method": "eblup", "model": "x"}]
        return {
            "population": {"file": self._register, "id": "id", "response": "y", "domain": "domain"},
            "plugins": self._plugins,
            "estimators": [self._estimator | {"mse": mse}, *others],
            **keys,
        }

    def _run_replicate(self, design: dict[str, Any], mse: dict[str, Any] | None = None) -> Outcome:
        """Apply the method in one replicate of a simulation study, with this design and MSE estimator."""
        experiment = prepare_study(load_config(self.config(mse, design=design))).experiment
        outcome = run_task(experiment, Task(range(1, 2), (_ESTIMATOR_NAME,))).outcomes[0][0]
        if mse and mse["method"] == "analytic" and any(event.kind == "mse_failed" for event in outcome.failures):
            estimate = estimate_of(experiment.sample(1), _ESTIMATOR_NAME)
            if estimate.mse is None and estimate.interval is None:
                raise InputError("the method returns no MSE, which `mse: analytic` needs")
        return _require_success(outcome)

    def _apply_to_survey(
        self, register: pd.DataFrame, sample: pd.DataFrame, weights: str | None = "weight", id_column: str | None = "id"
    ) -> Outcome:
        """Apply the method to `sample` as to a real survey, in which the register has no response."""
        config = self.config(sample={"file": sample, "weights": weights, "strata": ["domain", "size_class"]})
        config["population"] |= {"file": register.drop(columns="y"), "id": id_column}
        survey = prepare_survey(load_config(config))
        with one_thread():
            return _require_success(evaluate(survey.sample, survey.binding.estimators[0], False, (InputError,)))

    def _check_repeatability(self) -> Outcome:
        """Check that a replicate gives the same estimates alone as after another replicate and other estimators."""
        experiment = prepare_study(load_config(self.config(design=_DESIGN))).experiment
        after_others = run_task(experiment, Task(range(1, 3), ("EBLUP", "HT", _ESTIMATOR_NAME))).outcomes[-1][-1]
        experiment = prepare_study(load_config(self.config(design=_DESIGN))).experiment
        alone = _require_success(run_task(experiment, Task(range(2, 3), (_ESTIMATOR_NAME,))).outcomes[0][0])
        problem = (
            "the same sample gave different estimates. Take random numbers only from sample.rng, and keep no state "
            "between calls"
        )
        _require_same(after_others.estimates, alone.estimates, problem, tolerance=0)
        return alone

    def _check_pickling(self) -> Outcome:
        """Check that the method still works after it has been pickled, as it is for a worker process."""
        experiment = prepare_study(load_config(self.config(design=_DESIGN))).experiment
        try:
            parcel = experiment.parcel()
        except Exception as error:  # whatever its objects raise when they are pickled
            raise _CheckFailedError(f"the method cannot be sent to a worker: {error}") from error
        return _require_success(run_task(parcel, Task(range(1, 2), (_ESTIMATOR_NAME,))).outcomes[0][0])

    def _check_census(self) -> Outcome:
        """Check that the estimates equal the true totals when every unit is sampled."""
        outcome = self._run_replicate(_DESIGN | {"size": _UNITS})
        truth = self._register.groupby("domain")["y"].sum().to_numpy()
        _require_same(
            outcome.estimates[0], truth, "the estimates differ from the true totals, although every unit is sampled"
        )
        return outcome

    def _check_extreme_sample_sizes(self) -> Outcome:
        """Check that the method works when one domain is unsampled, one has a single unit, and one is fully sampled."""
        sample = self._sample
        single_unit = sample[sample["domain"] == 2].head(1)
        fully_sampled = self._register[self._register["domain"] == 3].assign(weight=1.0)
        return self._apply_to_survey(
            self._register, pd.concat([single_unit, fully_sampled, sample[sample["domain"] > 3]])
        )

    def _check_identical_domains(self) -> Outcome:
        """Check that the method works when all domains have the same data, so that the variance between them is 0."""
        first = self._register[self._register["domain"] == 1]
        copies = [first.assign(domain=number + 1, id=first["id"] + number) for number in range(_DOMAINS)]
        register = pd.concat(copies, ignore_index=True)
        return self._apply_to_survey(register, _stratified_sample(register))

    def _check_zero_responses(self) -> Outcome:
        """Check that the method works when about a fifth of the sampled responses are 0."""
        sample = self._sample
        return self._apply_to_survey(self._register, sample.assign(y=sample["y"].where(sample["id"] % 5 > 0, 0)))

    def _check_scale_equivariance(self) -> Outcome:
        """Check that multiplying x and y by a constant multiplies the estimates by the same constant."""
        factor = 1024  # multiplying by a power of two causes no rounding error
        unscaled = self._apply_to_survey(self._register, self._sample)
        tables = (self._register, self._sample)
        register, sample = (table.assign(x=factor * table["x"], y=factor * table["y"]) for table in tables)
        scaled = self._apply_to_survey(register, sample)
        _require_same(
            scaled.estimates, factor * unscaled.estimates, "the estimates depend on the unit of measurement of x and y"
        )
        return scaled
