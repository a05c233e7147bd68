"""One sample as an estimator sees it: its data, its cached results, and its design-based variances."""
