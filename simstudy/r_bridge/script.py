"""A user's R file, as it was when the study was prepared."""

import itertools
import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from simstudy.base.hashing import hash_of
from simstudy.errors import ConfigError

_TEXT = re.compile(r""""([^"\n]+)"|'([^'\n]+)'|#.*""")
"""A text in quotes, or a comment."""
_WRITING = re.compile(r"(?<![\w.])(?:write[\w.]*|fwrite|save(?:RDS)?|cat|sink|file\.\w+(?<!path)|pdf|png)\s*\(")
_MOST_FILES = 2000
"""A folder with more entries than this is not searched for a file's name."""


@dataclass(frozen=True)
class Script:
    path: Path
    code: str
    inputs: tuple[tuple[str, str], ...]
    """The files that it or they name, by their paths from its folder, each with the hash of its content."""

    def __str__(self) -> str:
        return str(self.path)

    @cached_property
    def content_hash(self) -> str:
        return hash_of(repr((self.code, self.inputs)).encode())

    def check_inputs(self) -> None:
        """Its code travels to the workers, but the files that it reads do not."""
        for name, expected in self.inputs:
            path = self.path.parent / name
            if not path.is_file() or (_is_code(path) and hash_of(path.read_bytes()) != expected):
                raise OSError(f"{path} is missing here, or has changed since the run began")


def read_script(path: Path) -> Script:
    try:
        code = _text(path.read_bytes())
        inputs: dict[str, str] = {}
        pending = [code]
        while pending:
            for file in files_named(_texts_in(pending.pop()), path.parent):
                name = os.path.relpath(file, path.parent)
                if name not in inputs and file != path:
                    inputs[name] = hash_of(content := file.read_bytes())
                    pending += [_text(content)] if _is_code(file) else []
    except OSError as error:
        raise ConfigError(f"{error.filename}: {error.strerror}.") from error
    return Script(path, code, tuple(inputs.items()))


def _texts_in(code: str) -> list[str]:
    """Those that may name a file to read. A line that writes a file names none."""
    lines = [line for line in code.splitlines() if not _WRITING.search(line)]
    return [text for line in lines for pair in _TEXT.findall(line) for text in pair if text]


def files_named(texts: list[str], folder: Path) -> list[Path]:
    """A text may be a file's path, its name in a folder that another text names, or a folder of R files."""
    folders = [folder / text for text in texts if os.path.isdir(folder / text) and text.strip("./\\")]  # noqa: PTH112
    folders += [(folder / text).parent for text in texts if os.path.isfile(folder / text)]  # noqa: PTH113
    found = [home / text for home in dict.fromkeys([folder, *folders]) for text in texts if "." in text]
    for home in (folder / text for text in texts if folder / text in folders):
        entries = list(itertools.islice(home.iterdir(), _MOST_FILES))
        found += sorted(filter(_is_code, entries)) if len(entries) < _MOST_FILES else []
    return [file for file in dict.fromkeys(found) if os.path.isfile(file)]  # noqa: PTH113 - it never raises


def _is_code(file: Path) -> bool:
    return file.suffix.lower() == ".r"


def _text(content: bytes) -> str:
    """Older R on Windows saves its files in Windows-1252."""
    try:
        text = content.decode("utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
