"""Sizes past which input is refused at once, rather than after it has filled the memory."""

YAML_BYTES = 2_000_000
YAML_VALUES = 500_000
"""Counted with every alias expanded."""
ESTIMATORS = 1_000
"""Counted with every sweep expanded."""
SCENARIOS = 200
DOMAINS = 100_000
MODEL_COLUMNS = 2_000
MODEL_MATRIX_BYTES = 8 * 2**30
