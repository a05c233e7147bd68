"""Turning a validated config into a study or survey that can run, with every check that needs methods or data."""
