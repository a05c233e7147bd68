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

    Example:
        >>> @simstudy.estimator("boosting")
        ... def boosting(sample, *, model: simstudy.Formula):
        ...     return simstudy.regressor_totals(sample, HistGradientBoostingRegressor(), model)
    """
    from sklearn.base import clone

    fit = clone(regressor)
    unset_seeds = [name for name, value in fit.get_params().items() if name.endswith("random_state") and value is None]
    fit.set_params(**{name: int(sample.rng.integers(2**31)) for name in unset_seeds})
    weights = {"sample_weight": sample.with_positive_weights().weights.copy()} if weighted else {}
    fit.fit(sample.matrix(model).copy(), sample.y.copy(), **weights)
    return predicted_totals(sample, fit.predict(sample.frame.matrix(model)).ravel(), census)
