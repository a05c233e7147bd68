"""Removing the numbers from messages, which may quote the value of a single unit."""

import re

_NUMBER = re.compile(r"(?<![^\W\d])(?<!\d)\d+(?:[.,]\d+)*(?:[eE][-+]?\d+)?")


def without_numbers(text: object) -> str:
    """Return a message with # in place of each number. Digits that end a name, as in `sales_2022`, are kept."""
    return _NUMBER.sub("#", str(text))
