"""Data files to tables whose columns can be had as numbers or as codes."""
