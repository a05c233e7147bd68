"""Models fitted to one sample, and the predictions made from them.

Each fit is cached on the sample, so it is computed once, by the first estimator that needs it.
"""
