"""Runs in the peers' own environment: python peer_fits.py FOLDER. Reads two Parquet files there and prints JSON."""

import json
import statistics
import sys
import time
import warnings
from pathlib import Path

import polars as pl
import svy_sae

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    from samplics.sae import EblupUnitModel

folder = Path(sys.argv[1])
job = json.loads((folder / "job.json").read_text())
population, sample = (pl.read_parquet(folder / f"{name}.parquet") for name in ("population", "sample"))


def warm(function, times):
    """The first call compiles, and is not timed."""
    function()
    seconds = []
    for _ in range(times):
        started = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), result


def ebp():
    indicators = [svy_sae.Indicator[name] for name in job["indicators"]]
    options = {"threshold": job["threshold"], "n_mc": 50, "n_reps": 50, "rstate": 1, "boxcox_bounds": (-1.0, 2.0)}
    return svy_sae.UnitLevel(sample).ebp(
        "income", x=job["x"], area="district", pop_data=population, indicators=indicators, **options
    )


def eblup():
    model = EblupUnitModel()
    model.fit(sample["income"].to_numpy(), sample[job["x"]].to_numpy(), sample["district"].to_numpy())
    return model


ebp_seconds, predicted = warm(ebp, 1)
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    eblup_seconds, fitted = warm(eblup, 5)
rows = [
    [str(item.area), svy_sae.Indicator(item.indicator).name, float(item.pred), float(item.mse)]
    for item in predicted.prediction
]
print(
    json.dumps(
        {"ebp_seconds": ebp_seconds, "rows": rows, "fit_seconds": eblup_seconds, "sigma2_e": fitted.error_std**2}
    )
)
