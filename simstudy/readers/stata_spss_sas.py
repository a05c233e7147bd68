"""The files of Stata, SPSS and SAS."""

import codecs
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from simstudy.base.extras import require
from simstudy.base.notes import Notes
from simstudy.config.schema import FileConfig
from simstudy.readers.header import among_wanted
from simstudy.readers.raw_table import Cells, from_series

FUNCTIONS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


def read_statistical(path: Path, options: FileConfig, wanted: Collection[str], notes: Notes) -> Cells:
    read = getattr(require("pyreadstat", "files", f"Reading {path.name}"), FUNCTIONS[path.suffix.lower()])
    encoding = options.encoding and _iconv_name(options.encoding)
    try:
        data, meta = read(str(path), encoding=encoding)
    except MemoryError:
        raise
    except Exception:  # perhaps over a date or a text in a column that is not used
        names = read(str(path), encoding=encoding, metadataonly=True)[1].column_names
        data, meta = read(str(path), encoding=encoding, usecols=among_wanted(names, wanted))
    columns = []
    for name, values in data.items():
        is_single = meta.readstat_variable_types.get(name) == "float" and values.dtype == float
        labels = meta.variable_value_labels.get(name, {})
        if values.dtype.kind in "fiu" or any(not isinstance(code, str) for code in labels):
            # The letters among Stata's numeric codes are its missing values .a to .z.
            labels = {code: label for code, label in labels.items() if not isinstance(code, str)}
        columns.append(replace(from_series(values.astype("float32") if is_single else values), labels=labels))
    return Cells([str(name) for name in data.columns], columns)


def _iconv_name(encoding: str) -> str:
    """pyreadstat knows latin-1 only as ISO-8859-1, and so on."""
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    special = {"utf-8-sig": "UTF-8", "mac-roman": "MACINTOSH", "shift_jis": "SHIFT_JIS"}
    return special.get(name) or re.sub(r"^iso(?=\d)", "iso-", name).replace("_", "-").upper()
