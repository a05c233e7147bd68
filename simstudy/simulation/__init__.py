"""Replicates over joblib. Knows no particular estimator, and nothing of storage."""
