"""Reading, preparing and synthesising a register; model matrices, built once."""
