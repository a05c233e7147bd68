"""A page as files, or on the terminal."""
