"""The quantities that are estimated for each area: totals, means, poverty and inequality measures, and plugins."""
