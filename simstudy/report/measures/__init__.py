"""The numbers of a report, from stored results."""
