"""A commented YAML document. Its text comes from the YAML writer alone, and is read back before it is used."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from simstudy.config.yaml_text import inline_yaml, parse_yaml, printable, yaml_comment
from simstudy.errors import ConfigError


@dataclass(frozen=True)
class Entry:
    """A key and its value, or without a key an item of a list. A tuple of entries as the value is a block."""

    key: str | None
    value: Any
    above: tuple[str, ...] = ()
    """The sentences of the comment above it."""
    beside: str = ""


def block(entries: dict[str, Any], comments: dict[str, str]) -> tuple[Entry, ...]:
    """Make a block of the values that are not None."""
    return tuple(
        Entry(key, value, (comments[key],) if key in comments else ())
        for key, value in entries.items()
        if value is not None
    )


def as_text(entries: tuple[Entry, ...]) -> str:
    text = "\n".join(_lines(entries, 0)) + "\n"
    if parse_yaml(text, "the new study") != _meaning(entries):
        raise ConfigError(
            "A name or a value cannot be written as YAML, so no study is written. Give it plainer letters."
        )
    return text


def _lines(entries: tuple[Entry, ...], indent: int) -> Iterator[str]:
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


def _meaning(value: Any) -> Any:
    if not isinstance(value, tuple):
        return value
    if all(entry.key is None for entry in value):
        return [_meaning(entry.value) for entry in value]
    return {entry.key: _meaning(entry.value) for entry in value}
