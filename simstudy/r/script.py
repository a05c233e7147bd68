"""A user's R file, as it was when the study was prepared."""

import hashlib
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from simstudy.errors import ConfigError

_READING = re.compile(
    r"""(?<![\w.])(?:source|sys\.source|sourceCpp|readRDS|load|scan|readLines|readMM|fread|st_read|read[._]\w+)"""
    r"""\s*\(\s*(?:\w+\s*=\s*)?["']([^"'\n]+)["']"""
)
"""A call that reads a file whose name it spells out."""


@dataclass(frozen=True)
class Script:
    path: Path
    code: str
    inputs: tuple[tuple[str, str], ...]
    """The files that it or they read, as it names them, each with the hash of its content."""

    def __str__(self) -> str:
        return str(self.path)

    @cached_property
    def content_hash(self) -> str:
        return _hash(repr((self.code, self.inputs)).encode())

    def check_inputs(self) -> None:
        """Its code travels to the workers, but the files that it reads do not."""
        for name, expected in self.inputs:
            if not (path := self.path.parent / name).is_file() or _hash(path.read_bytes()) != expected:
                raise OSError(f"{path} is missing here, or has changed since the run began")


def read_script(path: Path) -> Script:
    try:
        code = _text(path.read_bytes())
        inputs: dict[str, str] = {}
        pending = [code]
        while pending:
            for name in _READING.findall(pending.pop()):
                if name not in inputs and (file := path.parent / name).is_file():
                    inputs[name] = _hash(content := file.read_bytes())
                    if file.suffix.lower() == ".r":
                        pending.append(_text(content))
    except OSError as error:
        raise ConfigError(f"{error.filename}: {error.strerror}.") from error
    return Script(path, code, tuple(inputs.items()))


def _text(content: bytes) -> str:
    """Older R on Windows saves its files in Windows-1252."""
    try:
        text = content.decode("utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
