"""Whole reports. A page says what to show, and `output` turns it into files."""
