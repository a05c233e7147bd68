"""Limits on the size of the input. Larger input is refused at once, before it fills the memory or runs for days."""

YAML_BYTES = 2_000_000
YAML_VALUES = 500_000
"""The maximum number of values in a YAML file, with every alias expanded."""
EXPRESSION_CHARACTERS = 1_000_000
FORMULA_CHARACTERS = 100_000
EXPRESSION_TERMS = 1_000
"""The maximum number of terms in one chain of arithmetic, such as a + b - c."""
EXPRESSION_NESTING = 200
"""The maximum depth of nested brackets, calls and operators. Python's parser allows no deeper brackets."""
ESTIMATORS = 1_000
"""The maximum number of estimators in a study, with every sweep expanded."""
SCENARIOS = 200
REPLICATES = 1_000_000
DRAWS = 100_000
"""The maximum number of bootstrap draws, and of the pseudo-populations that the EBP simulates."""
PSEUDO_POPULATIONS = 1_000
TREES = 10_000
FOREST_ROUNDS = 100
DOMAINS = 100_000
SYNTHETIC_UNITS = 100_000_000
MODEL_COLUMNS = 2_000
MODEL_MATRIX_BYTES = 8 * 2**30
UNPACKED_BYTES = 16 * 2**30
"""The maximum size of a compressed file after unpacking."""
PACKING_RATIO = 100
"""The maximum ratio of a file's unpacked size to its packed size. Real registers reach a ratio of 20."""
FREELY_UNPACKED_BYTES = 2**30
"""The unpacked size up to which `PACKING_RATIO` is not enforced."""
