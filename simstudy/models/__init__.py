"""Arrays in, a frozen fit out. Each part builds on those before it.

least_squares, imputation    What every fit shares.
scales/                      Transformations of the response, and expectations on the way back.
mixed/                       Models with random effects, by likelihood.
robust/                      Fits that bound the influence of outliers.
"""
