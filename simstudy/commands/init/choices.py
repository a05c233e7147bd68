"""The choices that make a study of a user's file, each with its reason."""

import numpy as np

from simstudy.base.arrays import Array, weighted_median
from simstudy.base.notes import Notes
from simstudy.commands.init import sampling
from simstudy.commands.init.association import as_amounts, two_digits
from simstudy.commands.init.candidates import find_candidates
from simstudy.commands.init.input_files import Data
from simstudy.commands.init.options import Wishes
from simstudy.commands.init.predictors import ASKED, choose_predictors, earlier_value

_FEW_NEGATIVES = 0.05
"""Up to this share of negative responses are left out, and up to this share of their sum suits a ratio model."""


class Choices:
    def __init__(self, wishes: Wishes) -> None:
        self.wishes = wishes
        self.warnings = Notes()
        self.data = data = Data(wishes, self.warnings)
        if wishes.sample and not (data.id or wishes.id):
            self.warnings.warn("No column was found that links the sample to the register. If one does, give --id.")
        self.y = data.observed.numbers(wishes.response)
        taken = {wishes.response, *wishes.other_responses, wishes.domain, data.id, data.weights}
        candidates = find_candidates(data.register, taken, [wishes.response])
        earlier = earlier_value(wishes.response, candidates) if wishes.other_responses else None
        self.is_paired_by_name = earlier is not None
        self.predictors = choose_predictors(
            data, candidates, wishes.response, wishes.domain, self.warnings, wishes.auxiliary or earlier, wishes.size
        )
        self.drops_negatives = self._drops_negatives()
        self.suits_ratio = self._suits_ratio()
        self.shift, self.shift_reason = self._find_shift()
        self.breaks, self.breaks_reason = self._find_breaks()
        self.plan = self._find_plan()

    def _drops_negatives(self) -> bool:
        if self.wishes.sample or "keep" in self.wishes.keys_of("population"):
            return False
        return bool(0 < np.mean(self.y[~np.isnan(self.y)] < 0) <= _FEW_NEGATIVES)

    def _suits_ratio(self) -> bool:
        negative = -np.nansum(np.minimum(self.y, 0))
        if not self.drops_negatives and negative > _FEW_NEGATIVES * np.nansum(np.abs(self.y)):
            self.warnings.warn(f"'{self.wishes.response}' is too often negative for `robust_ratio`, which is left out.")
            return False
        if not self.predictors.auxiliary:
            self.warnings.warn("`robust_ratio` is left out, since it needs an auxiliary that is an amount.")
            return False
        return True

    def _find_shift(self) -> tuple[float, str]:
        if self.wishes.shift is not None:
            return self.wishes.shift, ASKED
        is_positive = self.y > 0
        typical = two_digits(weighted_median(self.y[is_positive], self.data.design_weights[is_positive]))
        lowest = np.nanmin(self.y)
        if lowest >= 0 or self.drops_negatives:
            return typical, "about the median of the positive responses, so that zeros are no outliers on the log scale"
        shift = two_digits(1.1 * (typical - lowest))
        return shift, "enough to make the lowest response positive, and about its median more"

    def _sizes(self) -> Array:
        """Return what the size classes are cut from: the size measure, or else the auxiliary or the covariate."""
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
        if self.wishes.classes:
            return tuple(sorted(set(self.wishes.classes))), ASKED
        return sampling.class_breaks(self._sizes()), "cut near its 50th, 80th and 95th percentiles"

    def _find_plan(self) -> sampling.Plan:
        if self.wishes.sample:
            return sampling.plan_of_sample(self.wishes, self.data, self.warnings)
        register = self.data.register
        is_kept = (register.codes(self.wishes.domain).codes >= 0) & ~np.isnan(self.y)
        if self.drops_negatives:
            is_kept &= self.y >= 0
        return sampling.plan_design(self.wishes, register, np.searchsorted(self.breaks, self._sizes()), is_kept)
