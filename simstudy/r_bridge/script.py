"""A snapshot of a user's R file and of the files that it reads, taken when the study is prepared."""

import itertools
import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from simstudy.base.hashing import hash_of
from simstudy.errors import ConfigError

_STRING_OR_COMMENT = re.compile(r""""([^"\n]+)"|'([^'\n]+)'|#.*""")
"""Matches an R string literal and captures its content.

It also matches comments, so that quotes in them are skipped.
"""
_WRITING_CALL = re.compile(r"(?<![\w.])(?:write[\w.]*|fwrite|save(?:RDS)?|cat|sink|file\.\w+(?<!path)|pdf|png)\s*\(")
"""Matches a call to an R function that writes or manages files."""
_MAX_FOLDER_ENTRIES = 2000
"""A folder with this many entries or more is not searched for R files."""


@dataclass(frozen=True)
class Script:
    """The code of a user's R file, with hashes of the other files that it refers to."""

    path: Path
    code: str
    inputs: tuple[tuple[str, str], ...]
    """A (path, content hash) pair for each file that the script refers to, directly or through other R files.

    The paths are relative to the script's folder.
    """

    def __str__(self) -> str:
        return str(self.path)

    @cached_property
    def content_hash(self) -> str:
        return hash_of(repr((self.code, self.inputs)).encode())

    def check_inputs(self) -> None:
        """Raise `OSError` if a file that the script refers to is missing, or is R code that has changed.

        The script's own code is sent to the workers, but the files that it reads are not.
        """
        for name, expected in self.inputs:
            path = self.path.parent / name
            if not path.is_file() or (_is_r_file(path) and hash_of(path.read_bytes()) != expected):
                raise OSError(
                    f"{path}, which the R code uses, is missing on this machine or has changed since the run began"
                )


def read_script(path: Path) -> Script:
    """Read an R file, and hash every file that it refers to, following references through other R files."""
    try:
        code = _decode(path.read_bytes())
        inputs: dict[str, str] = {}
        pending = [code]
        while pending:
            for file in _referenced_files(_string_literals(pending.pop()), path.parent):
                name = os.path.relpath(file, path.parent)
                if name not in inputs and file != path:
                    inputs[name] = hash_of(content := file.read_bytes())
                    pending += [_decode(content)] if _is_r_file(file) else []
    except OSError as error:
        raise ConfigError(f"{error.filename}: {error.strerror}.") from error
    return Script(path, code, tuple(inputs.items()))


def _string_literals(code: str) -> list[str]:
    """Return the string literals in R code that may name a file to read. Lines that write a file are skipped."""
    lines = [line for line in code.splitlines() if not _WRITING_CALL.search(line)]
    return [text for line in lines for pair in _STRING_OR_COMMENT.findall(line) for text in pair if text]


def _referenced_files(texts: list[str], folder: Path) -> list[Path]:
    """Return the existing files that the string literals `texts` may refer to, relative to `folder`.

    A literal may be a file's path, a file's name in a folder that another literal names, or a folder of R files.
    """
    folders = [folder / text for text in texts if os.path.isdir(folder / text) and text.strip("./\\")]  # noqa: PTH112
    folders += [(folder / text).parent for text in texts if os.path.isfile(folder / text)]  # noqa: PTH113
    candidates = [directory / text for directory in dict.fromkeys([folder, *folders]) for text in texts if "." in text]
    for directory in (folder / text for text in texts if folder / text in folders):
        entries = list(itertools.islice(directory.iterdir(), _MAX_FOLDER_ENTRIES))
        candidates += sorted(filter(_is_r_file, entries)) if len(entries) < _MAX_FOLDER_ENTRIES else []
    return [file for file in dict.fromkeys(candidates) if os.path.isfile(file)]  # noqa: PTH113 - it never raises


def _is_r_file(file: Path) -> bool:
    return file.suffix.lower() == ".r"


def _decode(content: bytes) -> str:
    """Decode an R file, and normalise its line endings.

    The file may be UTF-8, UTF-16, or Windows-1252, which older versions of R use on Windows.
    """
    try:
        text = content.decode("utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
