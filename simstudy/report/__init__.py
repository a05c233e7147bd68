"""Metrics, tables, figures and HTML, from stored results alone."""
