"""The method `r`, which calls an estimator that the user has written as an R function."""

from simstudy.estimators.in_r.method import in_r

__all__ = ["in_r"]
