"""Corrections to the numbers of earlier releases. Each invalidates only the stored results that it can affect."""

from collections.abc import Callable

from simstudy.base.arrays import Array
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.interface import Revision
from simstudy.population.source import Source
from simstudy.preparation.prepared import Study

_FORMULA_REVISIONS = (
    Revision("formulas add conditions and fix statistics", only_if=("pooling formulas",)),
    Revision("R's functions have R's meaning", only_if=("misread formulas",)),
)
"""The corrections to model formulas, which can affect any method. Their reasons are hashed, and must not change."""
_LOSSES_REVISION = Revision("bootstrap samples may have losses", only_if=("ratio model bootstrapped with losses",))
"""The correction to every bootstrap of `robust_ratio`, or of an estimator that wraps it."""


def corrections(study: Study, estimator: BoundEstimator) -> list[str]:
    """Return the `reason` of each correction that can affect this estimator's results in this study.

    The reasons become part of the estimator's fingerprint, so results from before a correction are computed again.
    """
    circumstances = _circumstances(study, estimator)
    revisions = [
        *estimator.method.revisions,
        *(estimator.mse.revisions if estimator.mse else ()),
        *_FORMULA_REVISIONS,
        _LOSSES_REVISION,
    ]
    return [
        revision.reason
        for revision in revisions
        if circumstances.issuperset(revision.only_if)
        and (revision.with_options is None or revision.with_options(estimator.options))
    ]


def _circumstances(study: Study, estimator: BoundEstimator) -> set[str]:
    """Return the names of the circumstances that hold for this estimator and study, for `Revision.only_if`.

    They include the name of the estimator's MSE estimator, if it has one.
    """
    models = study.binding.needs.models
    formulas = [models[value] for value in estimator.options.values() if isinstance(value, str) and value in models]
    frame = study.experiment.frame
    is_bootstrapped = estimator.mse is not None and estimator.mse.resamples
    conditions = {
        "cross-cutting breakdowns": any(frame.by(name).area_of_domain is None for name in frame.breakdowns),
        "ratio with zeros": is_bootstrapped and _has_ratio_with_zeros(study),
        "ratio model bootstrapped with losses": is_bootstrapped
        and _uses_ratio_model(study, estimator)
        and any(_may_have(variable.source, lambda y: y < 0) for variable in study.experiment.table.variables),
        "unsampled domains": study.experiment.sampler.may_miss_a_domain(study.experiment.frame.domains),
        "hidden design columns": not study.population.hidden.isdisjoint(_design_columns(study)),
        "rates": not study.experiment.targets.follow_from_totals,
        "unfit own MSE": estimator.own_mse_incompatibility is not None,
        "pooling formulas": any(formula.pools_rows for formula in formulas),
        "misread formulas": any(formula.differs_from_older_releases for formula in formulas),
    }
    names = {name for name, holds in conditions.items() if holds}
    return names | {estimator.mse.name} if estimator.mse else names


def _has_ratio_with_zeros(study: Study) -> bool:
    """Whether the study has a ratio of two estimated totals whose variables can both be 0 in some units."""
    table = study.experiment.table
    sources = {variable.name: variable.source for variable in table.variables}
    return any(
        len(ratio.variables) == 2 and all(_may_have(sources[name], lambda y: y == 0) for name in ratio.variables)
        for ratio in table.ratios
    )


def _uses_ratio_model(study: Study, estimator: BoundEstimator) -> bool:
    """Whether the estimator is `robust_ratio`, is a plugin that may call it, or wraps such an estimator."""
    wrapped = [other for other in study.binding.estimators if other.name in study.binding.depends_on[estimator.name]]
    names = {estimator.method.name, *estimator.method.mentions}
    return "robust_ratio" in names or any(_uses_ratio_model(study, other) for other in wrapped)


def _may_have(source: Source, condition: Callable[[Array], Array]) -> bool:
    """Whether some response meets the condition. It is assumed to if every replicate draws a new population."""
    return not source.count or any(condition(source.response(number + 1)).any() for number in range(source.count))


def _design_columns(study: Study) -> set[str]:
    """Return the columns on which the design may depend: all that the study requires, except the response."""
    return study.binding.needs.columns.keys() - {study.loaded.config.population.response}
