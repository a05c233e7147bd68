"""The `@estimator` decorator, the types of an estimator's options, and the `Estimate` that it returns."""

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
from simstudy.plugins.adjustments import Adjustments
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class OnlyWith:
    """An annotation for an option that has an effect only when another option has certain values.

    With it, simstudy can warn about an option that is set in vain.
    """

    option: str
    """The name of the other option. The special name "indicators" requires an indicator that is not a sum."""
    values: tuple[object, ...] = ()
    """The values of the other option under which this one has an effect. If empty, the other must merely be set."""


@dataclass(frozen=True)
class Role:
    """An annotation that says what an option's value refers to, such as a formula or a column.

    The value can then be checked, and its data prepared, before the run.
    """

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
    """What the value refers to.

    "column" and "numeric columns" are read as numbers, "columns" as codes, and "any columns" as whichever they hold.
    "levels" are columns of codes that get a random effect. "domain groups" are columns of codes that group the domains,
    and only the register needs them. "figures" are the known values that a benchmark has to match.
    """


@dataclass(frozen=True)
class Spellings:
    """An annotation that lists alternative spellings of an option's values, such as "winsorize" for "winsorise"."""

    pairs: tuple[tuple[object, str], ...]
    """Pairs of an alternative spelling and the standard value that it stands for."""


Formula: TypeAlias = Annotated[str, Role("formula")]
"""The type of an option that gives a model: a name from the config's `models`, or a formula's right-hand side.

A config might say `model: log(x) + C(size_class)`. The model matrix is built before the run. The function receives a
string, which it passes to `sample.matrix`, `sample.frame.matrix` or `nested_error_fit`.

Example:
    Predict the unsampled units by least squares.

        >>> import simstudy
        >>> @simstudy.estimator("regression")
        ... def regression(sample, *, model: simstudy.Formula):
        ...     beta = simstudy.orthonormal_basis(sample.matrix(model)).coefficients(sample.y)
        ...     return simstudy.predicted_totals(sample, sample.frame.matrix(model) @ beta)
"""
Column: TypeAlias = Annotated[str, Role("column")]
"""The type of an option that names a numeric column, as in `auxiliary: last_year`.

The column is checked and read before the run. The function receives its name, which it passes to `sample.column` or
`sample.frame.column`.

Example:
    Predict each unsampled unit by its value in an auxiliary column.

        >>> import simstudy
        >>> @simstudy.estimator("carried_forward")
        ... def carried_forward(sample, *, auxiliary: simstudy.Column):
        ...     return simstudy.predicted_totals(sample, sample.frame.column(auxiliary))
"""
Columns: TypeAlias = Annotated[tuple[str, ...], Role("columns")]
"""The type of an option that names categorical columns, as in `cells: [size_class, region]`.

Each combination of their values is a cell. The function receives a tuple of the names, which it passes to
`sample.groups` or `sample.frame.groups`.

Example:
    Predict each unsampled unit by the sample mean of its cell.

        >>> import simstudy
        >>> @simstudy.estimator("cell_means")
        ... def cell_means(sample, *, cells: simstudy.Columns):
        ...     sampled = sample.groups(cells)
        ...     means = sampled.sum(sample.y) / sampled.sizes
        ...     return simstudy.predicted_totals(sample, sample.frame.groups(cells).spread(means))
"""
EstimatorName: TypeAlias = Annotated[str, Role("estimator")]
"""The type of an option that names another estimator of the study, as in `base: GREG`.

The name is checked before the run. The function passes it to `estimate_of`.

Example:
    Replace another estimator's negative totals by 0.

        >>> import simstudy
        >>> @simstudy.estimator("non_negative")
        ... def non_negative(sample, *, base: simstudy.EstimatorName):
        ...     return simstudy.estimate_of(sample, base).totals.clip(min=0)
"""
Positive: TypeAlias = Annotated[float, Gt(0)]
"""The type of an option that is a number above 0, as in `cap: 1000`. Other values are refused before the run.

Example:
    Limit each sampled value before it is weighted.

        >>> import simstudy
        >>> @simstudy.estimator("capped")
        ... def capped(sample, *, cap: simstudy.Positive = 1000.0):
        ...     return sample.domain_sum(sample.weights * sample.y.clip(max=cap))
"""
File: TypeAlias = Annotated[fields.File, AfterValidator(fields.require_file), Role("file")]
"""The type of an option that names a file, relative to the config, as in `totals: forecast.txt`.

The file must exist, and the function receives it as a `Path`. It is sent to the workers of a cluster. When its content
changes, the estimator's stored results are computed again.

Example:
    Read the domain totals from a file.

        >>> import numpy as np
        >>> import simstudy
        >>> @simstudy.estimator("forecast")
        ... def forecast(sample, *, totals: simstudy.File):
        ...     return np.loadtxt(totals)  # one line for each domain
"""

Options: TypeAlias = Mapping[str, Any]
"""An estimator's option values, by name."""
Check: TypeAlias = Callable[[Options, str | None], str | None]
"""A function of the options and the MSE estimator's name, which returns why they conflict, or None if they do not."""
Interval: TypeAlias = tuple[Array, Array]
"""The lower ends and the upper ends of confidence intervals, each with one value per area."""
Mse: TypeAlias = Array | Mapping[str, Array]
"""The MSE of each area's total, or a mapping from each indicator's name to its MSEs by area."""


@dataclass(frozen=True)
class Estimate:
    """The result of an estimator for one sample: its estimates, and optionally their MSEs and other details.

    An estimator that has only domain totals may return them as a plain array instead. In every array, NaN means that
    there is no value for that domain or area. The areas are the domains, unless the config has `aggregate_to`. Each
    argument is also an attribute.

    Args:
        totals: Each domain's estimated total, in the order of `sample.domains.labels`. The means, and the estimates for
            `aggregate_to`, are derived from these.
        parameters: Numbers to record for this sample, by name, such as a model's coefficients.
        indicators: A mapping from an indicator's name to its estimates, with one value for each area.
        mse: The estimated MSE of each area's total, or a mapping from an indicator's name to its MSEs. It may also be a
            function without arguments that returns either. That is called only under `mse: analytic`.
        model: The fitted model of a built-in method, which the model-based bootstraps and the diagnostics use.
        interval: The estimator's own confidence intervals for the areas' totals, as a pair of the lower ends and the
            upper ends. Like `mse`, it may also be a mapping by indicator, or a function.
        predictions: A prediction for every unit of the frame, including the sampled units. It may also be a function
            that takes the frame or the sample, and returns the predictions for its units.
        level: The confidence level of `interval`, as a proportion. The intervals are not used unless it equals the
            study's level, `sample.targets.level`.
        linearised: A function that takes the numbers of some areas, and returns each sampled unit's weighted,
            linearised term in the error of each area's total, with shape (sampled units, areas). The analytic variance
            of a ratio is computed from it.
        adjustments: The correction that `robust_ratio` makes to the breakdowns, and the domains that it flags. A method
            that rescales the totals of `robust_ratio` should pass it on, together with `predictions`.

    Example:
        Return totals together with their MSEs.

            >>> import pandas as pd
            >>> import simstudy
            >>> @simstudy.estimator("expanded_mean")
            ... def expanded_mean(sample):
            ...     means, variances = simstudy.direct_means(sample)
            ...     sizes = sample.frame.domain_sizes
            ...     return simstudy.Estimate(sizes * means, mse=sizes**2 * variances)
            >>> register = pd.DataFrame({"id": range(6), "region": list("AAABBB"), "x": range(1, 7)})
            >>> survey = pd.DataFrame({"id": [0, 1, 3, 4], "region": list("AABB"), "y": [2, 4, 8, 10], "weight": 1.5})
            >>> config = {
            ...     "population": {"file": register, "id": "id", "domain": "region", "response": "y"},
            ...     "sample": {"file": survey, "weights": "weight"},
            ...     "estimators": [{"method": "expanded_mean"}],
            ... }
            >>> estimates = simstudy.estimate(config, jobs=1).estimates
            >>> estimates[["estimate", "mse"]].round(1).to_dict("list")
            {'estimate': [9.0, 27.0], 'mse': [2.0, 2.0]}
    """

    totals: Array | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    indicators: Mapping[str, Array] = field(default_factory=dict)
    mse: Mse | Callable[[], Mse] | None = None
    model: Any = None
    interval: Interval | Mapping[str, Interval] | Callable[[], Interval | Mapping[str, Interval]] | None = None
    predictions: Array | Callable[[Frame | Sample], Array] | None = None
    level: float = DEFAULT_LEVEL
    linearised: Callable[[Array], Array] | None = None
    adjustments: Adjustments | None = None


@dataclass(frozen=True)
class Revision:
    """A correction that changes the numbers of an earlier release.

    It becomes part of the fingerprint of each estimator that it can affect, so that their stored results are computed
    again.
    """

    reason: str
    """A short description of the correction. It is hashed into fingerprints, so it must never be reworded."""
    only_if: tuple[str, ...] = ()
    """The circumstances that must all hold for a number to change. `preparation/revisions.py` defines their names."""
    with_options: Callable[[Options], bool] | None = None
    """A function that says whether the correction can change a number under the given options. None means always."""
    plugin_keywords: tuple[str, ...] = ()
    """Words by which a plugin's code shows that it may use the corrected code. Such a plugin inherits the revision."""


@dataclass(frozen=True, kw_only=True)
class Method:
    """An estimator function, with its declaration of what it needs and offers.

    The fields are documented as the arguments of `estimator`.
    """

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
    """A hash of a plugin's code, so that its results are computed again after an edit. Empty for a built-in method."""
    mentions: frozenset[str]
    """The words in a plugin's code, which show whether a correction to simstudy can have changed its numbers."""

    @property
    def works_by_domain(self) -> bool:
        """Whether the method estimates whole domains only, without population weights, so that an area is their sum."""
        return self.indicators is None or self.area_level


DEFINED: dict[str, Method] = {}
"""Every method that `@estimator` has registered in this process, by name."""
_OVERRIDABLE_NAMES = {"robust_ratio", "r", "direct"}
"""The names of built-in methods that a plugin may redefine, because users' plugins may already have these names."""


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
    """Return a decorator that registers a function as a method, which a config can use as `method: name`.

    The function takes a `Sample`, and its further arguments are the method's options in the config. It returns an array
    with each domain's estimated total, or an `Estimate`.

    Only `name` is required. The other arguments declare what the method offers and needs, so that an unsuitable config
    is refused before the run. `sees_response`, `linear` and `needs` may also be functions, which receive a mapping of
    the option values.

    Args:
        name: The method's name in configs.
        indicators: The names of the indicators that the method returns in `Estimate.indicators`, or "any". It must
            compute them by area, and respect `population.weights`. By default it gives domain totals only.
        mse: The names of the MSE estimators that can work from its `Estimate`, such as "analytic". The population
            bootstrap and the neighbour bootstrap work for any method, and need not be listed.
        sees_response: Whether it is an oracle, which reads the whole population's response from `sample.oracle`.
            Reports mark such estimators.
        design_variance: "mse" if its analytic MSE is a design variance, or "estimate" if the estimate itself uses one.
        needs_extra: The name of an optional module that it imports, and of the extra of simstudy that installs it, as
            in `("sklearn", "forest")`.
        check: A function that takes the options and the name of the MSE estimator (or None). It returns a message if
            they cannot be used together, and otherwise None.
        linear: Whether it needs only sums of the auxiliary variables, and so can use aggregated auxiliary data
            (`population.counts`).
        basis: What its variances are based on. "design" means the sample's design, whichever that is. "model" means a
            model in which a domain's units are independent. With None, a design variance is assumed to be that of
            stratified simple random sampling, and any other MSE that it returns is accepted without a check.
        area_level: Whether it needs only a direct estimate for each domain, and so can use the config's `areas`.
        model_from: The name of an option of type `EstimatorName`, if the method passes on that estimator's
            `Estimate.model`. It can then use that estimator's bootstraps.
        needs: Its further requirements of the data and the design, such as "weights" or "full_response".
        recommended: Whether a study from one sample advises keeping this method, unless another is clearly better.
        revisions: A line of text for each correction that does not show in the method's own file. Adding one causes its
            stored results to be computed again.

    Returns:
        A decorator, which registers the function and returns it unchanged.

    Raises:
        ConfigError: If `name` is not a string, or another argument has an invalid value. The decorator raises it for
            the name of a built-in method, except for `direct`, `r` and `robust_ratio`. If the built-in methods have not
            been loaded yet, such a name causes a warning later instead.

    Example:
        Define a ratio estimator, and apply it to a survey in which y is twice x.

            >>> import pandas as pd
            >>> import simstudy
            >>> @simstudy.estimator("ratio")
            ... def ratio(sample, *, auxiliary: simstudy.Column):
            ...     slope = (sample.weights @ sample.y) / (sample.weights @ sample.column(auxiliary))
            ...     return slope * sample.frame.domain_sum(sample.frame.column(auxiliary))
            >>> register = pd.DataFrame({"id": range(6), "region": list("AAABBB"), "x": range(1, 7)})
            >>> survey = pd.DataFrame({"id": [0, 1, 3, 4], "region": list("AABB"), "y": [2, 4, 8, 10], "weight": 1.5})
            >>> config = {
            ...     "population": {"file": register, "id": "id", "domain": "region", "response": "y"},
            ...     "sample": {"file": survey, "weights": "weight"},
            ...     "estimators": [{"method": "ratio", "auxiliary": "x"}],
            ... }
            >>> simstudy.estimate(config, jobs=1).estimates["estimate"].round(1).tolist()
            [12.0, 30.0]
    """
    if not isinstance(name, str):
        raise ConfigError('give the method a name: @estimator("name").')
    rules = {
        'basis must be "design" or "model"': basis in (None, "design", "model"),
        'design_variance must be "mse" or "estimate"': not design_variance or design_variance in ("mse", "estimate"),
        "linear must be True, False or a function of the options": linear in (True, False, None) or callable(linear),
        "sees_response must be True, False or a function of the options": not isinstance(sees_response, str),
        "area_level and recommended must be True or False": {area_level, recommended} <= {True, False},
        "check must be a function of the options and the MSE estimator's name": check is None or callable(check),
        "needs_extra must be a pair of a module and an extra": not needs_extra or len(as_list(needs_extra)) == 2,
        "revisions must be lines of text": all(isinstance(item, str | Revision) for item in as_list(revisions)),
    }
    for rule, holds in rules.items():
        if not holds:
            raise ConfigError(f"in the declaration of '{name}', {rule}.")

    declared_indicators: Literal["any"] | tuple[str, ...] | None = None
    if indicators is not None:
        declared_indicators = "any" if indicators == "any" else tuple(as_list(indicators))

    def register(function: Function) -> Function:
        method = Method(
            name=name,
            function=function,
            indicators=declared_indicators,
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
        _register_method(method)
        return function

    return register


def _register_method(method: Method) -> None:
    """Add a method to `DEFINED`. A plugin may not replace a built-in method, unless that name is overridable."""
    existing = DEFINED.get(method.name)
    if method.name in _OVERRIDABLE_NAMES:
        if method.source or not existing:
            DEFINED[method.name] = method
    elif existing and method.source and not existing.source:
        raise ConfigError(f"'{method.name}' is a built-in method. Choose another name.")
    else:
        DEFINED[method.name] = method


def estimate_of(sample: Sample, name: str) -> Estimate:
    """Return the `Estimate` that another estimator of the study gives for this sample.

    The estimate is computed once for each sample, and shared by all the estimators that ask for it.

    Args:
        sample: The sample that the estimator received.
        name: The other estimator's name in the config. Take it from an option of type `EstimatorName`, so that it is
            checked before the run.

    Returns:
        The other estimator's result, with read-only `totals`. It is an `Estimate` even if that estimator returned a
            plain array.

    Raises:
        FitError: If the other estimator fails on this sample. Any other exception that it raises is passed on too.
        KeyError: If the study has no estimator of that name.

    Example:
        Scale the HT estimates so that they add up to a known total.

            >>> import pandas as pd
            >>> import simstudy
            >>> @simstudy.estimator("benchmarked")
            ... def benchmarked(sample, *, base: simstudy.EstimatorName, total: float):
            ...     totals = simstudy.estimate_of(sample, base).totals
            ...     return totals * total / totals.sum()
            >>> register = pd.DataFrame({"id": range(6), "region": list("AAABBB"), "x": range(1, 7)})
            >>> survey = pd.DataFrame({"id": [0, 1, 3, 4], "region": list("AABB"), "y": [2, 4, 8, 10], "weight": 1.5})
            >>> config = {
            ...     "population": {"file": register, "id": "id", "domain": "region", "response": "y"},
            ...     "sample": {"file": survey, "weights": "weight"},
            ...     "estimators": [{"method": "ht"}, {"method": "benchmarked", "base": "ht", "total": 40}],
            ... }
            >>> estimates = simstudy.estimate(config, jobs=1).estimates
            >>> estimates.round(1).groupby("estimator")["estimate"].agg(list).to_dict()
            {'benchmarked': [10.0, 30.0], 'ht': [9.0, 27.0]}
    """
    result: Estimate = sample.cached(
        ("estimate", name, sample.frame.breakdown), lambda: sample.context.others[name](sample)
    )
    return result
