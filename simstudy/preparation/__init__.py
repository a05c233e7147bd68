"""From a validated config to something that can be run: every check that needs the methods or the data."""
