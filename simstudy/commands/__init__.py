"""What the commands and the Python functions do: the only code that knows every layer."""
