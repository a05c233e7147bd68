"""Fits that bound the influence of outliers."""
