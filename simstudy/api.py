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
    """Run or resume a study, in results/<name> unless `out` is given.

    `config` is a path, the name of a bundled study or a dict; `settings` replace its values by dotted key.
    `jobs` defaults to every core. `debug` runs in this process and lets an estimator's exception through.
    """
    loaded = load_config(config, {**(settings or {}), **({} if replicates is None else {"replicates": replicates})})
    folder = Path(out or Path("results") / loaded.config.name)
    options = RunOptions(jobs, scheduler, overwrite, debug)
    count = worker_count(jobs)
    for _, later in loaded.scenarios[1:]:  # so that the last one's mistake does not wait for the others to run
        prepare_study(later, quietly=True)
    study = prepare_study(loaded, quietly=bool(loaded.scenarios))
    with locked(folder):
        (run_scenarios if loaded.scenarios else run_study)(study, folder, options)
        del study
        results = load(folder)
        if report:
            with local_workers(count) as workers:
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
    """Apply the estimators to the config's real sample. Files are written only if `out` is given."""
    count = 1 if debug else worker_count(jobs)
    survey = prepare_survey(load_config(config, settings))
    if out is not None:
        check_folder(Path(out), overwrite)
    with local_workers(count) as workers:
        results = estimate_survey(survey, workers, debug)
        if out is not None:
            write_survey(results, Path(out), workers, report, overwrite)
    return results
