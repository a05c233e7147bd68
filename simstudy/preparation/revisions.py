"""Corrections to released numbers. Each makes stale only those stored results that it can have changed."""

from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.interface import Revision
from simstudy.preparation.prepared import Study

_OF_FORMULAS = (
    Revision("formulas add conditions and fix statistics", only_if=("pooling formulas",)),
    Revision("R's functions have R's meaning", only_if=("misread formulas",)),
)


def corrections(study: Study, estimator: BoundEstimator) -> list[str]:
    """The reasons of the corrections that concern this estimator here. They become part of its fingerprint."""
    circumstances = _circumstances(study, estimator)
    revisions = [*estimator.method.revisions, *(estimator.mse.revisions if estimator.mse else ()), *_OF_FORMULAS]
    return [
        item.reason
        for item in revisions
        if circumstances.issuperset(item.only_if)
        and (item.with_options is None or item.with_options(estimator.options))
    ]


def _circumstances(study: Study, estimator: BoundEstimator) -> set[str]:
    """What a revision's `only_if` can name: the estimator's MSE estimator, or one of these."""
    models = study.binding.needs.models
    formulas = [models[value] for value in estimator.options.values() if isinstance(value, str) and value in models]
    holds = {
        "unsampled domains": study.experiment.sampler.may_miss_a_domain(study.experiment.frame.domains),
        "hidden design columns": not study.population.hidden.isdisjoint(_design_columns(study)),
        "rates": not study.experiment.targets.follow_from_totals,
        "unfit own MSE": estimator.own_mse_misfit is not None,
        "pooling formulas": any(formula.pools_rows for formula in formulas),
        "misread formulas": any(formula.differs_from_older_releases for formula in formulas),
    }
    found = {name for name, is_so in holds.items() if is_so}
    return found | {estimator.mse.name} if estimator.mse else found


def _design_columns(study: Study) -> set[str]:
    return study.binding.needs.columns.keys() - {study.loaded.config.population.response}
