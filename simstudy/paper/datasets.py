"""Choosing the data for each paper: a synthetic population, or the user's own file."""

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
"""Config values that replace those of a bundled study, by their dotted keys."""


class Register(NamedTuple):
    """What is needed to run a paper's studies on the user's own business register."""

    study: str
    """The name of a bundled study that uses all of the register's columns."""
    keep: str
    """The condition that selects the rows to use. The papers' transformations need turnovers that are not negative."""
    auxiliary: str
    """The column on which the Neyman allocation is based."""
    sample_size: int
    minimum: int
    """The smallest sample size in a stratum."""


_REGISTERS = {
    "aida": Register("aida", "wp >= 1 and wp < 50 and t2018 >= 0 and t2020 >= 0", "t2018", 5000, 5),
    "dutch": Register("dutch_robust", "wp >= 1 and wp < 50 and tax1 >= 0 and tto >= 0", "tax1", 5074, 3),
}
SOURCES = (*_REGISTERS, "austria", "wuerz")
"""The names that --population accepts."""
_MAX_SAMPLING_FRACTION = 0.25
"""A design draws at most this share of the user's register, so that a small one is not nearly a census."""


def parse_files(items: Iterable[str]) -> dict[str, Path]:
    """Turn the NAME=FILE arguments of --population into a dictionary of absolute paths, checking that each exists."""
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
    """Return the settings that make the studies of `source` (aida or dutch) use `file`, and a notice for the report.

    The notice says how many firms are used and how they are sampled. For dutch, Krieg et al.'s allocation is used if it
    fits the file's strata. Otherwise the design is a Neyman allocation by industry and size class.
    """
    register = _REGISTERS[source]
    population = {"synthetic": None, "file": file, "missing": "drop", "keep": register.keep}
    settings: Settings = {f"population.{key}": value for key, value in population.items()}
    # Only the population is needed here, so the design is one that suits any file.
    trivial_design = {"design": {"allocation": "proportional", "size": 2}}
    table = prepare_bundled(register.study, settings | trivial_design).population.table
    notice = f"{file.name} gives {len(table):,} firms: those without missing values for which {register.keep}."
    if source == "dutch":
        try:
            size = prepare_bundled(register.study, settings | {"design.fit_table": True}).experiment.sample(1).size
            return settings | {"design.fit_table": True}, f"{notice} Krieg et al.'s allocation draws {size:,} of them."
        except InputError:
            notice += " Its strata are not those of Krieg et al.'s allocation."
    min_size = int(np.minimum(table.cells(("ind", "sc")).sizes, register.minimum).sum())
    size = max(min(register.sample_size, int(_MAX_SAMPLING_FRACTION * len(table))), min_size)
    design = {"strata": ["ind", "sc"], "variable": register.auxiliary, "size": size, "minimum": register.minimum}
    return settings | {"design": design}, f"{notice} A Neyman design draws {size:,} of them."


def prepare_bundled(name: str, settings: Settings) -> Study:
    """Load the bundled study `name` with these settings, and prepare its population and design without printing."""
    return prepare_study(load_config(bundled.studies()[name], settings), quietly=True)
