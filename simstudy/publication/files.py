"""The files of `estimate`, and the folder that they go to."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from simstudy.errors import StoreError
from simstudy.parallel.workers import Workers
from simstudy.publication.results import SurveyResults
from simstudy.publication.rounded_tables import exhibits
from simstudy.publication.workbook import workbook
from simstudy.report.findings.notices import SYNTHETIC_REMARK
from simstudy.report.output.files import publish
from simstudy.store import manifest
from simstudy.store.files import HeldOpenError, owners, replace_files, to_csv
from simstudy.store.lock import locked
from simstudy.store.writer import refuse_foreign_files

_TABLE = "estimates.parquet"
_SUBJECT = b"simstudy"
"""The key in that file's metadata under which it says what it is a table of."""


def check_folder(folder: Path, subject: Mapping[str, Any], overwrite: bool) -> None:
    """Before the work, so that a long bootstrap is not lost to a folder that cannot be used."""
    with locked(folder):
        if manifest.has_manifest(folder):
            raise StoreError(f"{folder} holds a simulation study. Choose another folder with --out.")
        if overwrite:
            return
        before = _stored_subject(folder)
        if before is None and "estimate" not in owners(folder):
            refuse_foreign_files(folder)
        for key, value in (before or {}).items():
            if subject.get(key) != value:
                raise StoreError(
                    f"{folder} holds a table with the {key} {value}, and this one has {subject.get(key)}. Choose "
                    "another folder with --out, or replace it with --overwrite."
                )


def _stored_subject(folder: Path) -> dict[str, Any] | None:
    try:
        return dict(json.loads(pq.read_schema(folder / _TABLE).metadata[_SUBJECT]))
    except (OSError, ValueError, KeyError, TypeError):
        return None


def write_survey(results: SurveyResults, folder: Path, workers: Workers, with_report: bool) -> None:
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
        try:
            replace_files(folder, "estimate", files())
        except HeldOpenError:
            write_report()
            raise
        write_report()
