"""A sample's cached fits, and predictions from them. Each is computed once, by whichever estimator asks first."""
