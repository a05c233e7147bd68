"""An adapter that turns any scikit-learn regressor into an estimator of domain totals."""

from typing import Any

from simstudy.base.arrays import Array
from simstudy.fits.prediction import predicted_totals
from simstudy.sample.sample import Sample


def regressor_totals(
    sample: Sample, regressor: Any, model: str, *, weighted: bool = False, census: bool = False
) -> Array:
    """Fit a scikit-learn regressor to the sample, predict the unsampled units, and return the domain totals.

    Args:
        sample: The sample that the estimator received.
        regressor: The regressor to fit. It is cloned, and each `random_state` that is None is drawn from `sample.rng`.
        model: An option of type `Formula`, whose columns are the features.
        weighted: Whether the design weights are passed as `sample_weight`.
        census: Whether the sampled units also contribute their predictions, instead of their observed values.

    Returns:
        One total for each domain, in the order of `sample.domains.labels`.

    Raises:
        ConfigError: If the model was not built before the run, if `weighted` is true and the sample has no weights,
            or if `census` is false and no `population.id` links the sampled units to the register.

    Example:
        Use scikit-learn's linear regression on a survey in which y is twice x.

            >>> import pandas as pd
            >>> from sklearn.linear_model import LinearRegression
            >>> import simstudy
            >>> @simstudy.estimator("least_squares")
            ... def least_squares(sample, *, model: simstudy.Formula):
            ...     return simstudy.regressor_totals(sample, LinearRegression(), model)
            >>> register = pd.DataFrame({"id": range(6), "region": list("AAABBB"), "x": range(1, 7)})
            >>> survey = pd.DataFrame({"id": [0, 1, 3, 4], "region": list("AABB"), "y": [2, 4, 8, 10], "weight": 1.5})
            >>> config = {
            ...     "population": {"file": register, "id": "id", "domain": "region", "response": "y"},
            ...     "sample": {"file": survey, "weights": "weight"},
            ...     "estimators": [{"method": "least_squares", "model": "x"}],
            ... }
            >>> simstudy.estimate(config, jobs=1).estimates["estimate"].round(1).tolist()
            [12.0, 30.0]
    """
    from sklearn.base import clone

    fit = clone(regressor)
    unset_seeds = [name for name, value in fit.get_params().items() if name.endswith("random_state") and value is None]
    fit.set_params(**{name: int(sample.rng.integers(2**31)) for name in unset_seeds})
    weights = {"sample_weight": sample.with_positive_weights().weights.copy()} if weighted else {}
    fit.fit(sample.matrix(model).copy(), sample.y.copy(), **weights)
    return predicted_totals(sample, fit.predict(sample.frame.matrix(model)).ravel(), census)
