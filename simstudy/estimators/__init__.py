"""The built-in estimators, a file for each family. Importing a file declares its methods."""

FAMILIES = (
    "ratio",
    "direct",
    "eblup",
    "ebp",
    "lognormal",
    "robust",
    "benchmark",
    "glmm",
    "area_level",
    "forest",
    "in_r",
)
"""In the order in which `simstudy list` shows them."""
