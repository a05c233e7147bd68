"""python -m benchmarks [NAME ...]"""

import sys
import tempfile
from pathlib import Path

from benchmarks import against_python, against_r, bad_years, bridge, census, honesty, registers, release, scale, tables

BENCHMARKS = {
    function.__name__: function
    for function in (
        against_r.replicate,
        against_r.redrawn,
        against_r.mquantile,
        against_r.slopes,
        against_r.ratio,
        against_r.second_level,
        against_r.next_steps,
        registers.league,
        registers.validation,
        registers.tuning,
        bad_years.shocks,
        bad_years.alarms,
        honesty.intervals,
        honesty.errors,
        honesty.fay_herriot,
        honesty.bootstrap_cost,
        honesty.one_sample,
        tables.breakdown,
        tables.practices,
        bridge.r_bridge,
        bridge.r_workers,
        against_python.peers,
        release.first_run,
        release.aida,
        release.huber,
        release.robust,
        release.bootstraps,
        census.census,
        scale.allocation,
        scale.workers,
        scale.tenfold,
        scale.country,
        scale.reading,
        scale.long_report,
        scale.studies,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
        sys.exit(f"No benchmark is called {', '.join(unknown)}. Choose from: {', '.join(BENCHMARKS)}.")
    for name in sys.argv[1:] or BENCHMARKS:
        with tempfile.TemporaryDirectory() as scratch:
            for row in BENCHMARKS[name](Path(scratch)):
                print(row, flush=True)
