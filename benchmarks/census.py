"""A poverty map of ten million synthetic households. SIMSTUDY_HOUSEHOLDS sets another number."""

import os

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import yaml

from benchmarks.measuring import Row, released, whole_process

_HOUSEHOLDS = int(os.environ.get("SIMSTUDY_HOUSEHOLDS", 10_000_000))
_SAMPLED, _DOMAINS, _PREDICTORS = 30_000, 2_000, 10


def write_census(folder, has_text_ids):
    """Returns the config's path. The rows are in no order."""
    rng = np.random.default_rng(1)
    ids, area = pa.array(rng.permutation(_HOUSEHOLDS) + 1), rng.integers(_DOMAINS, size=_HOUSEHOLDS)
    if has_text_ids:
        ids = pc.binary_join_element_wise("H", pc.utf8_lpad(ids.cast(pa.string()), 9, "0"), "")
    x = {f"x{number}": rng.normal(size=_HOUSEHOLDS).round(2) for number in range(_PREDICTORS)}
    logs = 3 + 0.1 * sum(x.values()) + 0.15 * rng.normal(size=_DOMAINS)[area] + 0.5 * rng.normal(size=_HOUSEHOLDS)
    census = pa.table({"id": ids, "area": area, **x, "income": np.exp(logs)})
    pq.write_table(census.drop_columns("income"), folder / "census.parquet")
    sample = census.select(["id", "income"]).slice(0, _SAMPLED)
    pq.write_table(
        sample.append_column("weight", pa.array([_HOUSEHOLDS / _SAMPLED] * _SAMPLED)), folder / "survey.parquet"
    )
    mse = {"method": "parametric_bootstrap", "draws": 20}
    config = {
        "population": {"file": "census.parquet", "id": "id", "response": "income", "domain": "area"},
        "sample": {"file": "survey.parquet", "weights": "weight"},
        "indicators": ["head_count", "poverty_gap"],
        "threshold": 12,
        "estimators": [{"method": "ebp", "model": " + ".join(x), "transform": "log", "mse": mse}],
    }
    (folder / "map.yaml").write_text(yaml.safe_dump(config))
    return folder / "map.yaml"


def census(scratch):
    for kind, has_text_ids in (("whole", False), ("text", True)):
        arguments = ("estimate", write_census(scratch, has_text_ids), "--jobs", 1, "--overwrite", "--out")
        now = whole_process(*arguments, scratch / "now")
        before = whole_process(*arguments, scratch / "before", environment=released(scratch))
        detail = f"{now.seconds:.0f} s against {before.seconds:.0f} s"
        yield Row(
            f"A poverty map with {kind} ids, times as fast", before.seconds / now.seconds, at_least=4, detail=detail
        )
        yield Row("  GB", now.total_mb / 1000, at_most=3, detail=f"against {before.total_mb / 1000:.1f}")
