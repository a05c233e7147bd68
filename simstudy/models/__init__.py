"""Statistical models. Each takes arrays and returns a frozen fit.

Each part may import the parts above it:

    least_squares, imputation    Least squares on an orthonormal basis, and imputation of missing variances.
    transformations/             Transformations of the response, and expectations on the original scale.
    mixed/                       Models with random effects, fitted by maximum likelihood or REML.
    robust/                      Fits that bound the influence of outliers.
"""
