"""Any scikit-learn regressor as an estimator."""

from typing import Any

from simstudy.base.arrays import Array
from simstudy.fits.prediction import predicted_totals
from simstudy.sample.sample import Sample


def regressor_totals(
    sample: Sample, regressor: Any, model: str, *, weighted: bool = False, census: bool = False
) -> Array:
    """Domain totals from a scikit-learn regressor, which is fitted to the sample and predicts every other unit.

    Args:
        sample: The sample that the estimator was handed.
        regressor: It is cloned, and each `random_state` that it leaves open is drawn from `sample.rng`.
        model: An option of type `Formula`, whose columns are the features.
        weighted: Whether the design weights are passed as `sample_weight`.
        census: Whether the sampled units are predicted too, and not counted as observed.

    Example:
        >>> @simstudy.estimator("boosting")
        ... def boosting(sample, *, model: simstudy.Formula):
        ...     return simstudy.regressor_totals(sample, HistGradientBoostingRegressor(), model)
    """
    from sklearn.base import clone

    fit = clone(regressor)
    open_seeds = [name for name, value in fit.get_params().items() if name.endswith("random_state") and value is None]
    fit.set_params(**{name: int(sample.rng.integers(2**31)) for name in open_seeds})
    weights = {"sample_weight": sample.with_positive_weights().weights.copy()} if weighted else {}
    fit.fit(sample.matrix(model).copy(), sample.y.copy(), **weights)
    return predicted_totals(sample, fit.predict(sample.frame.matrix(model)).ravel(), census)
