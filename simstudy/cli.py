"""The command line. Each command imports its modules only when it runs, so that --help is fast."""

import io
import signal
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import simstudy
from simstudy.base.memory import import_and_freeze, keep_freed_memory
from simstudy.errors import InputError, SimstudyError

_WORKER_MODULES = ("simstudy.simulation.experiment", "simstudy.fits.predictive")
"""The modules that replicates need. Workers import them in advance, while the study is being prepared."""

app = typer.Typer(
    help="Design-based simulation studies of small area estimators.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Config = Annotated[str, typer.Argument(metavar="CONFIG", help="A YAML file, or the name of a bundled study.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The output folder. Default: results/<name>.")]
OutFile = Annotated[Path, typer.Option(metavar="FILE", help="The .csv, .tsv or .parquet file to write.")]
Jobs = Annotated[
    int | None, typer.Option(metavar="J", help="The number of worker processes. Default: one for each core.")
]
Replicates = Annotated[
    int | None, typer.Option(metavar="R", min=1, help="The number of replicates, instead of the config's.")
]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Replace a config value, as in design.size=2000.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the workers of the Dask scheduler at this address.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what simstudy wrote in the folder before.")]
NoReport = Annotated[bool, typer.Option("--no-report", help="Write no tables, figures or HTML.")]
Debug = Annotated[
    bool, typer.Option("--debug", help="Run in one process, and stop with a traceback if an estimator fails.")
]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"simstudy {simstudy.__version__}")
        raise typer.Exit


@app.callback()
def _global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None: ...


def _parse_settings(settings: list[str] | None) -> dict[str, Any]:
    """Turn the KEY=VALUE arguments of --set into a dictionary of config keys and values."""
    from simstudy.config.loader import parse_setting

    return dict(map(parse_setting, settings or []))


@app.command()
def run(
    config: Config,
    out: Out = None,
    replicates: Replicates = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    no_report: NoReport = False,
    debug: Debug = False,
) -> None:
    """Run or resume a study."""
    from simstudy.parallel.workers import local_workers, worker_count

    preloads_workers = not (no_report or debug)
    with local_workers(worker_count(jobs), _WORKER_MODULES if preloads_workers else ()):
        import_and_freeze("simstudy.api")
        results = simstudy.run(
            config,
            out,
            jobs,
            replicates=replicates,
            settings=_parse_settings(settings),
            scheduler=scheduler,
            overwrite=overwrite,
            report=False,
            debug=debug,
        )
    from simstudy.commands.console_output import print_study
    from simstudy.store.lock import locked

    print_study(results)
    if not no_report:
        with locked(results.folder):
            _write_report(results, jobs)


def _write_report(results: "simstudy.Results | simstudy.ScenarioResults", jobs: int | None) -> None:
    from simstudy.parallel.workers import plotting_workers, worker_count

    with plotting_workers(worker_count(jobs)) as workers:
        print(f"Report:  {results.write_report(workers)}, with tables/ and figures/ beside it")


@app.command()
def report(folder: Annotated[Path, typer.Argument(metavar="DIR")], jobs: Jobs = None) -> None:
    """Write the tables, figures and report.html from a study's stored results."""
    import_and_freeze("simstudy.commands.console_output")
    from simstudy.commands.console_output import print_study
    from simstudy.report.findings.notices import storage_warnings

    results = simstudy.load(folder)
    if isinstance(results, simstudy.Results):
        for notice in storage_warnings(results, results.by_indicator.get("total")):
            print(notice, file=sys.stderr)
    print_study(results)
    _write_report(results, jobs)


@app.command()
def estimate(
    config: Config,
    out: Out = None,
    jobs: Jobs = None,
    settings: Settings = None,
    excel: Annotated[bool, typer.Option("--excel", help="Also write estimates.xlsx and table.xlsx.")] = False,
    overwrite: Overwrite = False,
    no_report: NoReport = False,
    debug: Debug = False,
) -> None:
    """Apply the estimators to one real sample."""
    import_and_freeze("simstudy.api")
    from simstudy.commands.console_output import print_survey
    from simstudy.config.loader import load_config

    changes = _parse_settings(settings) | ({"report.workbook": True} if excel else {})
    if out is None:
        loaded = load_config(config, changes).config
        out = Path("results") / (f"{loaded.name}_estimates" if loaded.is_study else loaded.name)
    results = simstudy.estimate(
        config, out, jobs, settings=changes, overwrite=overwrite, report=not no_report, debug=debug
    )
    print_survey(results, out)


@app.command()
def check(
    config: Config, replicates: Replicates = None, jobs: Jobs = None, settings: Settings = None, debug: Debug = False
) -> None:
    """Check a config before running it: show the data and the allocation, try one replicate, and forecast the time."""
    from simstudy.commands.check import check_config

    check_config(config, _parse_settings(settings) | ({"replicates": replicates} if replicates else {}), jobs, debug)


@app.command()
def sample(
    config: Config,
    out: OutFile,
    replicate: Annotated[
        int, typer.Option(metavar="K", min=1, help="The replicate whose sample is exported, counting from 1.")
    ] = 1,
    settings: Settings = None,
) -> None:
    """Export one replicate's sample, with the population's columns and the design weights in `weight`."""
    from simstudy.commands.export import export

    export(config, _parse_settings(settings), out, replicate)


@app.command()
def population(config: Config, out: OutFile, settings: Settings = None) -> None:
    """Export the population as the study uses it, after applying `derive`, `keep` and `missing`."""
    from simstudy.commands.export import export

    export(config, _parse_settings(settings), out, None)


@app.command()
def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The output folder.")] = Path("results/paper"),
    replicates: Annotated[
        int | None,
        typer.Option(metavar="R", min=2, help="The number of replicates of every study. Use 20 for a quick run."),
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    population: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=FILE", help="Use your own data for the population NAME: aida, dutch, austria or wuerz."
        ),
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PAPER",
            help="Rerun only this paper: bocci_smith, smith, krieg, talk, skarke, molina_rao, marhuenda or wuerz.",
        ),
    ] = None,
) -> None:
    """Reproduce the tables and figures of the papers, on your own data or on synthetic populations."""
    from simstudy.paper.reproduce import reproduce

    reproduce(out, replicates, jobs, scheduler, overwrite, population or (), only or ())


@app.command("list")
def list_methods(
    config: Annotated[str | None, typer.Argument(metavar="[CONFIG]", help="Also list this study's plugins.")] = None,
) -> None:
    """List the estimation methods with their options, the indicators and the bundled studies."""
    from simstudy.commands.list_methods import print_methods
    from simstudy.config.loader import load_config

    if config and config.endswith(".py"):
        print_methods([Path(config)])
    else:
        print_methods(load_config(config).config.plugins if config else ())


def _option(metavar: str, text: str, *names: str) -> Any:
    """Declare a command-line option with its placeholder, its help text and any explicit flag names."""
    return typer.Option(*names, metavar=metavar, help=text)


@app.command()
def init(
    path: Annotated[Path, typer.Argument(metavar="[FILE]")] = Path("study.yaml"),
    source: Annotated[
        Path | None, _option("FILE", "Your register: a file with one row for each unit.", "--from")
    ] = None,
    response: Annotated[
        list[str] | None, _option("COLUMN", "The variable to estimate. Repeat the option for several variables.")
    ] = None,
    domain: Annotated[str | None, _option("COLUMN", "The column that gives each unit's domain (small area).")] = None,
    sample: Annotated[Path | None, _option("FILE", "A sample with the response, if the register lacks it.")] = None,
    weights: Annotated[str | None, _option("COLUMN", "The column with the sample's design weights.")] = None,
    auxiliary: Annotated[
        str | None, _option("COLUMN", "The main predictor of the response, such as last year's value.")
    ] = None,
    size: Annotated[str | None, _option("COLUMN", "A second measure of a unit's size, or `none`.")] = None,
    id_column: Annotated[
        str | None, _option("COLUMN", "The column that identifies a unit, or `none` if there is no id.", "--id")
    ] = None,
    classes: Annotated[str | None, _option("A,B,C", "The upper limit of each size class except the last.")] = None,
    strata: Annotated[
        str | None,
        _option("A,B", "The columns that define the strata. Use size_class for the size classes that init makes."),
    ] = None,
    sample_size: Annotated[int | None, _option("N", "The sample size of the simulated design.")] = None,
    shift: Annotated[
        float | None, _option("X", "The constant that the log model adds to the response before taking logs.")
    ] = None,
    settings: Settings = None,
) -> None:
    """Write a commented config for a new study: of your own file with --from, or else of a synthetic population."""
    from simstudy.commands.init.options import InitOptions
    from simstudy.commands.init.writing import write_starter
    from simstudy.config.fields import as_text

    optional_inputs = (sample, auxiliary, size, id_column, weights)
    if not (source and response and domain):
        if any((source, response, domain, *optional_inputs, classes, strata, sample_size, shift, settings)):
            raise InputError("A study of your own file needs --from FILE, --response COLUMN and --domain COLUMN.")
        write_starter(path)
        return
    try:
        breaks = tuple(map(float, classes.split(","))) if classes else None
    except ValueError:
        raise InputError(f"--classes {classes}: give numbers separated by commas, as in 1,4,9.") from None
    options = InitOptions(
        file=source,
        response=as_text(response[0]),
        other_responses=tuple(map(as_text, response[1:])),
        domain=as_text(domain),
        sample=sample,
        auxiliary=as_text(auxiliary),
        size=as_text(size),
        id=as_text(id_column),
        weights=as_text(weights),
        strata=tuple(map(as_text, strata.split(","))) if strata else None,
        classes=breaks,
        sample_size=sample_size,
        shift=shift,
        settings=_parse_settings(settings),
    )
    write_starter(path, options)


@app.command()
def schema() -> None:
    """Print the JSON Schema of config files, which editors use for completion and checking."""
    from simstudy.commands.schema import config_schema

    print(config_schema(), end="")


def main() -> None:
    """Run the command line, and turn expected errors into a one-line message and an exit status.

    The status is 2 for a mistake in the input, 1 for any other error, and 130 after an interruption.
    """
    keep_freed_memory()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # printing a label must not fail on a console that lacks its letters
            stream.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a batch system's stop is handled like Ctrl-C
    try:
        app(prog_name="simstudy")
    except SimstudyError as error:
        if "--debug" in sys.argv:
            raise
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        if "--debug" in sys.argv:
            raise
        print(
            "Error: memory ran out. Use fewer --jobs, a smaller model or a larger machine. The results stored so far "
            "are not damaged.",
            file=sys.stderr,
        )
        sys.exit(1)
    except SystemExit as stop:
        if stop.code == 130:
            print("Interrupted. What was finished is stored, and the same command resumes.", file=sys.stderr)
        raise
