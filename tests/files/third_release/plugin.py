import numpy as np

import simstudy


@simstudy.measure("median_error")
def median_error(estimates, truths):
    return np.median(abs(estimates - truths))
