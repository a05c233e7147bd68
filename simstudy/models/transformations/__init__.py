"""Transformations of the response, the choice of their parameter, and expectations on the original scale."""
