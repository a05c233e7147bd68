"""Writing a YAML document with comments.

Every key and value is formatted by the YAML writer, and the text is parsed again to check it before it is used.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from simstudy.config.yaml_text import inline_yaml, parse_yaml, printable, yaml_comment
from simstudy.errors import ConfigError


@dataclass(frozen=True)
class Entry:
    """One entry of a YAML document, with its comments: a key and its value, or a list item if the key is None.

    If the value is a tuple of entries, they are written as a nested block.
    """

    key: str | None
    value: Any
    above: tuple[str, ...] = ()
    """The comments to write above the entry. Each starts on a new line."""
    beside: str = ""
    """A comment to write at the end of the entry's line."""


def block(entries: dict[str, Any], comments: dict[str, str]) -> tuple[Entry, ...]:
    """Turn a mapping into a block of entries, skipping values that are None. `comments` has the comment above a key."""
    return tuple(
        Entry(key, value, (comments[key],) if key in comments else ())
        for key, value in entries.items()
        if value is not None
    )


def as_text(entries: tuple[Entry, ...]) -> str:
    """Return the entries as YAML text, raising a ConfigError if that text would not be read back as the same data."""
    text = "\n".join(_lines(entries, 0)) + "\n"
    if parse_yaml(text, "the new study") != _as_plain_data(entries):
        raise ConfigError(
            "A name or a value cannot be written as YAML, so no study is written. Remove any unusual characters from "
            "the names of the files and columns."
        )
    return text


def _lines(entries: tuple[Entry, ...], indent: int) -> Iterator[str]:
    """Yield the lines of YAML for the entries, with their comments, indented by `indent` spaces."""
    for entry in entries:
        is_block = isinstance(entry.value, tuple)
        if is_block and not indent:
            yield ""
        for sentence in entry.above:
            yield from yaml_comment(sentence, indent)
        line = " " * indent + ("-" if entry.key is None else f"{inline_yaml(entry.key)}:")
        if not is_block:
            line += f" {inline_yaml(entry.value)}"
        if entry.beside:
            line += f"  # {printable(entry.beside)}"
        yield line
        if is_block:
            yield from _lines(entry.value, indent + 2)


def _as_plain_data(value: Any) -> Any:
    """Convert entries into the plain dicts and lists that parsing their YAML should give."""
    if not isinstance(value, tuple):
        return value
    if all(entry.key is None for entry in value):
        return [_as_plain_data(entry.value) for entry in value]
    return {entry.key: _as_plain_data(entry.value) for entry in value}
