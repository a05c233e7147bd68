"""Collecting all the choices that `init` makes for a study of the user's file, each with its reason."""

import numpy as np

from simstudy.base.arrays import Array, weighted_median
from simstudy.base.notes import Notes
from simstudy.commands.init import sampling
from simstudy.commands.init.association import as_amounts, two_digits
from simstudy.commands.init.candidates import find_candidates
from simstudy.commands.init.input_files import InputData
from simstudy.commands.init.options import InitOptions
from simstudy.commands.init.predictors import AS_ASKED, choose_predictors, earlier_year_column

_MAX_NEGATIVE_SHARE = 0.05
"""The largest share of negative responses that counts as few.

Negative responses are dropped if they are at most this share of the rows. If they are kept, a ratio model is suitable
only if they make up at most this share of the sum of absolute responses.
"""


class Choices:
    """Reads the user's files, and makes every choice that a study of one response needs.

    Attributes:
        y: The response in each row of the sample, or of the register if there is no sample.
        is_paired_by_name: Whether the auxiliary was chosen because it has the response's name with an earlier year.
        drops_negatives: Whether the study leaves out the units with a negative response.
        suits_ratio: Whether the study can include the estimator `robust_ratio`.
        shift: The constant that the log model adds to the response.
        breaks: The upper limit of each size class but the last.
        plan: The strata and the sample size.
    """

    def __init__(self, options: InitOptions) -> None:
        self.warnings = Notes()
        self.data = data = InputData(options, self.warnings)
        self.options = options = data.options
        if options.sample and not (data.id or options.id):
            self.warnings.warn("No column was found that links the sample to the register. If one does, give --id.")
        self.y = data.observed.numbers(options.response)
        excluded = {options.response, *options.other_responses, options.domain, data.id, data.weights}
        candidates = find_candidates(data.register, excluded, [options.response])
        earlier = earlier_year_column(options.response, candidates) if options.other_responses else None
        self.is_paired_by_name = earlier is not None
        self.predictors = choose_predictors(
            data,
            candidates,
            options.response,
            options.domain,
            self.warnings,
            options.auxiliary or earlier,
            options.size,
        )
        self.drops_negatives = self._drops_negatives()
        self.suits_ratio = self._suits_ratio()
        self.shift, self.shift_reason = self._find_shift()
        self.breaks, self.breaks_reason = self._find_breaks()
        self.plan = self._find_plan()

    def _drops_negatives(self) -> bool:
        """Whether to leave out negative responses: only if they are few, and the user gave no sample and no `keep`."""
        if self.options.sample or "keep" in self.options.keys_of("population"):
            return False
        return bool(0 < np.mean(self.y[~np.isnan(self.y)] < 0) <= _MAX_NEGATIVE_SHARE)

    def _suits_ratio(self) -> bool:
        """Whether `robust_ratio` suits the response and has an auxiliary. If not, a warning says why."""
        negative_sum = -np.nansum(np.minimum(self.y, 0))
        if not self.drops_negatives and negative_sum > _MAX_NEGATIVE_SHARE * np.nansum(np.abs(self.y)):
            self.warnings.warn(
                f"'{self.options.response}' is too often negative for `robust_ratio`, which is left out."
            )
            return False
        if not self.predictors.auxiliary:
            self.warnings.warn("`robust_ratio` is left out, since it needs an auxiliary that is an amount.")
            return False
        return True

    def _find_shift(self) -> tuple[float, str]:
        """Return the constant that the log model adds to the response, and the reason for it."""
        if self.options.shift is not None:
            return self.options.shift, AS_ASKED
        is_positive = self.y > 0
        typical = two_digits(weighted_median(self.y[is_positive], self.data.design_weights[is_positive]))
        lowest = np.nanmin(self.y)
        if lowest >= 0 or self.drops_negatives:
            return typical, "about the median of the positive responses, so that zeros are not extreme on the log scale"
        shift = two_digits(1.1 * (typical - lowest))
        return shift, "enough to make the lowest response positive, plus about the median of the positive ones"

    def _sizes(self) -> Array:
        """Return the values that define the size classes: the size measure, else the auxiliary, else the covariate."""
        predictors = self.predictors
        numbers = self.data.register.numbers
        if predictors.size:
            return as_amounts(numbers(predictors.size))
        if predictors.auxiliary and predictors.multiplier:
            return np.asarray(as_amounts(numbers(predictors.auxiliary)) * as_amounts(numbers(predictors.multiplier)))
        if predictors.auxiliary:
            return as_amounts(numbers(predictors.auxiliary))
        values = numbers(str(predictors.covariate))
        return np.where(np.isnan(values), np.nanmedian(values), values)

    def _find_breaks(self) -> tuple[tuple[float, ...], str]:
        """Return the upper limits of the size classes, and the reason for them."""
        if self.options.classes:
            return tuple(sorted(set(self.options.classes))), AS_ASKED
        return sampling.class_breaks(self._sizes()), "cut near its 50th, 80th and 95th percentiles"

    def _find_plan(self) -> sampling.Plan:
        """Infer the strata of a real sample, or else choose the strata and the sample size of a design."""
        if self.options.sample:
            return sampling.plan_of_sample(self.options, self.data, self.warnings)
        register = self.data.register
        is_kept = (register.codes(self.options.domain).codes >= 0) & ~np.isnan(self.y)
        if self.drops_negatives:
            is_kept &= self.y >= 0
        return sampling.plan_design(self.options, register, np.searchsorted(self.breaks, self._sizes()), is_kept)
