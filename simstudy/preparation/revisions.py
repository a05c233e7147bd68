"""Corrections to the numbers of earlier releases. Each invalidates only the stored results that it can affect."""

from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.interface import Revision
from simstudy.preparation.prepared import Study

_FORMULA_REVISIONS = (
    Revision("formulas add conditions and fix statistics", only_if=("pooling formulas",)),
    Revision("R's functions have R's meaning", only_if=("misread formulas",)),
)
"""The corrections to model formulas, which can affect any method. Their reasons are hashed, and must not change."""


def corrections(study: Study, estimator: BoundEstimator) -> list[str]:
    """Return the `reason` of each correction that can affect this estimator's results in this study.

    The reasons become part of the estimator's fingerprint, so results from before a correction are computed again.
    """
    circumstances = _circumstances(study, estimator)
    revisions = [*estimator.method.revisions, *(estimator.mse.revisions if estimator.mse else ()), *_FORMULA_REVISIONS]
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
    conditions = {
        "unsampled domains": study.experiment.sampler.may_miss_a_domain(study.experiment.frame.domains),
        "hidden design columns": not study.population.hidden.isdisjoint(_design_columns(study)),
        "rates": not study.experiment.targets.follow_from_totals,
        "unfit own MSE": estimator.own_mse_incompatibility is not None,
        "pooling formulas": any(formula.pools_rows for formula in formulas),
        "misread formulas": any(formula.differs_from_older_releases for formula in formulas),
    }
    names = {name for name, holds in conditions.items() if holds}
    return names | {estimator.mse.name} if estimator.mse else names


def _design_columns(study: Study) -> set[str]:
    """Return the columns on which the design may depend: all that the study requires, except the response."""
    return study.binding.needs.columns.keys() - {study.loaded.config.population.response}
