"""Notes and warnings about the user's input, which do not stop a run."""

from dataclasses import dataclass

_WARNING_PREFIX = "Warning: "


@dataclass(frozen=True)
class Note:
    """A message that tells the user what simstudy did or decided on their behalf."""

    text: str

    def __str__(self) -> str:
        return self.text


class Caution(Note):
    """A warning that the results may not be what the user expects. A report shows it at the top."""

    def __str__(self) -> str:
        return _WARNING_PREFIX + self.text


def parse_note(line: str) -> Note:
    """Rebuild a `Note` or a `Caution` from its printed line, which is the form that a manifest stores."""
    return Caution(line.removeprefix(_WARNING_PREFIX)) if line.startswith(_WARNING_PREFIX) else Note(line)


class Notes(list[Note]):
    """A list of notes and warnings in the order in which they arose, without duplicates."""

    def add(self, note: Note) -> None:
        if note not in self:
            self.append(note)

    def tell(self, text: str) -> None:
        """Add a note with this text."""
        self.add(Note(text))

    def warn(self, text: str) -> None:
        """Add a warning with this text."""
        self.add(Caution(text))

    def lines(self) -> list[str]:
        """Return the notes and warnings as they are printed."""
        return [str(note) for note in self]
