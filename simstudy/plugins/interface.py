"""What an estimator declares, and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, TypeAlias, TypeVar

from annotated_types import Gt
from pydantic import AfterValidator

from simstudy.base.arrays import Array
from simstudy.base.hashing import mentioned_words, source_hash
from simstudy.base.intervals import DEFAULT_LEVEL
from simstudy.config import fields
from simstudy.config.fields import as_list
from simstudy.errors import ConfigError
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class OnlyWith:
    """Marks an option that has no effect unless another has one of these values; without values, unless that is set.

    The option "indicators" stands for an indicator that is no sum.
    """

    option: str
    values: tuple[object, ...] = ()


@dataclass(frozen=True)
class Role:
    """Marks what an option's text refers to, so that it is checked and prepared before the run."""

    kind: Literal[
        "formula",
        "column",
        "columns",
        "numeric columns",
        "any columns",
        "levels",
        "domain groups",
        "figures",
        "estimator",
        "file",
    ]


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
"""A number above 0."""
File: TypeAlias = Annotated[fields.File, AfterValidator(fields.require_file), Role("file")]
"""A file beside the config, as a `Path`. When its content changes, stored results are computed again."""

Options: TypeAlias = Mapping[str, Any]
Check: TypeAlias = Callable[[Options, str | None], str | None]
Interval: TypeAlias = tuple[Array, Array]
Mse: TypeAlias = Array | Mapping[str, Array]


@dataclass(frozen=True)
class Estimate:
    """An estimator's answer for one sample. NaN means that a domain has no estimate."""

    totals: Array | None = None
    """Each domain's total. Means and `aggregate_to` follow from these."""
    parameters: Mapping[str, float] = field(default_factory=dict)
    indicators: Mapping[str, Array] = field(default_factory=dict)
    """Each indicator's values by area, under its name."""
    mse: Mse | Callable[[], Mse] | None = None
    """The areas' MSEs of the totals, or of each indicator. A function is called only under `mse: analytic`."""
    model: Any = None
    """The fitted model, from which bootstraps and diagnostics work."""
    interval: Interval | Mapping[str, Interval] | Callable[[], Interval | Mapping[str, Interval]] | None = None
    """The lower and the upper ends of its own intervals, laid out as `mse` is."""
    predictions: Array | Callable[[Frame | Sample], Array] | None = None
    """A prediction for every unit of the frame, the sampled ones too; or a function of the frame or the sample."""
    level: float = DEFAULT_LEVEL
    """That of `interval`. The study's is `sample.targets.level`, and intervals of another are not used."""
    linearised: Callable[[Array], Array] | None = None
    """For some areas (columns), each sampled unit's term in their totals' errors. Ratios get their variance from it."""


@dataclass(frozen=True)
class Revision:
    """A correction to released numbers. It joins the fingerprint, so that stored results are computed again."""

    reason: str
    only_if: tuple[str, ...] = ()
    """The circumstances that must all hold for it to change a number, as `preparation/revisions.py` names them."""
    with_options: Callable[[Options], bool] | None = None
    """Whether it can change a number under these options."""
    reaches: tuple[str, ...] = ()
    """It also holds for a plugin whose code has one of these words."""


@dataclass(frozen=True, kw_only=True)
class Method:
    """A function, with what it needs and offers. The fields are the arguments of `estimator`."""

    name: str
    function: Callable[..., Array | Estimate]
    indicators: Literal["any"] | tuple[str, ...] | None
    mse: tuple[str, ...]
    sees_response: bool | Callable[[Options], bool] | None
    design_variance: Literal["mse", "estimate"] | None
    needs_extra: tuple[str, str] | None
    check: Check | None
    linear: bool | Callable[[Options], bool]
    basis: Literal["design", "model"] | None
    area_level: bool
    model_from: str | None
    needs: tuple[str, ...] | Callable[[Options], Sequence[str]]
    recommended: bool
    revisions: tuple[Revision, ...]
    source: str
    """A hash of a plugin's code, so that stored results of an edited plugin are computed again; else empty."""
    mentions: frozenset[str]
    """The words in a plugin's code, which tell whether a correction to simstudy can have changed its numbers."""

    @property
    def works_by_domain(self) -> bool:
        """Whether its figures for an area are sums over whole domains, without population weights."""
        return self.indicators is None or self.area_level


DEFINED: dict[str, Method] = {}
"""Every method that has been defined by importing or running code."""
_YIELDING = {"robust_ratio", "r", "direct"}
"""Names that were once free for plugins, so that a plugin's own comes first."""


def estimator(
    name: str,
    *,
    indicators: Literal["any"] | Sequence[str] | None = None,
    mse: Sequence[str] = (),
    sees_response: bool | Callable[[Options], bool] | None = None,
    design_variance: Literal["mse", "estimate"] | None = None,
    needs_extra: tuple[str, str] | None = None,
    check: Check | None = None,
    linear: bool | Callable[[Options], bool] = False,
    basis: Literal["design", "model"] | None = None,
    area_level: bool = False,
    model_from: str | None = None,
    needs: Sequence[str] | Callable[[Options], Sequence[str]] = (),
    recommended: bool = False,
    revisions: Sequence[str | Revision] = (),
) -> Callable[[Function], Function]:
    """Make a function of a `Sample` available as `method: name`. Its keyword-only arguments are the options.

    The other arguments say what it offers and needs, so that a config that it cannot serve is refused before the run.
    Those that may be functions get the options.

    Args:
        name: What configs call it.
        indicators: Those that it returns itself, by area and under population weights. By default it gives totals.
        mse: The MSE estimators that work from its `Estimate`, beside those that serve any estimator.
        sees_response: Whether it is an oracle that needs `sample.oracle`. Reports mark those.
        design_variance: Whether its analytic MSE or its estimate rests on a design variance.
        needs_extra: A module that it imports, and the extra that installs it.
        check: Gets the options and the name of the MSE estimator, and says why they do not go together.
        linear: Whether it needs no more of the register than sums of x, as `population.counts` gives.
        basis: What its variances rest on: the sample's design, whichever that is, or a model in which a domain's
            units are independent. Without it, a design variance is taken to be that of stratified simple random
            sampling, and any other MSE that it returns is taken on trust.
        area_level: Whether it works from figures by domain alone, as `areas` gives.
        model_from: The option that names the estimator whose `Estimate.model` it hands on.
        needs: What else it needs, such as "weights" or "full_response".
        recommended: Whether a study from one sample advises keeping it, unless it is clearly beaten.
        revisions: A line for each correction that its own file does not show. Stored results are computed again.
    """
    if not isinstance(name, str):
        raise ConfigError('give the method a name: @estimator("name").')
    is_right = {
        'basis must be "design" or "model"': basis in (None, "design", "model"),
        'design_variance must be "mse" or "estimate"': not design_variance or design_variance in ("mse", "estimate"),
        "linear must be True, False or a function of the options": linear in (True, False, None) or callable(linear),
        "sees_response must be True, False or a function of the options": not isinstance(sees_response, str),
        "area_level and recommended must be True or False": {area_level, recommended} <= {True, False},
        "check must be a function of the options and the MSE estimator's name": check is None or callable(check),
        "needs_extra must be a pair of a module and an extra": not needs_extra or len(as_list(needs_extra)) == 2,
        "revisions must be lines of text": all(isinstance(item, str | Revision) for item in as_list(revisions)),
    }
    for rule, holds in is_right.items():
        if not holds:
            raise ConfigError(f"in the declaration of '{name}', {rule}.")

    def register(function: Function) -> Function:
        method = Method(
            name=name,
            function=function,
            indicators="any" if indicators == "any" else None if indicators is None else tuple(as_list(indicators)),
            mse=tuple(as_list(mse)),
            sees_response=sees_response,
            design_variance=design_variance,
            needs_extra=needs_extra,
            check=check,
            linear=linear,
            basis=basis,
            area_level=area_level,
            model_from=model_from,
            needs=needs if callable(needs) else tuple(as_list(needs)),
            recommended=recommended,
            revisions=tuple(Revision(item) if isinstance(item, str) else item for item in as_list(revisions)),
            source=source_hash(function),
            mentions=mentioned_words(function),
        )
        _define(method)
        return function

    return register


def _define(method: Method) -> None:
    other = DEFINED.get(method.name)
    if method.name in _YIELDING:
        if method.source or not other:
            DEFINED[method.name] = method
    elif other and method.source and not other.source:
        raise ConfigError(f"'{method.name}' is a built-in method. Choose another name.")
    else:
        DEFINED[method.name] = method


def estimate_of(sample: Sample, name: str) -> Estimate:
    """What another estimator of the study gives for this sample; computed once."""
    result: Estimate = sample.cached(
        ("estimate", name, sample.frame.breakdown), lambda: sample.context.others[name](sample)
    )
    return result
