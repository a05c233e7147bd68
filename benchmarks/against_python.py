"""Against svy-sae and samplics, on 25,000 synthetic households in 94 districts. They need Python 3.12."""

import json
import os
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import pandas as pd

import simstudy
from benchmarks.measuring import Row, build_study, median_seconds, require_agreement
from simstudy.simulation.experiment import one_thread

_PEERS = ["svy-sae==0.4.1", "samplics==0.6.1"]
_X = ["schooling", "employed", "urban", "age", "members"]
_INDICATORS = {
    "mean": "MEAN",
    "head_count": "POVERTY_HEADCOUNT",
    "poverty_gap": "POVERTY_GAP",
    "gini": "GINI",
    "quintile_share": "QSR",
    "median": "MEDIAN",
}


@simstudy.indicator("share_of_sums")
def share_of_sums(y, weights, threshold):
    """The quintile share as svy-sae's values show it: a ratio of sums, cut at whole ranks. Ours is one of means."""
    return y[4 * len(y) // 5 :].sum() / y[: max(len(y) // 5, 1)].sum()


def _peer_python():
    environment = Path(sys.prefix) / "benchmark-peers"
    python = environment / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not (environment / "installed").exists():
        pyenv = sorted(Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")).glob("versions/3.12*/bin/python"))
        base = os.environ.get("PEER_PYTHON") or (pyenv[-1] if pyenv else shutil.which("python3.12"))
        if base is None:
            raise SystemExit("The peers need Python 3.12. Install it, or name it in PEER_PYTHON.")
        subprocess.check_call([base, "-m", "venv", environment])
        subprocess.check_call([python, "-m", "pip", "install", "--quiet", *_PEERS])
        (environment / "installed").touch()
    return python


def peers(scratch):
    study = build_study("poverty")
    drawn, households = study.experiment.sample(1), study.population.table.to_pandas()
    population, sample = households.drop(columns="income"), households.iloc[drawn.index].assign(weight=drawn.weights)
    floats = dict.fromkeys([*_X, "income"], float)
    households.astype(floats)[["district", *_X]].to_parquet(scratch / "population.parquet")
    sample.astype(floats)[["district", *floats]].to_parquet(scratch / "sample.parquet")
    job = {"x": _X, "indicators": list(_INDICATORS.values()), "threshold": drawn.targets.threshold}
    (scratch / "job.json").write_text(json.dumps(job))
    printed = subprocess.check_output([_peer_python(), Path(__file__).with_name("peer_fits.py"), scratch], text=True)
    theirs = json.loads(printed.splitlines()[-1])

    def ebp(draws=50, jobs=None, indicators=_INDICATORS):
        estimator = {"method": "ebp", "model": " + ".join(_X), "transform": "box_cox", "census": True, "draws": 50}
        config = {
            "population": {"file": population, "response": "income", "domain": "district"},
            "sample": {"file": sample, "weights": "weight"},
            "indicators": list(indicators),
            "threshold": job["threshold"],
            "estimators": [estimator | {"mse": {"method": "parametric_bootstrap", "draws": draws}}],
        }
        return simstudy.estimate(config, jobs=jobs).estimates

    comparable = {name.replace("quintile_share", "share_of_sums"): same for name, same in _INDICATORS.items()}
    ours = ebp(indicators=comparable).assign(indicator=lambda rows: rows["indicator"].map(comparable))
    both = ours.merge(pd.DataFrame(theirs["rows"], columns=["domain", "indicator", "their_estimate", "their_mse"]))
    for name in _INDICATORS.values():
        means = both[both["indicator"] == name].mean(numeric_only=True)
        require_agreement(f"svy-sae's {name}", means["estimate"], means["their_estimate"], 0.02)
        require_agreement(f"svy-sae's MSE of {name}", means["mse"], means["their_mse"], 0.2)
    for jobs, label in ((None, "every core"), (1, "one core")):
        seconds = median_seconds(lambda jobs=jobs: ebp(jobs=jobs), 1)
        detail = f"{seconds:.1f} s against {theirs['ebp_seconds']:.1f} s"
        yield Row(
            f"Box-Cox EBP, times faster than svy-sae, on {label}",
            theirs["ebp_seconds"] / seconds,
            None,
            None if jobs else 12,
            detail,
        )

    peaks = []
    for draws in (10, 100):
        tracemalloc.start()
        ebp(draws, jobs=1)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    yield Row(
        "  its peak memory with 100 draws over that with 10",
        peaks[1] / peaks[0],
        at_most=1.1,
        detail=f"{peaks[1]:.0f} MB",
    )

    def fit():
        return simstudy.fit_nested_error(drawn.matrix("income"), drawn.y, drawn.domains)

    with one_thread():
        seconds = median_seconds(fit, 50)
    require_agreement("samplics' error variance", fit().sigma2_e, theirs["sigma2_e"], 1e-3)
    detail = f"{1000 * seconds:.2f} ms against {1000 * theirs['fit_seconds']:.0f} ms"
    yield Row("One unit-level REML fit, times faster than samplics", theirs["fit_seconds"] / seconds, detail=detail)
