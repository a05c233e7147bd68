"""Corrections to released numbers. Each makes stale only those stored results that it can have changed."""

import numpy as np

from simstudy.design.samplers import ProportionalSampler, StratifiedSampler
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.options import options_of
from simstudy.study.setup import Study


def corrections(study: Study, estimator: BoundEstimator) -> list[str]:
    """They become part of the estimator's fingerprint."""
    method, models, found = estimator.method, study.binding.needs.models, []
    if (method.name == "ht" or "get_method" in method.mentions) and _may_miss_a_domain(study):
        found.append("HT is 0 in an unsampled domain")
    if method.name == "fay_herriot" and estimator.mse and estimator.mse.method == "analytic":
        found.append("no MSE without a direct variance")
    if method.mentions & {"pandas", "Series"}:
        found.append("a Series is matched by label")
    if not method.is_built_in and not study.population.hidden.isdisjoint(_design_columns(study)):
        found.append("the design's columns can be hidden")
    values = [estimator.options[option.name] for option in options_of(method)]
    if any(models[value].pools_rows for value in values if isinstance(value, str) and value in models):
        found.append("formulas add conditions and fix statistics")
    return found


def _design_columns(study: Study) -> set[str]:
    return study.binding.needs.columns.keys() - {study.loaded.config.population.response}


def _may_miss_a_domain(study: Study) -> bool:
    """False if every domain holds a whole stratum."""
    sampler, domains = study.experiment.sampler, study.experiment.frame.domains
    if not isinstance(sampler, StratifiedSampler | ProportionalSampler):
        return True
    strata = sampler.strata
    home = domains.codes[strata.firsts]
    is_whole = strata.sum(domains.codes != strata.spread(home)) == 0
    return len(np.unique(home[is_whole])) < len(domains)
