"""A snapshot of a user's R file, taken when the study is prepared."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from simstudy.base.hashing import hash_of
from simstudy.errors import ConfigError


@dataclass(frozen=True)
class Script:
    """The code of a user's R file. It travels to the workers, whereas the files that it reads do not."""

    path: Path
    code: str

    def __str__(self) -> str:
        return str(self.path)

    @cached_property
    def content_hash(self) -> str:
        return hash_of(self.code.encode())

    @property
    def is_on_disk(self) -> bool:
        """Whether the file on this machine still holds this code, in UTF-8, so that R can source it as it is."""
        with suppress(OSError):
            return self.path.read_bytes().replace(b"\r\n", b"\n") == self.code.encode()
        return False


def read_script(path: Path) -> Script:
    try:
        return Script(path, _decode(path.read_bytes()))
    except OSError as error:
        raise ConfigError(f"{error.filename}: {error.strerror}.") from error


def _decode(content: bytes) -> str:
    """Decode an R file, and normalise its line endings.

    The file may be UTF-8, UTF-16, or Windows-1252, which older versions of R use on Windows.
    """
    try:
        text = content.decode("utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
