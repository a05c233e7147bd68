"""The bridge to R: one long-lived process for each worker, fed with data and never with code made from data."""
