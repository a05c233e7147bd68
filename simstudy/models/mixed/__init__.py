"""Models with random effects, fitted by maximum likelihood or REML."""
