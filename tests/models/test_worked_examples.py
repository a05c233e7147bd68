"""Imputed variances and limited translation, in examples that can be worked by hand."""

import numpy as np
import pytest

from simstudy.models.imputation import impute_variances
from simstudy.models.robust.corrections import limited_translation
from tests.helpers import groups


def test_a_level_without_a_variance_gets_the_geometric_mean_of_the_other_levels():
    industry, size = np.array([0, 0, 1, 1, 2, 2]), np.array([0, 1, 0, 1, 0, 1])
    variances = np.array([4, 40, 100, 1000, np.nan, np.nan])
    assert impute_variances(variances, [industry, size]) == pytest.approx([4, 40, 100, 1000, 20, 200])


def test_limited_translation_allows_one_and_a_half_standard_errors():
    """With weights of 2, the difference estimator adds the sum of the residuals, and its variance is twice their SS."""
    residuals = np.repeat([3.0, -1.0], [8, 24])  # their mean square is 3, which the second domain's variance takes
    found = limited_translation(residuals, np.ones(32), np.full(32, 2.0), groups([0] * 8 + [1] * 24))
    assert found == pytest.approx([24 - 1.5 * np.sqrt(2 * 8 * 9), -24 + 1.5 * np.sqrt(2 * 24 * 3)])
