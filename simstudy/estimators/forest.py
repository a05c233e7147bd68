"""The mixed-effects random forest, in which a forest replaces the linear predictor of a mixed model."""

from typing import Annotated

import numpy as np
from annotated_types import Ge, Le

from simstudy.base import limits
from simstudy.fits.prediction import predicted_totals
from simstudy.models.mixed.nested_error import fit_nested_error
from simstudy.models.transformations.families import positive_shift
from simstudy.plugins.interface import Column, Estimate, Formula, OnlyWith, Positive, estimator
from simstudy.sample.sample import Sample


@estimator("mixed_forest", needs_extra=("sklearn", "forest"), basis="model")
def mixed_forest(
    sample: Sample,
    *,
    model: Formula,
    auxiliary: Column | None = None,
    shift: Annotated[float, OnlyWith("auxiliary")] | None = None,
    trees: Annotated[int, Ge(30), Le(limits.TREES)] = 50,
    leaf: Annotated[int, Ge(1)] = 5,
    features: Annotated[Positive, Le(1)] = 0.5,
    rounds: Annotated[int, Ge(1), Le(limits.FOREST_ROUNDS)] = 3,
    census: bool = False,
) -> Estimate:
    """Mixed-effects random forest (Krennmair and Schmid 2022), with the columns of `model` as features.

    Each of the `rounds` fits a forest to y minus the domain effects, and then fits the effects to the forest's
    out-of-bag residuals. `leaf` is the minimum number of units in a leaf, and `features` is the share of columns tried
    at each split. With an `auxiliary` x, the forest predicts log(y + shift) - log(x + shift), which is back-transformed
    by weighted smearing.
    """
    from sklearn.ensemble import RandomForestRegressor

    frame = sample.frame
    names = frame.model(model).names
    columns = [position for position, name in enumerate(names) if name != "Intercept"] or [0]
    x = sample.matrix(model)[:, columns]
    ones = np.ones((sample.size, 1))
    effects = np.zeros(len(frame.domains))
    # One seed for all rounds, so that the forests differ only because the domain effects do.
    seed = int(sample.rng.integers(2**31))
    forest = RandomForestRegressor(
        trees, min_samples_leaf=leaf, max_features=features, oob_score=True, random_state=seed
    )
    target = sample.y
    if auxiliary:
        shift = positive_shift(np.append(sample.y, frame.column(auxiliary).min()), shift)
        target = np.log((sample.y + shift) / (sample.column(auxiliary) + shift))
    for _ in range(rounds):
        forest.fit(x, target - effects[sample.domain])
        fit = fit_nested_error(ones, target - forest.oob_prediction_, sample.domains)
        effects = fit.domain_effect
    predictions = forest.predict(frame.matrix(model)[:, columns]) + fit.beta[0] + effects[frame.domain]
    if auxiliary and shift is not None:
        residuals = target - forest.oob_prediction_ - fit.beta[0] - effects[sample.domain]
        smearing = np.average(np.exp(residuals), weights=sample.weights * (sample.column(auxiliary) + shift))
        predictions = (frame.column(auxiliary) + shift) * np.exp(predictions) * smearing - shift
    return Estimate(predicted_totals(sample, predictions, census), {"sigma2_u": fit.sigma2_u, "sigma2_e": fit.sigma2_e})
