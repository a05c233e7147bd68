"""Model formulas such as `log(x) + C(size_class)`: the columns that they use, and their model matrices."""
