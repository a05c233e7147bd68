"""The robust ratio estimator, which is the recommended one."""

from functools import cache, partial

import numpy as np

from simstudy.base.arrays import Array
from simstudy.errors import listing
from simstudy.fits.margins import margin_correction
from simstudy.fits.ratio import CorrectedPredictions, corrected_predictions, fit_two_part_model
from simstudy.plugins.adjustments import Adjustments
from simstudy.plugins.interface import Column, Estimate, Revision, estimator
from simstudy.sample.context import Event
from simstudy.sample.sample import Sample

_MIN_MOVE = 1e-6
"""A relative change of a domain's predictions below this counts as rounding error, as an exact fit has."""


@estimator(
    "robust_ratio",
    basis="model",
    recommended=True,
    revisions=[
        Revision("zeros, the tail and a leash", plugin_keywords=("robust_ratio",)),
        Revision("margins are raked", only_if=("cross-cutting breakdowns",), plugin_keywords=("robust_ratio",)),
    ],
)
def robust_ratio(sample: Sample, *, auxiliary: Column, size: Column | None = None) -> Estimate:
    """The recommended estimator: a robust regression on `auxiliary` and `size`, times the probability that y is not 0.

    `auxiliary` is an earlier value of the response, or 0 for a new unit. Both parts of the model have a shrunken effect
    for each domain. The design-weighted residuals then correct the bias of the robust fit, and keep each domain's
    estimate close to what its own sample shows (limited translation). They also correct the breakdowns that cut across
    the domains.
    """
    model = fit_two_part_model(sample, auxiliary, size)
    result = corrected_predictions(sample, model)
    terms = ["Intercept", auxiliary, f"sqrt({auxiliary})"]
    if size is not None and size != auxiliary:
        terms.append(size)
    coefficients = {f"beta[{term}]": value for term, value in zip(terms, model.amounts.beta.tolist(), strict=False)}
    parameters = {"sigma2_u": model.amounts.sigma2_u, **coefficients, "tail": result.bias_correction}
    losses = _domains_with_losses(sample)
    for event, _ in losses:
        sample.warn(event.kind, event.message)
    adjustments = Adjustments(
        margins=cache(partial(margin_correction, sample, result)),
        misfits=lambda: losses + _moved_domains(sample, result),
    )
    return Estimate(result.totals, parameters, predictions=result.predictions, adjustments=adjustments)


def _domains_with_losses(sample: Sample) -> list[tuple[Event, Array]]:
    """Return a warning and a mask of the domains whose weighted total is negative, or an empty list if none is."""
    if sample.y.min() >= 0 or not (is_negative := sample.domain_sum(sample.weights * sample.y) < 0).any():
        return []
    message = (
        f"the sample's weighted total is negative in {listing(np.array(sample.domains.labels)[is_negative])}, but the "
        "robust ratio model never predicts a negative value, so its estimates there are probably too high. Use "
        "`greg`, or estimate the gains and the losses as two variables"
    )
    return [(Event("negative_total", message), is_negative)]


def _moved_domains(sample: Sample, result: CorrectedPredictions) -> list[tuple[Event, Array]]:
    """Return a warning and a mask of the domains that limited translation moved, or an empty list if it moved none."""
    if not (is_moved := np.abs(result.factors - 1) > _MIN_MOVE).any():
        return []
    message = (
        f"the robust ratio model does not fit the sampled units of {listing(np.array(sample.domains.labels)[is_moved])}"
        ", so each estimate there was moved towards what the domain's own sample shows (limited translation). It may "
        "still be biased, and its CV may be too small"
    )
    return [(Event("limited_translation", message), is_moved)]
