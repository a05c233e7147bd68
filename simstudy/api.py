"""The functions behind `simstudy.run` and `simstudy.estimate`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simstudy.base.child_processes import stopping_child_processes
from simstudy.commands.estimate import estimate_survey
from simstudy.commands.run import RunOptions, run_scenarios, run_study
from simstudy.config.loader import ConfigLike, load_config
from simstudy.parallel.workers import local_workers, worker_count
from simstudy.preparation.prepare import prepare_study, prepare_survey
from simstudy.publication.files import check_folder, write_survey
from simstudy.publication.results import SurveyResults
from simstudy.results import Results, ScenarioResults, load
from simstudy.store.lock import locked


@stopping_child_processes()
def run(
    config: ConfigLike,
    out: str | Path | None = None,
    jobs: int | None = None,
    *,
    replicates: int | None = None,
    settings: Mapping[str, Any] | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    report: bool = True,
    debug: bool = False,
) -> Results | ScenarioResults:
    """Run a simulation study, store its results in a folder, and return them.

    Each replicate draws a sample from the population, and applies every estimator to it. If the folder already holds
    results of this study, only what is missing or has changed is computed. An estimator that fails on a sample is
    recorded in `events`, and the run goes on.

    Args:
        config: The path of a YAML config, the name of a bundled study, or a dict with the same keys. In a dict, a data
            `file` may be a DataFrame.
        out: The output folder. The default is `results/<name>`, with the study's name.
        jobs: The number of worker processes. The default is one for each core. A negative number counts back from
            there: -1 is every core, and -2 is all but one.
        replicates: The number of replicates, in place of the config's.
        settings: Values that replace those in the config, by dotted key, as in `{"design.size": 2000}`.
        scheduler: The address of a Dask scheduler, to run the replicates on its workers.
        overwrite: Whether to remove what simstudy wrote in the folder before, and start again.
        report: Whether to write `report.html`, `tables/` and `figures/`.
        debug: Whether to apply the estimators in this process and let their exceptions through, instead of recording
            them as failures.

    Returns:
        A `Results`, or a `ScenarioResults` if the config has `scenarios`.

    Raises:
        ConfigError: If the config or a plugin has a mistake, or an estimator does not suit the data or the design.
        DataError: If a data file cannot be read, or does not hold what the config says.
        DesignError: If the sample design is impossible for this population.
        StoreError: If the folder holds another study, or another run is using it.
        RunError: If a worker dies or a file cannot be written. The same call then resumes the run.
        InputError: If `jobs` is 0.

    Example:
        Compare HT with GREG on a population of six units.

            >>> import pandas as pd
            >>> import simstudy
            >>> register = pd.DataFrame({"region": list("AAABBB"), "x": range(1, 7), "y": [2, 5, 6, 9, 10, 13]})
            >>> config = {
            ...     "population": {"file": register, "domain": "region", "response": "y"},
            ...     "design": {"strata": ["region"], "allocation": "equal", "size": 4},
            ...     "estimators": [{"name": "HT", "method": "ht"}, {"name": "GREG", "method": "greg", "model": "x"}],
            ... }
            >>> results = simstudy.run(config, "first", jobs=1, replicates=3, report=False)
            >>> results.ranking.set_index("estimator")["mean_rrmse"].round().to_dict()  # in per cent
            {'GREG': 4.0, 'HT': 18.0}
    """
    overrides = dict(settings or {})
    if replicates is not None:
        overrides["replicates"] = replicates
    loaded = load_config(config, overrides)
    folder = Path(out or Path("results") / loaded.config.name)
    options = RunOptions(jobs, scheduler, overwrite, debug)
    workers_wanted = worker_count(jobs)
    # Check every scenario now, so that a mistake in the last one is reported before the others have run.
    for _, scenario_config in loaded.scenarios[1:]:
        prepare_study(scenario_config, quietly=True)
    study = prepare_study(loaded, quietly=bool(loaded.scenarios))
    with locked(folder):
        (run_scenarios if loaded.scenarios else run_study)(study, folder, options)
        del study  # frees the population's memory before the results are read
        results = load(folder)
        if report:
            with local_workers(workers_wanted) as workers:
                results.write_report(workers)
    return results


@stopping_child_processes()
def estimate(
    config: ConfigLike,
    out: str | Path | None = None,
    jobs: int | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    report: bool = True,
    debug: bool = False,
) -> SurveyResults:
    """Apply the config's estimators to a real sample, and return the estimates with their precision.

    The config gives the survey's data under `sample`, or direct estimates under `areas`. If only some estimators fail,
    their failures are recorded in `events`.

    Args:
        config: The path of a YAML config, the name of a bundled study, or a dict with the same keys. In a dict, a data
            `file` may be a DataFrame.
        out: The folder for the output files. By default, no files are written.
        jobs: The number of worker processes for bootstraps and figures. The default is one for each core. A negative
            number counts back from there: -1 is every core, and -2 is all but one.
        settings: Values that replace those in the config, by dotted key, as in `{"design.size": 2000}`.
        overwrite: Whether files in `out` may be replaced even if they are not from an earlier call for the same table.
        report: Whether to write the report too, if `out` is given.
        debug: Whether to apply the estimators in this process and let their exceptions through, instead of recording
            them as failures.

    Returns:
        A `SurveyResults`, whose `estimates` has a row for each estimator, indicator and domain.

    Raises:
        ConfigError: If the config or a plugin has a mistake, or an estimator does not suit the data or the design.
        DataError: If a data file cannot be read or does not hold what the config says, or if every estimator fails.
        StoreError: If `out` holds a simulation study or files that would be lost, or another run is using it.
        RunError: If a worker dies or a file cannot be written.
        InputError: If `jobs` is 0.

    Example:
        Estimate the totals of two regions from four sampled units.

            >>> import pandas as pd
            >>> import simstudy
            >>> register = pd.DataFrame({"id": range(6), "region": list("AAABBB"), "x": range(1, 7)})
            >>> survey = pd.DataFrame({"id": [0, 1, 3, 4], "region": list("AABB"), "y": [2, 4, 8, 10], "weight": 1.5})
            >>> config = {
            ...     "population": {"file": register, "id": "id", "domain": "region", "response": "y"},
            ...     "sample": {"file": survey, "weights": "weight"},
            ...     "estimators": [{"method": "ht", "mse": "analytic"}],
            ... }
            >>> results = simstudy.estimate(config, jobs=1)
            >>> results.estimates[["domain", "estimate", "cv"]].round(1).to_dict("list")
            {'domain': ['A', 'B'], 'estimate': [9.0, 27.0], 'cv': [36.9, 33.7]}
    """
    workers_wanted = 1 if debug else worker_count(jobs)
    survey = prepare_survey(load_config(config, settings))
    if out is not None:
        check_folder(Path(out), overwrite)
    with local_workers(workers_wanted) as workers:
        results = estimate_survey(survey, workers, debug)
        if out is not None:
            write_survey(results, Path(out), workers, report, overwrite)
    return results
