"""Running the replicates of a study. This package knows no particular estimator, and nothing about storage."""
