"""The built-in estimators, with one module for each family. Importing a module registers its methods."""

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
"""The modules of this package, in the order in which `simstudy list` shows their methods."""
