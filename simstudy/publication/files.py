"""Writing the output files of `estimate`, and checking the folder that they go to."""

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
from simstudy.publication.disclosure_findings import HiddenCells, disclosure_findings
from simstudy.publication.internal_files import (
    GUIDE_FILE,
    SUPPRESSION_FILE,
    TABLE_WORKBOOK,
    clear_releasable_files,
    guide_to_folder,
)
from simstudy.publication.release import for_release
from simstudy.publication.results import SurveyResults
from simstudy.publication.rounded_tables import published_indicators
from simstudy.publication.workbook import table_workbook, workbook
from simstudy.report.findings.notices import SYNTHETIC_REMARK
from simstudy.report.output.files import publish
from simstudy.report.parts import file_stem
from simstudy.store import manifest
from simstudy.store.files import HeldOpenError, files_by_owner, owners, replace_files, to_csv
from simstudy.store.lock import locked
from simstudy.store.writer import SET_ASIDE, refuse_foreign_files

_ESTIMATES_FILE = "estimates.parquet"
_TABLE_FILES = (_ESTIMATES_FILE, "estimates.csv", "parameters.csv", "events.csv")
_SUBJECT_KEY = b"simstudy"
"""The key in the metadata of estimates.parquet that records which response and domains were estimated."""


def check_folder(folder: Path, overwrite: bool) -> None:
    """Raise a StoreError if `estimate` must not write to this folder.

    The folder is refused if it holds a simulation study. Without `overwrite`, it is also refused if it has files with
    simstudy's names that `estimate` did not write. This is checked before the estimation, so that no long bootstrap is
    wasted.
    """
    with locked(folder):
        if manifest.has_manifest(folder):
            raise StoreError(f"{folder} holds a simulation study. Choose another folder with --out.")
        if not overwrite and _stored_subject(folder) is None and "estimate" not in owners(folder):
            refuse_foreign_files(folder)


def _set_aside_if_subject_differs(folder: Path, subject: Mapping[str, Any]) -> None:
    """Move the folder's files to set_aside/ if they are estimates of another response or for other domains.

    `subject` describes the response and the domains of the new estimates.
    """
    stored = _stored_subject(folder) or {}
    if not (changed := [key for key, value in stored.items() if subject.get(key) != value]):
        return
    digest = hash_of((folder / _ESTIMATES_FILE).read_bytes())[:8]
    destination = folder / SET_ASIDE / f"{file_stem(stored['response']) or 'table'}-{digest}"
    files = files_by_owner(folder)
    # The list of files may be damaged, so the tables are also looked for by their names.
    files["estimate"] = sorted(
        {*files.get("estimate", ()), *(name for name in _TABLE_FILES if (folder / name).is_file())}
    )
    for owner, names in files.items():
        replace_files(destination, owner, ((name, (folder / name).read_bytes()) for name in names))
    key = changed[0]
    say(
        f"{folder} held a table with the {key} {stored[key]}, and this one has {subject.get(key)}. The earlier table "
        f"has been moved to {destination}."
    )


def _stored_subject(folder: Path) -> dict[str, Any] | None:
    """Return the response and domains recorded in the folder's estimates.parquet, or None if they are unreadable."""
    try:
        return dict(json.loads(pq.read_schema(folder / _ESTIMATES_FILE).metadata[_SUBJECT_KEY]))
    except (OSError, ValueError, KeyError, TypeError):
        return None


def write_survey(results: SurveyResults, folder: Path, workers: Workers, with_report: bool, overwrite: bool) -> None:
    """Write the tables of `estimate` to `folder`, with the workbook and the report if they were asked for.

    Earlier estimates of another response or for other domains are first moved to set_aside/, unless `overwrite` is
    true. Without `with_report`, any earlier report is removed.
    """
    tables = {"estimates": results.estimates, "parameters": results.parameters, "events": results.events}
    if results.about["synthetic"]:
        tables["estimates"] = results.estimates.assign(population="synthetic")
    options = results.options

    def files() -> Iterator[tuple[str, bytes | str]]:
        """Yield each file's name and contents, with the slowest and least essential files last."""
        table = pa.Table.from_pandas(tables["estimates"], preserve_index=False)
        metadata = table.schema.metadata | {_SUBJECT_KEY: json.dumps(results.about["subject"])}
        buffer = pa.BufferOutputStream()
        pq.write_table(table.replace_schema_metadata(metadata), buffer)
        yield _ESTIMATES_FILE, bytes(buffer.getvalue())
        yield from ((f"{name}.csv", to_csv(data, options.byte_order_mark)) for name, data in tables.items())
        if results.suppression_input is not None:
            yield SUPPRESSION_FILE, to_csv(results.suppression_input, options.byte_order_mark)
            yield GUIDE_FILE, guide_to_folder(results)
        if options.workbook:
            released = for_release(results)
            indicators = published_indicators(released.estimates, released.layout, options)
            remark = SYNTHETIC_REMARK if results.about["synthetic"] else ""
            yield "estimates.xlsx", workbook(tables, indicators, remark)
            if indicators and may_write_table:
                notes = [str(found) for found in disclosure_findings(results) if isinstance(found, HiddenCells)]
                yield TABLE_WORKBOOK, table_workbook(indicators, remark, options.title, notes)

    def write_report() -> None:
        if with_report:
            publish(results.page, folder, workers)
        else:
            replace_files(folder, "report", [])

    with locked(folder):
        if not overwrite:
            _set_aside_if_subject_differs(folder, results.about["subject"])
        if options.confidential:
            clear_releasable_files(folder)
        is_ours = TABLE_WORKBOOK in files_by_owner(folder).get("estimate", ())
        may_write_table = overwrite or is_ours or not (folder / TABLE_WORKBOOK).exists()
        if options.workbook and not may_write_table:
            say(f"{folder / TABLE_WORKBOOK} was not written by simstudy, so it is kept. --overwrite replaces it.")
        try:
            replace_files(folder, "estimate", files())
        except HeldOpenError:  # the other files were replaced, so the report must match them
            write_report()
            raise
        write_report()
