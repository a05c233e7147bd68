"""The files of `estimate`, and the folder that they go to."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from simstudy.base.hashing import hash_of
from simstudy.base.terminal import say
from simstudy.errors import StoreError
from simstudy.parallel.workers import Workers
from simstudy.publication.results import SurveyResults
from simstudy.publication.rounded_tables import exhibits
from simstudy.publication.workbook import workbook
from simstudy.report.findings.notices import SYNTHETIC_REMARK
from simstudy.report.output.files import publish
from simstudy.report.parts import file_stem
from simstudy.store import manifest
from simstudy.store.files import HeldOpenError, files_by_owner, owners, replace_files, to_csv
from simstudy.store.lock import locked
from simstudy.store.writer import SET_ASIDE, refuse_foreign_files

_TABLE = "estimates.parquet"
_FILES = (_TABLE, "estimates.csv", "parameters.csv", "events.csv")
_SUBJECT = b"simstudy"
"""The key in that file's metadata under which it says what it is a table of."""


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse a folder that cannot be used. This comes before the estimation, so that no long bootstrap is wasted."""
    with locked(folder):
        if manifest.has_manifest(folder):
            raise StoreError(f"{folder} holds a simulation study. Choose another folder with --out.")
        if not overwrite and _stored_subject(folder) is None and "estimate" not in owners(folder):
            refuse_foreign_files(folder)


def _set_aside_other_table(folder: Path, subject: Mapping[str, Any]) -> None:
    """If the folder holds the table of another response or of other domains, move its files to set_aside/."""
    before = _stored_subject(folder) or {}
    if not (changed := [key for key, value in before.items() if subject.get(key) != value]):
        return
    content = hash_of((folder / _TABLE).read_bytes())[:8]
    home = folder / SET_ASIDE / f"{file_stem(before['response']) or 'table'}-{content}"
    files = files_by_owner(folder)
    # The list of files may be damaged, so the tables are also looked for by their names.
    files["estimate"] = sorted({*files.get("estimate", ()), *(name for name in _FILES if (folder / name).is_file())})
    for owner, names in files.items():
        replace_files(home, owner, ((name, (folder / name).read_bytes()) for name in names))
    key = changed[0]
    say(
        f"{folder} held a table with the {key} {before[key]}, and this one has {subject.get(key)}. The earlier table "
        f"has been moved to {home}."
    )


def _stored_subject(folder: Path) -> dict[str, Any] | None:
    try:
        return dict(json.loads(pq.read_schema(folder / _TABLE).metadata[_SUBJECT]))
    except (OSError, ValueError, KeyError, TypeError):
        return None


def write_survey(results: SurveyResults, folder: Path, workers: Workers, with_report: bool, overwrite: bool) -> None:
    tables = {"estimates": results.estimates, "parameters": results.parameters, "events": results.events}
    if results.about["synthetic"]:
        tables["estimates"] = results.estimates.assign(population="synthetic")
    options = results.options

    def files() -> Iterator[tuple[str, bytes | str]]:
        """The slowest and least essential come last."""
        table = pa.Table.from_pandas(tables["estimates"], preserve_index=False)
        metadata = table.schema.metadata | {_SUBJECT: json.dumps(results.about["subject"])}
        buffer = pa.BufferOutputStream()
        pq.write_table(table.replace_schema_metadata(metadata), buffer)
        yield _TABLE, bytes(buffer.getvalue())
        yield from ((f"{name}.csv", to_csv(data, options.byte_order_mark)) for name, data in tables.items())
        if options.workbook:
            yield (
                "estimates.xlsx",
                workbook(
                    tables,
                    exhibits(results.estimates, results.layout, options),
                    SYNTHETIC_REMARK if results.about["synthetic"] else "",
                ),
            )

    def write_report() -> None:
        if with_report:
            publish(results.page, folder, workers)
        else:
            replace_files(folder, "report", [])

    with locked(folder):
        if not overwrite:
            _set_aside_other_table(folder, results.about["subject"])
        try:
            replace_files(folder, "estimate", files())
        except HeldOpenError:
            write_report()
            raise
        write_report()
