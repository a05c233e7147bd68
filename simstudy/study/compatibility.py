"""Whether an estimator can give what the config asks of it, under the config's design."""

from collections.abc import Mapping, Sequence

from simstudy.config.loader import LoadedConfig
from simstudy.config.sweeps import Variant
from simstudy.errors import listing
from simstudy.indicators.definitions import Indicator, ShapeIndicator
from simstudy.plugins.bound import FOR_ANY_ESTIMATOR, BoundEstimator
from simstudy.plugins.catalogue import Catalogue


def check_data(loaded: LoadedConfig, variant: Variant, estimator: BoundEstimator, with_sample: bool) -> None:
    """Against inputs that hold less than units with weights."""
    config, method, mse = loaded.config, estimator.method, estimator.mse.method if estimator.mse else "analytic"
    if config.areas and (mse != "analytic" or not (method.is_area_level or method.name == "benchmark")):
        problem = "`areas` holds no units, so it serves only `fay_herriot` with `mse: analytic`, and `benchmark`"
    elif config.areas and estimator.options.get("smooth") and not config.areas.sample_size:
        problem = "`smooth` needs `areas.sample_size`"
    elif config.population.counts and not estimator.is_linear:
        problem = "it predicts unit by unit, or is not linear in x, and `population.counts` gives only means of x"
    elif config.population.counts and method.name == "ebp" and not set(config.indicators) <= {"total", "mean"}:
        problem = "indicators other than totals and means need each unit's x, and `population.counts` gives only means"
    elif config.population.counts and mse not in ("analytic", "parametric_bootstrap", "population_bootstrap"):
        problem = f"`{mse}` needs each unit's x, and `population.counts` gives only means"
    elif with_sample and config.sample and not config.sample.weights and mse in FOR_ANY_ESTIMATOR:
        problem = f"`{mse}` needs `sample.weights`"
    else:
        return
    raise loaded.error(variant.key, f"'{variant.name}': {problem}.")


def check_indicators(
    loaded: LoadedConfig, variant: Variant, estimator: BoundEstimator, indicators: tuple[Indicator, ...]
) -> None:
    own = estimator.method.indicators
    if own == "any":
        return
    gives = list(dict.fromkeys(["total", "mean", *(own or ())]))
    is_own = estimator.method.is_built_in
    if beyond := [
        item.name for item in indicators if item.name not in gives or (is_own and isinstance(item, ShapeIndicator))
    ]:
        raise loaded.error(
            variant.key,
            f"'{variant.name}' cannot give {listing(beyond)}: `{variant.method}` gives only {listing(gives)}. "
            "`ebp` and `ht` give every indicator.",
        )
    if loaded.config.population.weights and (estimator.method.works_by_domain or not own):
        raise loaded.error(
            variant.key, f"'{variant.name}' gives unweighted totals, so it cannot use `population.weights`."
        )


def check_mse(
    loaded: LoadedConfig,
    variant: Variant,
    estimators: Mapping[str, BoundEstimator],
    indicators: tuple[Indicator, ...],
    catalogue: Catalogue,
) -> None:
    if variant.mse is None:
        return
    if variant.mse.method in FOR_ANY_ESTIMATOR:
        if estimators[variant.name].sees_response:
            raise loaded.error(
                f"{variant.key}.mse", "an oracle sees the real population, so it cannot use a copied one."
            )
        return
    wanted, estimator = variant.mse.method, estimators[variant.name]
    while estimator.method.name == "benchmark" and wanted != "analytic":  # bootstrapped from the model that it scales
        estimator = estimators[estimator.options["estimator"]]
    method = estimator.method
    # A plugin that returns an MSE need not also say so.
    if wanted not in method.mse and not (wanted == "analytic" and not method.is_built_in):
        offered = listing([*estimators[variant.name].method.mse, *FOR_ANY_ESTIMATOR])
        others = listing((name for name, other in catalogue.methods.items() if wanted in other.mse), 12)
        raise loaded.error(f"{variant.key}.mse", f"`{wanted}` is for {others}. '{variant.name}' can use {offered}.")
    shapes = [indicator.name for indicator in indicators if isinstance(indicator, ShapeIndicator)]
    if wanted == "analytic" and shapes and method.is_built_in:
        raise loaded.error(f"{variant.key}.mse", f"{listing(shapes)} has no analytic MSE. Use `population_bootstrap`.")


def check_fit_to_design(loaded: LoadedConfig, estimators: Sequence[BoundEstimator], of_sample: bool) -> None:
    """Against the real sample's design, or else the study's."""
    design, sample = (None, loaded.config.sample) if of_sample else (loaded.config.design, None)
    clusters = sample.clusters if sample else design.clusters.column if design and design.clusters else None
    key = "sample" if of_sample else "design"
    features = [name for name in ("clusters", "pps", "calibrated_on") if getattr(design or sample, name, None)]
    for variant, estimator in zip(loaded.variants, estimators, strict=True):
        wanted, rests_on = estimator.mse.method if estimator.mse else None, estimator.method.design_variance
        uses_formula = rests_on == "estimate" or bool(rests_on and wanted == "analytic")
        is_design_based = uses_formula or wanted == "population_bootstrap"
        what = f"`{variant.method}`" if rests_on == "estimate" and wanted in (None, "analytic") else f"`{wanted}`"
        if design and design.nonresponse and is_design_based:
            problem = f"{what} assumes full response, so it does not fit `design.nonresponse`"
        elif uses_formula and not estimator.method.is_built_in and features:
            problem = f"{what} assumes stratified simple random sampling, so it does not fit `{key}.{features[0]}`"
        elif (
            sample
            and sample.replicate_weights
            and not clusters
            and wanted in (*FOR_ANY_ESTIMATOR, "residual_bootstrap")
        ):
            problem = (
                f"{what} draws the sample again, so it does not fit `sample.replicate_weights`, which hide the design"
            )
        elif clusters and wanted and not _allows_clusters(estimator, clusters, loaded, of_sample):
            problem = (
                f"`{wanted}` takes the units of a domain to be independent, so it does not fit `{key}.clusters`. "
                "`population_bootstrap` resamples the clusters, and `second_level` models them"
            )
        else:
            continue
        raise loaded.error(variant.key, f"'{variant.name}': {problem}.")


def _allows_clusters(estimator: BoundEstimator, clusters: str, loaded: LoadedConfig, of_sample: bool) -> bool:
    assert estimator.mse
    wanted, method = estimator.mse.method, estimator.method
    if wanted == "population_bootstrap" or (
        wanted == "analytic" and (method.design_variance or not method.is_built_in)
    ):
        return True
    if wanted in ("neighbour_bootstrap", "residual_bootstrap") and of_sample:
        return False  # they would draw single units again
    if clusters in estimator.options.get("second_level", ()) and wanted in method.mse:
        return True
    return clusters == loaded.config.population.domain or not (method.is_built_in or wanted == "neighbour_bootstrap")
