"""Populations that are built from one real sample."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.config.loader import LoadedConfig
from simstudy.design.planning import Design
from simstudy.design.samplers.stratified import StratifiedSampler
from simstudy.errors import FitError
from simstudy.fits.pseudo_populations import PseudoPopulations, fit_donor_model, resampling_design
from simstudy.indicators.definitions import step_quantile
from simstudy.preparation import steps
from simstudy.preparation.binding import Binding
from simstudy.preparation.prepared import Study
from simstudy.sample.sample import Sample

KEY = "pseudo_population"
_QUANTILES = {"10th percentile": 0.1, "Median": 0.5, "90th percentile": 0.9, "99th percentile": 0.99}


def prepare(loaded: LoadedConfig, binding: Binding) -> Study:
    config = loaded.config
    assert config.pseudo_population and config.sample
    match = config.pseudo_population.match
    if not config.sample.weights or config.sample.other_domains == "fit":
        raise loaded.error("sample", "`pseudo_population` needs its `weights`, and cannot use `other_domains`.")
    if not config.design and (config.sample.clusters or config.sample.replicate_weights):
        raise loaded.error("design", "the sample's clusters cannot be drawn again from its file. Describe them here.")
    if config.design and (config.design.fixed or config.design.samples):
        raise loaded.error("design", "built populations keep the real sample's values, so they need new samples.")
    binding.needs.numbers |= dict.fromkeys(match, f"{loaded.source}: pseudo_population.match")
    binding.needs.for_estimators |= set(match)
    survey = steps.survey_of(loaded, binding)
    if config.design and binding.needs.from_design:
        raise loaded.error(
            "design", "`inclusion_probability` is that of the sample's own design, so leave this one out."
        )
    try:
        donors = fit_donor_model(survey.sample, match)
    except FitError as error:
        raise loaded.error(KEY, f"no population can be built: {error}.") from None
    design = steps.design_of(loaded, survey.population) if config.design else _own_design(survey.sample, match)
    source = PseudoPopulations(donors, config.pseudo_population.count, config.seed)
    likeness = partial(_likeness, survey.sample, source, match[0])
    study = steps.study_of(loaded, binding, survey.population, design, [source])
    return replace(study, sample_summary=survey.summary, more_tables=likeness)


def _own_design(sample: Sample, match: tuple[str, ...]) -> Design:
    own = sample.sampler
    assert isinstance(own, StratifiedSampler)
    sizes = {"stratum": own.strata.labels, "population_size": own.strata.sizes, "sample_size": own.sample_sizes}
    return Design(sample.weighted_alike(resampling_design(sample, match), sample.frame), pd.DataFrame(sizes))


def _likeness(sample: Sample, source: PseudoPopulations, auxiliary: str) -> dict[str, pd.DataFrame]:
    """How like the sample the populations are. Its figures are design-weighted, so they have errors of their own."""
    frame = sample.frame
    own = _features(sample.y, sample.column(auxiliary), sample.weights, auxiliary)
    theirs = pd.DataFrame(
        _features(source.response(number + 1), frame.column(auxiliary), np.ones(frame.size), auxiliary)
        for number in range(source.count)
    )
    table = {"sample": pd.Series(own), "populations": theirs.mean(), "lowest": theirs.min(), "highest": theirs.max()}
    return {"likeness": pd.DataFrame(table).rename_axis("feature").reset_index()}


def _features(y: Array, x: Array, weights: Array, auxiliary: str) -> dict[str, float]:
    features = {"Mean": float(np.average(y, weights=weights)), "Zeros (%)": 100 * np.average(y == 0, weights=weights)}
    features |= _quantiles(y, weights)
    ratios = _quantiles(y[x > 0] / x[x > 0], weights[x > 0])
    del ratios["99th percentile"]
    return features | {f"Ratio to {auxiliary}: {name.lower()}": value for name, value in ratios.items()}


def _quantiles(values: Array, weights: Array) -> dict[str, float]:
    if not len(values):
        return dict.fromkeys(_QUANTILES, np.nan)
    order = np.argsort(values)[None]
    return {name: float(step_quantile(values[order], weights[order], share)[0]) for name, share in _QUANTILES.items()}
