"""Saving the config that `init` has drafted, and explaining it to the user."""

from dataclasses import replace
from pathlib import Path

from simstudy.base import bundled
from simstudy.base.notes import Caution, Notes
from simstudy.base.terminal import say
from simstudy.commands.init.choices import Choices
from simstudy.commands.init.commented_yaml import as_text
from simstudy.commands.init.draft import Draft
from simstudy.commands.init.input_files import InputData, MissingResponseError
from simstudy.commands.init.options import InitOptions, RerunWarning
from simstudy.commands.init.several_responses import draft_several_responses
from simstudy.commands.schema import SCHEMA_NAME, config_schema
from simstudy.config.loader import load_config
from simstudy.config.yaml_text import printable
from simstudy.errors import InputError
from simstudy.preparation.prepare import prepare_study, prepare_survey
from simstudy.store.files import write_atomically


def write_starter(path: Path, options: InitOptions | None = None) -> None:
    """Write a first config to `path`, with the schema for editors beside it, and print the commands to run next.

    With `options`, the study is of the user's file. Without them, it is the bundled study of a synthetic population.
    """
    if path.is_dir() or not path.suffix:
        path = path / "study.yaml"
    if path.suffix.lower() not in (".yaml", ".yml") and (options or path.exists()):
        raise InputError(f"{path} is where the study is written, so it must end in .yaml. Name your data with --from.")
    if path.exists():
        raise InputError(f"{path} already exists. Give another name, as in: simstudy init other.yaml")
    if options:
        options = _split_responses(options)
        shown_warnings = _write_study_of_file(path, options)
        _check_saved_study(path, shown_warnings)
    else:
        _save(path, bundled.studies()["starter"].read_text(encoding="utf-8"))
    print(f"Wrote {path}, and {SCHEMA_NAME} for your editor. Next:")
    if not (options and options.sample):
        steps = ("check", "run")
    elif options.other_responses:
        steps = ("check", "estimate")
    else:
        steps = ("run", "estimate")
    for step in steps:
        print(f"  simstudy {step} {path}")


def _split_responses(options: InitOptions) -> InitOptions:
    """Split a --response such as "a,b" into several responses, unless the file has a column with that whole name."""
    if "," not in options.response or options.other_responses:
        return options
    try:
        InputData(options, Notes())
    except MissingResponseError:
        first, *others = (name.strip() for name in options.response.split(","))
        return replace(options, response=first, other_responses=tuple(others))
    except InputError:
        pass  # the same error is raised when the files are read for the study
    return options


def _write_study_of_file(path: Path, options: InitOptions) -> Notes:
    """Draft and save a study of the user's file, print the choices and the warnings, and return those warnings."""
    options.check_settings(path)
    folder = path.resolve().parent
    draft = draft_several_responses(options, folder) if options.other_responses else Draft(Choices(options), folder)
    choices = draft.choices
    _save(path, as_text(draft.entries()))
    for finding in draft.findings():
        print(printable(finding))
    for warning in choices.warnings.lines():
        say(printable(warning))
    if any(isinstance(warning, RerunWarning) for warning in choices.warnings):
        say(f"To run init again with other flags, delete {path} first.")
    return choices.warnings


def _check_saved_study(path: Path, shown_warnings: Notes) -> None:
    """Check that the saved study can be prepared as `run` will prepare it, and print any warnings not yet shown."""
    try:
        loaded = load_config(path)
        study = (prepare_study if loaded.config.is_study else prepare_survey)(loaded, quietly=True)
    except InputError as error:
        raise type(error)(f"{error}\n{path} is written, but needs that change before it runs.") from None
    for note in study.population.table.notes:
        if isinstance(note, Caution) and note not in shown_warnings:
            say(printable(str(note)))


def _save(path: Path, text: str) -> None:
    """Write the config's text to `path`, and beside it the JSON Schema that its first line points editors to."""
    write_atomically(path.with_name(SCHEMA_NAME), config_schema())
    write_atomically(path, f"# yaml-language-server: $schema={SCHEMA_NAME}\n{text}")
