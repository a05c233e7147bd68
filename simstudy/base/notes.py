"""What the user should be told about their input, short of an error."""

from dataclasses import dataclass

_WARNING = "Warning: "


@dataclass(frozen=True)
class Note:
    """Something that was done or decided on the user's behalf."""

    text: str

    def __str__(self) -> str:
        return self.text


class Caution(Note):
    """A note that the figures may not be what the user thinks. A report shows it at the top."""

    def __str__(self) -> str:
        return _WARNING + self.text


def stored_note(line: str) -> Note:
    """Manifests keep each note as it is printed."""
    return Caution(line.removeprefix(_WARNING)) if line.startswith(_WARNING) else Note(line)


class Notes(list[Note]):
    """Notes in the order in which they arose, each once."""

    def add(self, note: Note) -> None:
        if note not in self:
            self.append(note)

    def tell(self, text: str) -> None:
        self.add(Note(text))

    def warn(self, text: str) -> None:
        self.add(Caution(text))

    def lines(self) -> list[str]:
        return [str(note) for note in self]
