"""Writing, reading and verifying chunks. A chunk holds some estimators' results for a range of replicates.

A chunk has one file in each dataset (a subfolder such as estimates/ or events/). The file in estimates/ is written
last. Its name contains its checksum, and its metadata contains the checksums of the other files. A chunk that fails any
of these checks is treated as if it had never been written.
"""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from simstudy.base.hashing import hash_of
from simstudy.base.notes import Caution
from simstudy.errors import RunError, listing
from simstudy.store.files import PARTIAL, remove, retry_if_denied, write_atomically

_OUTCOME_KEYS = [("replicate", pa.int64()), ("estimator", pa.string())]
_CELL_KEYS = [*_OUTCOME_KEYS, ("domain", pa.string()), ("indicator", pa.string())]
SCHEMAS = {
    "estimates": pa.schema([*_CELL_KEYS, ("estimate", pa.float64()), ("mse", pa.float64())]),
    "parameters": pa.schema([*_OUTCOME_KEYS, ("parameter", pa.string()), ("value", pa.float64())]),
    "events": pa.schema([*_OUTCOME_KEYS, *((name, pa.string()) for name in ("level", "kind", "message", "traceback"))]),
    "intervals": pa.schema([*_CELL_KEYS, ("lower", pa.float64()), ("upper", pa.float64())]),
    "bootstrap": pa.schema([*_CELL_KEYS, ("draws", pa.int64()), ("bias", pa.float64()), ("variance", pa.float64())]),
}
"""The columns of each dataset, by the name of its subfolder."""
_FILE_NAME = re.compile(r"\d{7,}-\d{7,}-(?P<checksum>[0-9a-f]{16})\.parquet")
"""The pattern of a chunk's file name: its first replicate, its last replicate and its checksum."""


class Cost(NamedTuple):
    """One estimator's computing time per replicate in a chunk, in seconds."""

    typical: float
    """The median time for the estimates, without their MSE."""
    typical_mse: float | None
    """The median time for the MSE, over the replicates that have one; None if none has."""
    mean: float
    """The mean time for the estimates and their MSE together."""


@dataclass(frozen=True)
class StoredChunk:
    """A chunk on disk: the results of some estimators for a range of replicates, with one file in each dataset."""

    root: Path
    """The folder that contains the datasets' subfolders."""
    name: str
    """The file name, which is the same in every dataset."""
    replicates: range
    fingerprints: dict[str, str]
    """The fingerprint of each estimator in the chunk, by the estimator's name."""
    datasets: tuple[str, ...]
    study: str | None
    """The `StudyManifest.identity` of the study that wrote the chunk; None for chunks of the first release."""
    costs: dict[str, Cost]
    """The computing time of each estimator, by name; empty for chunks of the first two releases."""

    def belongs_to(self, study: str) -> bool:
        """Whether the chunk belongs to the study with this identity. A chunk without an identity is assumed to."""
        return self.study in (None, study)

    def read(self, dataset: str, columns: list[str] | None = None, as_categories: bool = False) -> pa.Table:
        """Read the chunk's rows of one dataset, or return an empty table if it has none.

        With `as_categories`, the text columns are read as categories, which saves memory.
        """
        schema = SCHEMAS[dataset]
        if dataset not in self.datasets:
            return schema.empty_table().select(columns or schema.names)
        text_columns = [field.name for field in schema if field.type == pa.string()] if as_categories else None
        with retry_if_denied(
            lambda: pq.ParquetFile(self.root / dataset / self.name, read_dictionary=text_columns)
        ) as file:
            return file.read(columns, use_threads=False).replace_schema_metadata()

    def copy_part(self, root: Path, replicates: range, names: list[str]) -> "StoredChunk":
        """Write the named estimators' results for these replicates as a new chunk in `root`, and return that chunk."""
        rows = pc.field("estimator").isin(names) & pc.field("replicate").isin(list(replicates))
        tables = {dataset: self.read(dataset).filter(rows) for dataset in self.datasets}
        costs = {name: cost for name, cost in self.costs.items() if name in names}
        return write_chunk(
            root, replicates, {name: self.fingerprints[name] for name in names}, tables, self.study, costs
        )

    def delete(self) -> None:
        for dataset in SCHEMAS:
            remove(self.root / dataset / self.name)


def write_chunk(
    root: Path,
    replicates: range,
    fingerprints: dict[str, str],
    tables: Mapping[str, pa.Table],
    study: str | None,
    costs: dict[str, Cost],
) -> StoredChunk:
    """Write one Parquet file for each dataset in `tables`, with estimates/ last, and return the stored chunk."""
    contents = {name: _parquet_bytes(table) for name, table in tables.items() if name != "estimates"}
    checksums = {name: _checksum(content) for name, content in contents.items()}
    metadata: dict[str, object] = {
        "first": replicates[0],
        "last": replicates[-1],
        "estimators": fingerprints,
        "checksums": checksums,
        "study": study,
        "costs": costs,
    }
    contents["estimates"] = _parquet_bytes(
        tables["estimates"].replace_schema_metadata({"simstudy": json.dumps(metadata)})
    )
    name = f"{replicates[0]:07d}-{replicates[-1]:07d}-{_checksum(contents['estimates'])}.parquet"
    for dataset, content in contents.items():
        write_atomically(root / dataset / name, content)
    return StoredChunk(root, name, replicates, fingerprints, tuple(contents), study, costs)


def scan(root: Path) -> tuple[list[StoredChunk], list[Path]]:
    """Return the intact chunks in a folder, and the paths of the chunk files that cannot be used.

    A file cannot be used if it is damaged or unfinished, or if the rest of its chunk is missing or damaged.
    """
    files = [path for dataset in SCHEMAS for path in sorted((root / dataset).glob("*")) if _is_chunk_file(path.name)]
    names = [path.name for path in files if path.parent.name == "estimates"]
    chunks = [chunk for name in names if (chunk := _load_if_intact(root, name))]
    intact_names = {chunk.name for chunk in chunks}
    return chunks, [path for path in files if path.name not in intact_names]


def stray_notice(root: Path, chunks: Iterable[StoredChunk], study: str) -> Caution | None:
    """Return a warning if the datasets' subfolders contain files that do not belong to this study, or else None.

    simstudy ignores such files, but another program that reads a subfolder as one dataset would include them.
    """
    paths = [
        path for dataset in SCHEMAS for path in sorted((root / dataset).glob("[!._]*")) if not _is_chunk_file(path.name)
    ]
    paths += [root / "estimates" / chunk.name for chunk in chunks if not chunk.belongs_to(study)]
    if not paths:
        return None
    return Caution(
        f"{root} has files that are not part of this study: "
        f"{listing(path.relative_to(root) for path in paths)}. simstudy ignores them, but a program that opens the "
        "folder as a dataset would count them. Move them away."
    )


def _is_chunk_file(name: str) -> bool:
    """Whether this is the name of a chunk's file, finished or unfinished."""
    return bool(_FILE_NAME.fullmatch(name.removeprefix(".").removesuffix(PARTIAL)))


def _load_if_intact(root: Path, name: str) -> StoredChunk | None:
    """Return the chunk with this file name, or None if one of its files is missing or has a wrong checksum."""
    try:
        content = retry_if_denied((root / "estimates" / name).read_bytes)
        if not (match := _FILE_NAME.fullmatch(name)) or match["checksum"] != _checksum(content):
            return None
        metadata = json.loads(pq.read_schema(pa.BufferReader(content)).metadata[b"simstudy"])
        checksums = {dataset: metadata["checksums"][dataset] for dataset in SCHEMAS if dataset in metadata["checksums"]}
        if any(
            _checksum(retry_if_denied((root / dataset / name).read_bytes)) != expected
            for dataset, expected in checksums.items()
        ):
            return None
    except FileNotFoundError:
        return None
    except PermissionError as error:
        raise RunError(f"Cannot read {error.filename}: {error.strerror}. Fix the problem, and try again.") from error
    replicates = range(metadata["first"], metadata["last"] + 1)
    costs = {estimator: Cost(*seconds) for estimator, seconds in metadata.get("costs", {}).items()}
    return StoredChunk(
        root, name, replicates, metadata["estimators"], (*checksums, "estimates"), metadata.get("study"), costs
    )


def _parquet_bytes(table: pa.Table) -> bytes:
    buffer = pa.BufferOutputStream()
    pq.write_table(table, buffer, use_dictionary=[field.name for field in table.schema if field.type != pa.float64()])
    return bytes(buffer.getvalue())


def _checksum(content: bytes) -> str:
    return hash_of(content)[:16]
