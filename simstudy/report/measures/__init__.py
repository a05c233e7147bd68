"""The performance measures and summaries that a report shows, computed from a study's stored results."""
