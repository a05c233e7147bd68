"""The source of pseudo-populations, which are generated from one real sample."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.config.loader import LoadedConfig
from simstudy.design.planning import Design
from simstudy.design.samplers.stratified import StratifiedSampler
from simstudy.errors import FitError, listing
from simstudy.fits.pseudo_populations import PseudoPopulations, fit_donor_model, resampling_design
from simstudy.indicators.definitions import step_quantile
from simstudy.preparation import steps
from simstudy.preparation.binding import Binding
from simstudy.preparation.prepared import Study
from simstudy.preparation.survey import build_survey
from simstudy.sample.drawing import DrawnSamples
from simstudy.sample.sample import Sample

KEY = "pseudo_population"
_QUANTILES = {"10th percentile": 0.1, "Median": 0.5, "90th percentile": 0.9, "99th percentile": 0.99}


def prepare(loaded: LoadedConfig, binding: Binding) -> Study:
    """Prepare a study on pseudo-populations that are generated from the config's real sample.

    New samples are drawn by the config's `design` if it has one, and otherwise by the real sample's design.
    """
    config = loaded.config
    assert config.pseudo_population and config.sample
    match = config.pseudo_population.match
    if not config.sample.weights or config.sample.other_domains == "fit":
        raise loaded.error("sample", "`pseudo_population` needs `sample.weights`, and cannot use `other_domains: fit`.")
    if not config.design and (config.sample.clusters or config.sample.replicate_weights):
        raise loaded.error(
            "design", "the sample's clusters cannot be drawn again from its file. Describe them in a `design` block."
        )
    if config.design and (config.design.fixed or config.design.samples):
        raise loaded.error(
            "design",
            "pseudo-populations keep the real sample's values, so they need new samples. Remove `fixed` or `samples`.",
        )
    binding.needs.numbers |= dict.fromkeys(match, f"{loaded.source}: pseudo_population.match")
    binding.needs.for_estimators |= set(match)
    survey = build_survey(loaded, binding)
    if config.design and binding.needs.from_design:
        raise loaded.error(
            "design",
            "an estimator uses `inclusion_probability`, which comes from the real sample's design. "
            "Remove the `design` block, so that new samples follow that design too.",
        )
    try:
        donors = fit_donor_model(survey.sample, match)
    except FitError as error:
        raise loaded.error(KEY, f"no pseudo-population can be built: {error}.") from None
    source = PseudoPopulations(donors, config.pseudo_population.count, config.seed)
    if config.design:
        drawn = {config.population.response: source.response(1)} if config.design.function else None
        design = steps.build_design(loaded, survey.population, drawn)
    else:
        design = _design_of_sample(survey.sample, match)
        if lacking := [name for name in config.sample.strata if name not in survey.population.table]:
            survey.population.table.warn(
                f"the population lacks {listing(map(repr, lacking))} of `sample.strata`, so the new samples only "
                "imitate the real design, within the domains. Add the strata to the population to repeat it exactly."
            )
    comparison = partial(_compare_with_sample, survey.sample, source, match[0])
    study = steps.build_study(
        loaded, binding, survey.population, design, [source], DrawnSamples(design.sampler, reads_response=True)
    )
    return replace(study, sample_summary=survey.summary, extra_tables=comparison)


def _design_of_sample(sample: Sample, match: tuple[str, ...]) -> Design:
    """Return a design that imitates the real sample's design, including any calibration of its weights."""
    sampler = sample.sampler
    assert isinstance(sampler, StratifiedSampler)
    sizes = {
        "stratum": sampler.strata.labels,
        "population_size": sampler.strata.sizes,
        "sample_size": sampler.sample_sizes,
    }
    return Design(sample.weighted_alike(resampling_design(sample, match), sample.frame), pd.DataFrame(sizes))


def _compare_with_sample(sample: Sample, source: PseudoPopulations, auxiliary: str) -> dict[str, pd.DataFrame]:
    """Return the table "likeness", which compares summary statistics of the sample and the pseudo-populations.

    Each row has a statistic's value in the sample, and its mean, lowest and highest value over the pseudo-populations.
    The sample's values are design-weighted estimates, so they have sampling errors.
    """
    frame = sample.frame
    in_sample = _summary_statistics(sample.y, sample.column(auxiliary), sample.weights, auxiliary)
    in_populations = pd.DataFrame(
        _summary_statistics(source.response(number + 1), frame.column(auxiliary), np.ones(frame.size), auxiliary)
        for number in range(source.count)
    )
    table = {
        "sample": pd.Series(in_sample),
        "populations": in_populations.mean(),
        "lowest": in_populations.min(),
        "highest": in_populations.max(),
    }
    return {"likeness": pd.DataFrame(table).rename_axis("feature").reset_index()}


def _summary_statistics(y: Array, x: Array, weights: Array, auxiliary: str) -> dict[str, float]:
    """Return the weighted mean, percentage of zeros and quantiles of `y`, and quantiles of y / x where x > 0.

    The keys are labels for the report. `auxiliary` is the name of the column `x`.
    """
    features = {"Mean": float(np.average(y, weights=weights)), "Zeros (%)": 100 * np.average(y == 0, weights=weights)}
    features |= _weighted_quantiles(y, weights)
    ratios = _weighted_quantiles(y[x > 0] / x[x > 0], weights[x > 0])
    del ratios["99th percentile"]
    return features | {f"Ratio to {auxiliary}: {name.lower()}": value for name, value in ratios.items()}


def _weighted_quantiles(values: Array, weights: Array) -> dict[str, float]:
    """Return the weighted quantiles that `_QUANTILES` lists, by label. They are NaN if there are no values."""
    if not len(values):
        return dict.fromkeys(_QUANTILES, np.nan)
    order = np.argsort(values)[None]
    return {name: float(step_quantile(values[order], weights[order], share)[0]) for name, share in _QUANTILES.items()}
