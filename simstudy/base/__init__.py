"""Helpers that every other package may use: arrays, limits, text decoding, terminal output and library versions."""
