"""What an estimator declares, and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, TypeAlias, TypeVar

from annotated_types import Gt

from simstudy.base.arrays import Array
from simstudy.base.hashing import mentioned_words, source_hash
from simstudy.design.sample import Sample
from simstudy.errors import ConfigError

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Role:
    """Marks what an option's text refers to, so that it is checked and prepared before the run."""

    kind: Literal["formula", "column", "columns", "numeric columns", "levels", "domain groups", "figures", "estimator"]


@dataclass(frozen=True)
class Spellings:
    """Marks other spellings that an option accepts."""

    pairs: tuple[tuple[object, str], ...]


Formula: TypeAlias = Annotated[str, Role("formula")]
"""A name from `models`, or a right-hand side."""
Column: TypeAlias = Annotated[str, Role("column")]
"""A numeric column."""
Columns: TypeAlias = Annotated[tuple[str, ...], Role("columns")]
"""Columns of codes, whose combinations are cells."""
EstimatorName: TypeAlias = Annotated[str, Role("estimator")]
"""Another estimator of the study."""
Positive: TypeAlias = Annotated[float, Gt(0)]

Check: TypeAlias = Callable[[Mapping[str, Any], str | None], str | None]
Mse: TypeAlias = Array | Mapping[str, Array]


@dataclass(frozen=True)
class Estimate:
    """An estimator's answer for one sample. NaN means that a domain has no estimate."""

    totals: Array | None = None
    """By domain. Means and `aggregate_to` follow from these."""
    parameters: Mapping[str, float] = field(default_factory=dict)
    indicators: Mapping[str, Array] = field(default_factory=dict)
    """By indicator, then by area."""
    mse: Mse | Callable[[], Mse] | None = None
    """Of the totals, or by indicator; by area. A function is called only under `mse: {method: analytic}`."""
    model: Any = None
    """The fitted model, from which bootstraps and diagnostics work."""


@dataclass(frozen=True)
class Method:
    name: str
    function: Callable[..., Array | Estimate]
    indicators: Literal["any"] | tuple[str, ...] | None
    mse: tuple[str, ...]
    sees_response: Callable[[Mapping[str, Any]], bool] | None
    design_variance: Literal["mse", "estimate"] | None
    needs_extra: tuple[str, str] | None
    check: Check | None
    linear: bool | Callable[[Mapping[str, Any]], bool]
    source: str
    """A hash of a plugin's code, so that stored results of an edited plugin are computed again; else empty."""
    mentions: frozenset[str] = frozenset()
    """The words in a plugin's code, which tell whether a correction to simstudy can have changed its numbers."""

    @property
    def is_built_in(self) -> bool:
        return not self.source

    @property
    def is_area_level(self) -> bool:
        return self.is_built_in and self.design_variance == "estimate"

    @property
    def works_by_domain(self) -> bool:
        """Whether its figures for an area are sums over whole domains, without population weights."""
        return self.indicators is None or (self.is_built_in and self.indicators != "any")


DEFINED: dict[str, Method] = {}
"""Every method that has been defined by importing or running code."""
_YIELDING = {"robust_ratio"}
"""Names that were once free for plugins, so that a plugin's own comes first."""


def estimator(
    name: str,
    *,
    indicators: Literal["any"] | Sequence[str] | None = None,
    mse: Sequence[str] = (),
    sees_response: Callable[[Mapping[str, Any]], bool] | None = None,
    design_variance: Literal["mse", "estimate"] | None = None,
    needs_extra: tuple[str, str] | None = None,
    check: Check | None = None,
    linear: bool | Callable[[Mapping[str, Any]], bool] = False,
) -> Callable[[Function], Function]:
    """Make a function of a `Sample` available as `method: name`. Its keyword-only arguments are the options.

    `indicators` are those that it returns itself, by area and under population weights; by default it gives domain
    totals. `mse` lists the model-based bootstraps that its `Estimate.model` supports. `sees_response` says, given the
    options, whether it is an oracle that needs `sample.oracle`; reports mark those. `design_variance` says
    whether its analytic MSE or its estimate rests on the variance formula of stratified simple random sampling, so that
    other designs are refused. `needs_extra` is a module that it imports, and the extra that installs it.
    `check` gets the options and the name of the MSE estimator before the run, and says why they do not go together.
    `linear` says that it needs no more of the register than sums of x, so that it can work from `population.counts`.
    """
    if not isinstance(name, str):
        raise ConfigError('give the method a name: @estimator("name").')

    def register(function: Function) -> Function:
        given: Literal["any"] | tuple[str, ...] | None
        given = "any" if indicators == "any" else None if indicators is None else tuple(indicators)
        declared = (given, tuple(mse), sees_response, design_variance, needs_extra, check, linear)
        method = Method(name, function, *declared, source_hash(function), mentioned_words(function))
        other = DEFINED.get(name)
        if other and other.is_built_in and not method.is_built_in and name not in _YIELDING:
            raise ConfigError(f"'{name}' is a built-in method. Choose another name.")
        if not (other and method.is_built_in and name in _YIELDING):
            DEFINED[name] = method
        return function

    return register


def estimate_of(sample: Sample, name: str) -> Estimate:
    """What another estimator of the study gives for this sample; computed once."""
    result: Estimate = sample.cached(("estimate", name), lambda: sample.others[name](sample))
    return result
