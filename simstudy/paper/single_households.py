"""The custom indicator of Skarke et al., section 5.2, as a plugin."""

import math

from simstudy.base.arrays import Array
from simstudy.indicators.plugins import indicator


@indicator("head_count_single")
def head_count_single(y: Array, weights: Array, threshold: float) -> float:
    """The share of poor households among those whose size, their weight here, is 1."""
    single = y[weights == 1]
    return float((single < threshold).mean()) if len(single) else math.nan
