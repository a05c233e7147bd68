"""Writing a report's page to files, and printing its tables on the terminal."""
