"""Sample designs: allocating the sample to strata, and selecting its units."""
