"""The columns of every table that a config writes. A release's own go into its columns.json."""

import json
import sys
import tempfile
from pathlib import Path

import pandas as pd
import yaml

import simstudy

SAMPLE = Path(__file__).parent / "files" / "second_release" / "sample.csv"


def columns(study, folder):
    simstudy.run(study, folder / "run", jobs=1)
    config = yaml.safe_load(study.read_text())
    survey = {
        "population": config["population"] | {"file": str(study.parent / config["population"]["file"])},
        "sample": {"file": str(SAMPLE), "weights": "weight", "strata": ["ind", "sc"]},
        "estimators": [{"method": "ht", "mse": "analytic"}, {"method": "eblup", "model": "x", "mse": "analytic"}],
    }
    simstudy.estimate(survey, folder / "estimate", jobs=1)
    found = {path: pd.read_csv(path) for path in folder.rglob("*.csv")}
    found |= {path: pd.read_parquet(path) for path in folder.glob("*/*.parquet")}
    found |= {path.parent: pd.read_parquet(path) for path in folder.glob("*/*/*.parquet")}
    return {path.relative_to(folder).as_posix(): list(table.columns) for path, table in sorted(found.items())}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        study = Path(sys.argv[1]).resolve()
        study.with_name("columns.json").write_text(json.dumps(columns(study, Path(scratch)), indent=1) + "\n")
