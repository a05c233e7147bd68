"""R's .rds and .RData files. Only the data frame's own columns are converted, and no code in the file is run."""

import warnings
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.base.extras import require
from simstudy.base.notes import Notes
from simstudy.config.schema import FileConfig
from simstudy.errors import DataError, listing
from simstudy.readers.archives import unpacked
from simstudy.readers.header import chosen_parts
from simstudy.readers.raw_table import Cells, Written

_LATIN_1, _UTF_8 = 1 << 2, 1 << 3
"""The flags by which R marks a string's encoding."""


def read_r_data(path: Path, options: FileConfig, wanted: Collection[str], notes: Notes) -> Cells:
    rdata = require("rdata", "files", f"Reading {path.name}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about endings and classes that it does not know
        root = _Object(rdata.parser.parse_data(unpacked(path)).object, options.encoding)
    if root.kind == "LIST":  # an .RData file's objects
        objects = root.pairs()
    elif root.is_a("data.frame"):
        objects = {}
    else:
        objects = root.named()
    frames = {name: item for name, item in (objects or {path.stem: root}).items() if item.is_a("data.frame")}
    names = chosen_parts(list(frames), options.sheet, path)
    if len(names) != 1:
        problem = f"several data frames, {listing(names)}. Name one with `sheet`" if names else "no data frame"
        raise DataError(f"{path} holds {problem}.")
    frame = frames[names[0]]
    rows = frame.row_count()
    return Cells(frame.attributes["names"].texts(), [_column(item, rows) for item in frame.items()])


@dataclass(frozen=True)
class _Object:
    """A node of rdata's parse tree."""

    node: Any
    encoding: str | None

    @property
    def kind(self) -> str:
        return str(self.node.info.type.name)

    @property
    def attributes(self) -> dict[str, "_Object"]:
        return {} if self.node.attributes is None else self._at(self.node.attributes).pairs()

    def is_a(self, name: str) -> bool:
        attributes = self.attributes
        return "class" in attributes and name in attributes["class"].texts()

    def pairs(self) -> dict[str, "_Object"]:
        pairs = {}
        link = self
        while link.kind == "LIST":
            if link.node.tag is not None:
                name = _text(self._bytes(self._at(link.node.tag).node.value))
                pairs[name] = self._at(link.node.value[0])
            link = self._at(link.node.value[1])
        return pairs

    def items(self) -> list["_Object"]:
        return [self._at(item) for item in self.node.value]

    def named(self) -> dict[str, "_Object"]:
        if self.kind != "VEC" or "names" not in self.attributes:
            return {}
        return dict(zip(self.attributes["names"].texts(), self.items(), strict=True))

    def texts(self) -> list[str]:
        return [_text(self._bytes(item)) for item in self.node.value]

    def row_count(self) -> int:
        names = self.attributes["row.names"].node.value
        is_compact = len(names) == 2 and np.ma.isMaskedArray(names) and np.ma.getmaskarray(names)[0]
        return abs(int(names[1])) if is_compact else len(names)

    def array(self) -> pa.Array:
        if self.kind == "STR":
            return pa.array([self._bytes(item) for item in self.node.value], pa.binary())
        values = np.ma.getdata(self.node.value)
        values = values.astype(values.dtype.newbyteorder("="))
        if self.is_a("integer64"):  # bit64 keeps a whole number in the bits of a double
            return pa.array(values.view(np.int64), mask=values.view(np.int64) == np.iinfo(np.int64).min)
        return pa.array(values, mask=np.ma.getmaskarray(self.node.value))

    def _at(self, node: Any) -> "_Object":
        return _Object(node.referenced_object if node.info.type.name == "REF" else node, self.encoding)

    def _bytes(self, string: Any) -> bytes | None:
        """Return a string's bytes: as UTF-8, if its mark or the config tells its encoding."""
        if string.value is None:
            return None
        marks = string.info.gp
        encoding = self.encoding
        if marks & _LATIN_1:
            encoding = "windows-1252"
        elif marks & _UTF_8:
            encoding = None
        if encoding:
            with suppress(UnicodeError):
                return bytes(string.value.decode(encoding).encode())
        return bytes(string.value)


def _text(raw: bytes | None) -> str:
    try:
        return (raw or b"").decode()
    except UnicodeError:
        return (raw or b"").decode("windows-1252", errors="replace")


def _column(column: _Object, rows: int) -> Written:
    if column.kind not in ("LGL", "INT", "REAL", "STR") or len(column.node.value) != rows:
        return Written.unreadable(rows, "it is a list or a matrix, and not one value for each row")
    values = column.array()
    attributes = column.attributes
    if column.is_a("factor"):
        return Written(attributes["levels"].array().take(pc.subtract(values, 1)))
    # haven keeps SPSS's missing values and the value labels as attributes.
    is_missing = np.zeros(rows, dtype=bool)
    if "na_values" in attributes:
        is_missing |= np.asarray(pc.is_in(values, attributes["na_values"].array().cast(values.type)))
    if "na_range" in attributes and column.kind != "STR":
        low, high = attributes["na_range"].node.value
        is_missing |= np.ma.filled((column.node.value >= low) & (column.node.value <= high), False)
    labels: dict[Any, str] = {}
    given = attributes.get("labels")
    if given and given.kind in ("INT", "REAL", "STR") and "names" in given.attributes:
        codes = given.texts() if given.kind == "STR" else given.array().to_pylist()
        pairs = zip(codes, given.attributes["names"].texts(), strict=True)
        labels = {code: label for code, label in pairs if code is not None and code == code}
    return Written(pc.if_else(is_missing, None, values), labels=labels, labels_lead=False)
