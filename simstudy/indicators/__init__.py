"""What is estimated for each area: totals, means, poverty and inequality measures, and users' own."""
