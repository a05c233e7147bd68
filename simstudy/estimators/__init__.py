"""The built-in estimators, a file for each family, and the door through which they and plugins come in."""
