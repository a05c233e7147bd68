"""The data behind each paper: a synthetic stand-in, or the user's own file."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from simstudy.base import bundled
from simstudy.config.loader import load_config
from simstudy.errors import ConfigError, InputError, suggestion
from simstudy.preparation.prepare import prepare_study
from simstudy.preparation.prepared import Study

Settings = dict[str, Any]


class Register(NamedTuple):
    study: str
    """The name of a bundled study that uses all of the register's columns."""
    keep: str
    """The condition on its rows: the papers' transformations need turnovers that are not negative."""
    auxiliary: str
    sample_size: int
    minimum: int


_REGISTERS = {
    "aida": Register("aida", "wp >= 1 and wp < 50 and t2018 >= 0 and t2020 >= 0", "t2018", 5000, 5),
    "dutch": Register("dutch_robust", "wp >= 1 and wp < 50 and tax1 >= 0 and tto >= 0", "tax1", 5074, 3),
}
SOURCES = (*_REGISTERS, "austria", "wuerz")
_LARGEST_FRACTION = 0.25
"""A design draws at most this share of the user's register, so that a small one is not nearly a census."""


def parse_files(items: Iterable[str]) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for item in items:
        name, _, path = item.partition("=")
        if not path or name not in SOURCES:
            raise ConfigError(f"--population {item}: write NAME=FILE. {suggestion(name, SOURCES)}")
        if name in files:
            raise ConfigError(f"--population: '{name}' is given twice.")
        file = Path(path).expanduser()
        if not file.exists():
            raise ConfigError(f"--population {item}: there is no such file.")
        files[name] = file.resolve()
    return files


def settings_for(source: str, file: Path) -> tuple[Settings, str]:
    """What puts the file into that source's studies, and a notice that says how."""
    register = _REGISTERS[source]
    own = {"synthetic": None, "file": file, "missing": "drop", "keep": register.keep}
    settings: Settings = {f"population.{key}": value for key, value in own.items()}
    table = _prepared(register, settings | {"design": {"allocation": "proportional", "size": 2}}).population.table
    notice = f"{file.name} gives {len(table):,} firms: those without gaps for which {register.keep}."
    if source == "dutch":
        try:
            size = _prepared(register, settings | {"design.fit_table": True}).experiment.sample(1).size
            return settings | {"design.fit_table": True}, f"{notice} Krieg et al.'s allocation draws {size:,} of them."
        except InputError:
            notice += " Its strata are not those of Krieg et al.'s allocation."
    least = int(np.minimum(table.cells(("ind", "sc")).sizes, register.minimum).sum())
    size = max(min(register.sample_size, int(_LARGEST_FRACTION * len(table))), least)
    design = {"strata": ["ind", "sc"], "variable": register.auxiliary, "size": size, "minimum": register.minimum}
    return settings | {"design": design}, f"{notice} A Neyman design draws {size:,} of them."


def _prepared(register: Register, settings: Settings) -> Study:
    return prepare_study(load_config(bundled.studies()[register.study], settings), quietly=True)
