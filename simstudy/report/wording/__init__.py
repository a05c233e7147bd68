"""The words that a report uses for indicators, config keys and kinds of study."""
