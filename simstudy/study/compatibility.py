"""Whether an estimator can give what the config asks of it, under the config's design."""

from collections.abc import Mapping, Sequence

from simstudy.config.loader import LoadedConfig
from simstudy.config.sweeps import Variant
from simstudy.errors import listing
from simstudy.indicators.definitions import Indicator, ShapeIndicator
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.catalogue import Catalogue


def check_indicators(
    loaded: LoadedConfig, variant: Variant, estimator: BoundEstimator, indicators: tuple[Indicator, ...]
) -> None:
    own = estimator.method.indicators
    if own == "any":
        return
    gives = ["total", "mean", *(own or ())]
    if beyond := [indicator.name for indicator in indicators if indicator.name not in gives]:
        raise loaded.error(
            variant.key,
            f"'{variant.name}' cannot give {listing(beyond)}: `{variant.method}` gives only {listing(gives)}. "
            "`ebp` and `ht` give every indicator.",
        )
    if loaded.config.population.weights and not own:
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
    if variant.mse.method == "population_bootstrap":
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
        offered = listing([*estimators[variant.name].method.mse, "population_bootstrap"])
        others = listing((name for name, other in catalogue.methods.items() if wanted in other.mse), 12)
        raise loaded.error(f"{variant.key}.mse", f"`{wanted}` is for {others}. '{variant.name}' can use {offered}.")
    if wanted == "analytic" and method.is_built_in and estimator.options.get("outliers", "none") != "none":
        raise loaded.error(
            f"{variant.key}.mse", "a design variance leaves out the bias that `outliers` brings. Use a bootstrap."
        )
    shapes = [indicator.name for indicator in indicators if isinstance(indicator, ShapeIndicator)]
    if wanted == "analytic" and shapes and method.is_built_in:
        raise loaded.error(f"{variant.key}.mse", f"{listing(shapes)} has no analytic MSE. Use `population_bootstrap`.")


def check_fit_to_design(loaded: LoadedConfig, estimators: Sequence[BoundEstimator]) -> None:
    design = loaded.config.design
    assert design
    features = [key for key in ("clusters", "nonresponse", "pps") if getattr(design, key)]
    for variant, estimator in zip(loaded.variants, estimators, strict=True):
        wanted, rests_on = estimator.mse.method if estimator.mse else None, estimator.method.design_variance
        if features and (rests_on == "estimate" or (rests_on and wanted == "analytic")):
            what = f"`{variant.method}`" if rests_on == "estimate" else "its analytic MSE"
            problem = f"{what} assumes stratified simple random sampling, so it does not fit `design.{features[0]}`"
        elif wanted == "population_bootstrap" and (design.clusters or design.nonresponse):
            problem = f"`{wanted}` resamples single units with full response, so it does not fit `design.{features[0]}`"
        elif (
            wanted
            and design.clusters
            and design.clusters.column != loaded.config.population.domain
            and estimator.method.is_built_in
        ):
            problem = f"`{wanted}` takes the units of a domain to be independent, so it does not fit `design.clusters`"
        else:
            continue
        raise loaded.error(variant.key, f"'{variant.name}': {problem}.")
