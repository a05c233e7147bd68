"""Sizes past which input is refused at once, rather than after it has filled the memory or run for days."""

YAML_BYTES = 2_000_000
YAML_VALUES = 500_000
"""Counted with every alias expanded."""
EXPRESSION_CHARACTERS = 1_000_000
EXPRESSION_TERMS = 1_000
"""In one chain of arithmetic, such as a + b - c."""
EXPRESSION_NESTING = 200
"""Levels of brackets, calls and operators inside one another. Python's parser allows no more brackets."""
ESTIMATORS = 1_000
"""Counted with every sweep expanded."""
SCENARIOS = 200
REPLICATES = 1_000_000
DRAWS = 100_000
"""Of a bootstrap, or of the EBP's pseudo-populations."""
PSEUDO_POPULATIONS = 1_000
TREES = 10_000
FOREST_ROUNDS = 100
DOMAINS = 100_000
SYNTHETIC_UNITS = 100_000_000
MODEL_COLUMNS = 2_000
MODEL_MATRIX_BYTES = 8 * 2**30
UNPACKED_BYTES = 16 * 2**30
PACKING_RATIO = 100
"""How many times its packed size a file may unpack to, once it passes FREELY_UNPACKED_BYTES. Registers reach 20."""
FREELY_UNPACKED_BYTES = 2**30
