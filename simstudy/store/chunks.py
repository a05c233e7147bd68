"""A chunk: some estimators' results for a stretch of replicates, as one file in each dataset.

The file in estimates/ is written last and vouches for the rest: its name holds its own checksum, and its metadata
holds theirs. A chunk that fails any of these checks is treated as never written.
"""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from simstudy.base.notes import Caution
from simstudy.errors import RunError, listing
from simstudy.store.files import PARTIAL, patiently, remove, write_atomically

_KEYS = [("replicate", pa.int64()), ("estimator", pa.string())]
_CELL = [*_KEYS, ("domain", pa.string()), ("indicator", pa.string())]
SCHEMAS = {
    "estimates": pa.schema([*_CELL, ("estimate", pa.float64()), ("mse", pa.float64())]),
    "parameters": pa.schema([*_KEYS, ("parameter", pa.string()), ("value", pa.float64())]),
    "events": pa.schema([*_KEYS, *((name, pa.string()) for name in ("level", "kind", "message", "traceback"))]),
    "intervals": pa.schema([*_CELL, ("lower", pa.float64()), ("upper", pa.float64())]),
    "bootstrap": pa.schema([*_CELL, ("draws", pa.int64()), ("bias", pa.float64()), ("variance", pa.float64())]),
}
_NAME = re.compile(r"\d{7,}-\d{7,}-(?P<checksum>[0-9a-f]{16})\.parquet")


class Cost(NamedTuple):
    """One estimator's seconds in a chunk."""

    typical: float
    """The median for one replicate, without its MSE."""
    typical_mse: float | None
    mean: float
    """The mean for one replicate, with its MSE."""


@dataclass(frozen=True)
class StoredChunk:
    root: Path
    name: str
    replicates: range
    fingerprints: dict[str, str]
    """By estimator."""
    datasets: tuple[str, ...]
    study: str | None
    """The identity of its samples. The first release's chunks have none."""
    costs: dict[str, Cost]
    """By estimator. The first two releases kept none."""

    def is_of(self, study: str) -> bool:
        return self.study in (None, study)

    def read(self, dataset: str, columns: list[str] | None = None, as_categories: bool = False) -> pa.Table:
        schema = SCHEMAS[dataset]
        if dataset not in self.datasets:
            return schema.empty_table().select(columns or schema.names)
        text = [field.name for field in schema if field.type == pa.string()] if as_categories else None
        with patiently(lambda: pq.ParquetFile(self.root / dataset / self.name, read_dictionary=text)) as file:
            return file.read(columns, use_threads=False).replace_schema_metadata()

    def copy_part(self, root: Path, replicates: range, names: list[str]) -> "StoredChunk":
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
    contents = {name: _parquet(table) for name, table in tables.items() if name != "estimates"}
    checksums = {name: _checksum(content) for name, content in contents.items()}
    about: dict[str, object] = {
        "first": replicates[0],
        "last": replicates[-1],
        "estimators": fingerprints,
        "checksums": checksums,
    }
    about |= {"study": study, "costs": costs}
    contents["estimates"] = _parquet(tables["estimates"].replace_schema_metadata({"simstudy": json.dumps(about)}))
    name = f"{replicates[0]:07d}-{replicates[-1]:07d}-{_checksum(contents['estimates'])}.parquet"
    for dataset, content in contents.items():
        write_atomically(root / dataset / name, content)
    return StoredChunk(root, name, replicates, fingerprints, tuple(contents), study, costs)


def scan(root: Path) -> tuple[list[StoredChunk], list[Path]]:
    """The sound chunks; and the files of ours that are damaged, unfinished or left without their chunk."""
    files = [path for dataset in SCHEMAS for path in sorted((root / dataset).glob("*")) if _is_ours(path.name)]
    chunks = [chunk for path in files if path.parent.name == "estimates" and (chunk := _verified(root, path.name))]
    sound = {chunk.name for chunk in chunks}
    return chunks, [path for path in files if path.name not in sound]


def stray_notice(root: Path, chunks: Iterable[StoredChunk], study: str) -> Caution | None:
    """About files among the datasets that simstudy does not count, and that another program would."""
    paths = [path for dataset in SCHEMAS for path in sorted((root / dataset).glob("[!._]*")) if not _is_ours(path.name)]
    paths += [root / "estimates" / chunk.name for chunk in chunks if not chunk.is_of(study)]
    if not paths:
        return None
    return Caution(
        f"{root} has files that are no part of this study: "
        f"{listing(path.relative_to(root) for path in paths)}. simstudy ignores them, but a program that opens the "
        "folder as a dataset would count them. Move them away."
    )


def _is_ours(name: str) -> bool:
    return bool(_NAME.fullmatch(name.removeprefix(".").removesuffix(PARTIAL)))


def _verified(root: Path, name: str) -> StoredChunk | None:
    try:
        content = patiently((root / "estimates" / name).read_bytes)
        if not (match := _NAME.fullmatch(name)) or match["checksum"] != _checksum(content):
            return None
        about = json.loads(pq.read_schema(pa.BufferReader(content)).metadata[b"simstudy"])
        checksums = {dataset: about["checksums"][dataset] for dataset in SCHEMAS if dataset in about["checksums"]}
        if any(
            _checksum(patiently((root / dataset / name).read_bytes)) != expected
            for dataset, expected in checksums.items()
        ):
            return None
    except FileNotFoundError:
        return None
    except PermissionError as error:
        raise RunError(f"Cannot read {error.filename}: {error.strerror}. Put that right, and try again.") from error
    replicates = range(about["first"], about["last"] + 1)
    costs = {estimator: Cost(*seconds) for estimator, seconds in about.get("costs", {}).items()}
    return StoredChunk(
        root, name, replicates, about["estimators"], (*checksums, "estimates"), about.get("study"), costs
    )


def _parquet(table: pa.Table) -> bytes:
    buffer = pa.BufferOutputStream()
    pq.write_table(table, buffer, use_dictionary=[field.name for field in table.schema if field.type != pa.float64()])
    return bytes(buffer.getvalue())


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
