"""The work behind the commands and the Python functions, which ties together all the layers below it."""
