"""Reading R's .rds and .RData files. Only the data frame's columns are converted, and no code in the file is run."""

import warnings
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.base.decoding import decode_leniently
from simstudy.base.extras import require
from simstudy.base.notes import Notes
from simstudy.config.schema import FileConfig
from simstudy.errors import DataError, listing
from simstudy.readers.archives import read_decompressed
from simstudy.readers.header import candidate_sheets
from simstudy.readers.raw_table import RawColumn, RawTable

_LATIN_1, _UTF_8 = 1 << 2, 1 << 3
"""The flags by which R marks a string's encoding."""


def read_r_data(path: Path, options: FileConfig, wanted: Collection[str], notes: Notes) -> RawTable:
    """Read the data frame in an R file. If the file holds several, the key `sheet` must name one."""
    rdata = require("rdata", "files", f"Reading {path.name}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # rdata warns about file endings and classes that it does not know
        root = _RObject(rdata.parser.parse_data(read_decompressed(path)).object, options.encoding)
    if root.kind == "LIST":  # an .RData file's objects
        objects = root.pairs()
    elif root.is_a("data.frame"):
        objects = {}
    else:
        objects = root.named_items()
    frames = {
        name: r_object for name, r_object in (objects or {path.stem: root}).items() if r_object.is_a("data.frame")
    }
    names = candidate_sheets(list(frames), options.sheet, path)
    if len(names) != 1:
        problem = f"several data frames, {listing(names)}. Name one with `sheet`" if names else "no data frame"
        raise DataError(f"{path} holds {problem}.")
    frame = frames[names[0]]
    rows = frame.row_count()
    return RawTable(frame.attributes["names"].texts(), [_raw_column(r_object, rows) for r_object in frame.items()])


@dataclass(frozen=True)
class _RObject:
    """An R object, as a node of the parse tree that the package rdata builds."""

    node: Any
    encoding: str | None

    @property
    def kind(self) -> str:
        """R's internal type of the object, such as "REAL", "STR", "VEC" (a list) or "LIST" (a pairlist)."""
        return str(self.node.info.type.name)

    @property
    def attributes(self) -> dict[str, "_RObject"]:
        return {} if self.node.attributes is None else self._child(self.node.attributes).pairs()

    def is_a(self, name: str) -> bool:
        """Whether the object has the R class `name`."""
        attributes = self.attributes
        return "class" in attributes and name in attributes["class"].texts()

    def pairs(self) -> dict[str, "_RObject"]:
        """Return the elements of an R pairlist by name. Attributes and the objects of an .RData file are pairlists."""
        pairs = {}
        link = self
        while link.kind == "LIST":
            if link.node.tag is not None:
                name = self._text(self._child(link.node.tag).node.value)
                pairs[name] = self._child(link.node.value[0])
            link = self._child(link.node.value[1])
        return pairs

    def items(self) -> list["_RObject"]:
        """Return the elements of an R list, such as the columns of a data frame."""
        return [self._child(item) for item in self.node.value]

    def named_items(self) -> dict[str, "_RObject"]:
        """Return the elements of a named R list by name. Any other object gives an empty dict."""
        if self.kind != "VEC" or "names" not in self.attributes:
            return {}
        return dict(zip(self.attributes["names"].texts(), self.items(), strict=True))

    def texts(self) -> list[str]:
        """Return the elements of an R character vector as strings."""
        return [self._text(item) for item in self.node.value]

    def row_count(self) -> int:
        """Return the number of rows of a data frame. R may store the row names 1 to n compactly, as (NA, -n)."""
        names = self.attributes["row.names"].node.value
        is_compact = len(names) == 2 and np.ma.isMaskedArray(names) and np.ma.getmaskarray(names)[0]
        return abs(int(names[1])) if is_compact else len(names)

    def array(self) -> pa.Array:
        """Return an R vector as an Arrow array, with its NAs as nulls or NaN. Strings stay bytes."""
        if self.kind == "STR":
            return pa.array([self._bytes(item) for item in self.node.value], pa.binary())
        values = np.ma.getdata(self.node.value)
        values = values.astype(values.dtype.newbyteorder("="))
        if self.is_a("integer64"):  # bit64 keeps a whole number in the bits of a double
            return pa.array(values.view(np.int64), mask=values.view(np.int64) == np.iinfo(np.int64).min)
        return pa.array(values, mask=np.ma.getmaskarray(self.node.value))

    def _child(self, node: Any) -> "_RObject":
        """Wrap another node of the tree, following it if it is a reference to an earlier object."""
        return _RObject(node.referenced_object if node.info.type.name == "REF" else node, self.encoding)

    def _bytes(self, string: Any) -> bytes | None:
        """Return the bytes of an R string, or None for NA.

        They are UTF-8 if R's flags or the config give the encoding.
        """
        if string.value is None:
            return None
        flags = string.info.gp
        encoding = self.encoding
        if flags & _LATIN_1:
            encoding = "windows-1252"
        elif flags & _UTF_8:
            encoding = None
        if encoding:
            with suppress(UnicodeError):
                return bytes(string.value.decode(encoding).encode())
        return bytes(string.value)

    def _text(self, string: Any) -> str:
        """Return an R string as text. NA becomes the empty string."""
        return decode_leniently(self._bytes(string) or b"")


def _raw_column(column: _RObject, rows: int) -> RawColumn:
    """Convert one column of an R data frame. A factor gives its levels, and haven's value labels are kept."""
    if column.kind not in ("LGL", "INT", "REAL", "STR") or len(column.node.value) != rows:
        return RawColumn.unreadable(rows, "it is a list or a matrix, and not one value for each row")
    values = column.array()
    attributes = column.attributes
    if column.is_a("factor"):
        codes, levels = pc.subtract(values, 1), attributes["levels"].array()
        return RawColumn(pa.DictionaryArray.from_arrays(codes, levels, ordered=column.is_a("ordered")))
    # haven keeps SPSS's missing values and the value labels as attributes.
    is_missing = np.zeros(rows, dtype=bool)
    if "na_values" in attributes:
        is_missing |= np.asarray(pc.is_in(values, attributes["na_values"].array().cast(values.type)))
    if "na_range" in attributes and column.kind != "STR":
        low, high = attributes["na_range"].node.value
        is_missing |= np.ma.filled((column.node.value >= low) & (column.node.value <= high), False)
    labels: dict[Any, str] = {}
    label_vector = attributes.get("labels")
    if label_vector and label_vector.kind in ("INT", "REAL", "STR") and "names" in label_vector.attributes:
        codes = label_vector.texts() if label_vector.kind == "STR" else label_vector.array().to_pylist()
        pairs = zip(codes, label_vector.attributes["names"].texts(), strict=True)
        labels = {code: label for code, label in pairs if code is not None and code == code}
    return RawColumn(pc.if_else(is_missing, None, values), labels=labels, prefers_labels=False)
