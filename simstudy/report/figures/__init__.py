"""The figures of reports. Each plotting function takes plain data and returns a matplotlib Figure."""
