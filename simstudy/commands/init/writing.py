"""Saving a first config, and telling the user what it holds."""

from dataclasses import replace
from pathlib import Path

from simstudy.base import bundled
from simstudy.base.notes import Caution, Notes
from simstudy.base.terminal import say
from simstudy.commands.init.choices import Choices
from simstudy.commands.init.commented_yaml import as_text
from simstudy.commands.init.draft import Draft
from simstudy.commands.init.input_files import Data
from simstudy.commands.init.options import Wishes
from simstudy.commands.init.several_responses import table_draft
from simstudy.commands.schema import SCHEMA_NAME, config_schema
from simstudy.config.loader import load_config
from simstudy.config.yaml_text import printable
from simstudy.errors import InputError
from simstudy.preparation.prepare import prepare_study, prepare_survey
from simstudy.store.files import write_atomically


def write_starter(path: Path, wishes: Wishes | None = None) -> None:
    if path.is_dir() or not path.suffix:
        path = path / "study.yaml"
    if path.suffix.lower() not in (".yaml", ".yml") and (wishes or path.exists()):
        raise InputError(f"{path} is where the study is written, so it must end in .yaml. Name your data with --from.")
    if path.exists():
        raise InputError(f"{path} already exists. Give another name, as in: simstudy init other.yaml")
    if wishes:
        wishes = _with_responses_apart(wishes)
        _try_study(path, told=_write_own_study(path, wishes))
    else:
        _save(path, bundled.studies()["starter"].read_text(encoding="utf-8"))
    print(f"Wrote {path}, and {SCHEMA_NAME} for your editor. Next:")
    steps = ("run", "estimate") if wishes and wishes.sample else ("check", "run")
    for step in ("check", "estimate") if wishes and wishes.sample and wishes.other_responses else steps:
        print(f"  simstudy {step} {path}")


def _with_responses_apart(wishes: Wishes) -> Wishes:
    """Commas part several responses, unless a column has that whole name."""
    if "," not in wishes.response or wishes.other_responses:
        return wishes
    try:
        Data(wishes, Notes())
    except InputError as error:
        if "has no column" in str(error) and wishes.response in str(error):
            first, *others = (name.strip() for name in wishes.response.split(","))
            return replace(wishes, response=first, other_responses=tuple(others))
    return wishes


def _write_own_study(path: Path, wishes: Wishes) -> Notes:
    """Returns the warnings that it gave."""
    wishes.check_settings(path)
    folder = path.resolve().parent
    draft = table_draft(wishes, folder) if wishes.other_responses else Draft(Choices(wishes), folder)
    choices = draft.choices
    _save(path, as_text(draft.entries()))
    for finding in draft.findings():
        print(printable(finding))
    for warning in choices.warnings.lines():
        say(printable(warning))
    if any("give init" in warning.text for warning in choices.warnings):
        say(f"To run init again with other flags, delete {path} first.")
    return choices.warnings


def _try_study(path: Path, told: Notes) -> None:
    """Prepare the study as `run` will, and pass on the warnings that are new."""
    try:
        loaded = load_config(path)
        study = (prepare_study if loaded.config.is_study else prepare_survey)(loaded, quietly=True)
    except InputError as error:
        raise type(error)(f"{error}\n{path} is written, but needs that change before it runs.") from None
    for note in study.population.table.notes:
        if isinstance(note, Caution) and note not in told:
            say(printable(str(note)))


def _save(path: Path, text: str) -> None:
    write_atomically(path.with_name(SCHEMA_NAME), config_schema())
    write_atomically(path, f"# yaml-language-server: $schema={SCHEMA_NAME}\n{text}")
