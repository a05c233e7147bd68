"""Reading the data files of Stata, SPSS and SAS."""

import codecs
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from simstudy.base.extras import require
from simstudy.base.notes import Notes
from simstudy.config.schema import FileConfig
from simstudy.readers.header import among_wanted
from simstudy.readers.raw_table import RawTable, from_series

READ_FUNCTIONS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
"""Maps each file ending to the name of the pyreadstat function that reads it."""


def read_stata_spss_sas(path: Path, options: FileConfig, wanted: Collection[str], notes: Notes) -> RawTable:
    """Read a Stata, SPSS or SAS file with its value labels. If that fails, try again with only the `wanted` columns."""
    read = getattr(require("pyreadstat", "files", f"Reading {path.name}"), READ_FUNCTIONS[path.suffix.lower()])
    encoding = options.encoding and _iconv_name(options.encoding)
    try:
        data, meta = read(str(path), encoding=encoding)
    except MemoryError:
        raise
    except Exception:  # a date or a text in an unused column may be the cause
        names = read(str(path), encoding=encoding, metadataonly=True)[1].column_names
        data, meta = read(str(path), encoding=encoding, usecols=among_wanted(names, wanted))
    columns = []
    for name, values in data.items():
        is_float32 = meta.readstat_variable_types.get(name) == "float" and values.dtype == float
        labels = meta.variable_value_labels.get(name, {})
        if values.dtype.kind in "fiu" or any(not isinstance(code, str) for code in labels):
            # The letters among Stata's numeric codes are its missing values .a to .z.
            labels = {code: label for code, label in labels.items() if not isinstance(code, str)}
        columns.append(replace(from_series(values.astype("float32") if is_float32 else values), labels=labels))
    return RawTable([str(name) for name in data.columns], columns)


def _iconv_name(encoding: str) -> str:
    """Return the name by which pyreadstat knows an encoding, such as ISO-8859-1 for latin-1."""
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    special = {"utf-8-sig": "UTF-8", "mac-roman": "MACINTOSH", "shift_jis": "SHIFT_JIS"}
    return special.get(name) or re.sub(r"^iso(?=\d)", "iso-", name).replace("_", "-").upper()
