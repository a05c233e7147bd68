"""Reading and checking the user's files for `init`, in the way that the study will read them."""

import json
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from simstudy.base.arrays import Array
from simstudy.base.notes import Notes
from simstudy.commands.init import row_structure
from simstudy.commands.init.candidates import is_named_like_an_id
from simstudy.commands.init.letter_case import matching_column, respell_columns, respell_options
from simstudy.commands.init.options import NONE, InitOptions, RerunWarning, offered_flag, set_flag
from simstudy.config.fields import Text
from simstudy.config.schema import FileConfig
from simstudy.config.validation import validate
from simstudy.config.yaml_text import inline_yaml, printable
from simstudy.errors import ConfigError, DataError, InputError, listing
from simstudy.expressions.expression import Expression
from simstudy.expressions.syntax import as_written
from simstudy.population.cleaning import apply_derive, apply_keep
from simstudy.readers import data_warnings
from simstudy.readers.formats import read_table
from simstudy.readers.header import normalised_name
from simstudy.readers.table import Table
from simstudy.survey_data.rows import positions_in

_MIN_REPLICATE_COLUMNS = 10
"""At least this many numbered columns with a common prefix are taken for replicate weights."""
_LIKE_DESIGN_WEIGHTS = re.compile(r"weight|^(w|wt|wgt|pw)$", re.IGNORECASE)


class MissingResponseError(ConfigError):
    """The file has no column with the name given to --response."""


class _ReadingKeys(FileConfig):
    """The keys given with `--set` that affect how `init` reads a file: the file's options, `derive` and `keep`."""

    derive: dict[Text, Text] | None = None
    keep: Text | None = None


@dataclass(frozen=True)
class _ReadingSteps:
    """How to read one file: the config settings given with `--set`, its derived columns, and its filter on rows."""

    keys: _ReadingKeys
    derive: dict[str, Expression]
    keep: Expression | None

    @property
    def columns(self) -> set[str]:
        """The names of the columns that the expressions use."""
        return {name for expression in [*self.derive.values(), self.keep] if expression for name in expression.columns}


@dataclass(frozen=True)
class InputFile:
    """One input file as `init` has read it: without any totals row, and after the user's `derive` and `keep`."""

    path: Path
    table: Table
    totals: row_structure.TotalsRow | None


class InputData:
    """The register and any sample, read and checked against the flags of `init`.

    Attributes:
        options: The options of `init`, with each column's name spelt as it is in these tables.
        sources: The files by role, "population" and perhaps "sample".
        register: The population's table.
        observed: The table that has the response: the sample if there is one, and otherwise the register.
        id: The name of the column that identifies the units, if there is one.
        weights: The name of the sample's column of design weights, if there is a sample.
    """

    def __init__(self, options: InitOptions, warnings: Notes) -> None:
        self.options = options
        self._warnings = warnings
        self.sources = self._read_files()
        self.register = self.sources["population"].table
        self.observed = self.sources["sample"].table if options.sample else self.register
        self.options = options = respell_options(options, self.register, self.observed)
        require(self.register, options.domain, "--domain")
        for flag, name in (("--auxiliary", options.auxiliary), ("--size", options.size), ("--id", options.id)):
            if name and (name != NONE or flag == "--auxiliary"):
                require(self.register, name, flag)
        self._check_response()
        self.id = self._find_id()
        self.weights = self._find_weights() if options.sample else None
        self._check_periods()
        self._check_domains()
        self._check_clusters()
        self._check_replicates()

    def _check_replicates(self) -> None:
        """Warn if the sample has a series of numbered columns that look like replicate weights."""
        sample_only = [name for name in self.observed.columns if name not in self.register]
        stems = [stem for name in sample_only if (stem := name.rstrip("0123456789")) != name]
        for folded_stem, count in Counter(map(normalised_name, stems)).most_common(1):
            if count >= _MIN_REPLICATE_COLUMNS:
                stem = next(stem for stem in stems if normalised_name(stem) == folded_stem)
                self._warnings.warn(
                    f"the sample's {count} columns '{stem}*' look like replicate weights, "
                    "which the study does not use. "
                    "For their design variances, name them under `sample.replicate_weights`, with `ht` or `greg`."
                )

    @cached_property
    def rows(self) -> Array | None:
        """The position in the register of each row of `observed`, or -1 if absent; None for an unlinked sample."""
        if self.observed is self.register:
            return np.arange(len(self.register))
        if not self.id:
            return None
        return positions_in(self.register, self.observed, self.id)

    @property
    def design_weights(self) -> Array:
        """The design weight of each row of `observed`: 0 where it is missing, and all 1 if there is no sample."""
        if not self.weights:
            return np.ones(len(self.observed))
        return np.asarray(np.nan_to_num(self.observed.numbers(self.weights)))

    def _read_files(self) -> dict[str, InputFile]:
        """Read the register and any sample, so that a column has the same spelling in both."""
        options = self.options
        register_steps = self._reading_steps(options.file, "population")
        if not options.sample:
            return {"population": self._read(register_steps, "population", other_spellings=())}
        sample_steps = self._reading_steps(options.sample, "sample")
        register = self._read(register_steps, "population", sample_steps.columns - options.named_columns)
        return {"population": register, "sample": self._read(sample_steps, "sample", register.table.columns)}

    def _reading_steps(self, file: Path, role: str) -> _ReadingSteps:
        """Validate and compile what `--set` says about reading the population's or the sample's file."""
        options = self.options
        settings = {key: value for key, value in options.keys_of(role).items() if key in _ReadingKeys.model_fields}
        derive_texts = options.keys_of("population").get("derive")
        keys = validate(_ReadingKeys, settings | {"file": file, "derive": derive_texts}, "--set", role)
        if re.search(r"[\ud800-\udfff]", str(keys.file)):  # this is how Python holds bytes that are not UTF-8
            raise DataError(f"{printable(str(keys.file))}: the path is not valid UTF-8. Rename the file or its folder.")
        derive = {
            name: Expression(expression, f"--set population.derive.{name}")
            for name, expression in (keys.derive or {}).items()
        }
        keep = Expression(keys.keep, f"--set {role}.keep") if keys.keep else None
        return _ReadingSteps(keys, derive, keep)

    def _read(self, steps: _ReadingSteps, role: str, other_spellings: Collection[str]) -> InputFile:
        """Read the population's or the sample's file, drop any totals row, and apply the user's `derive` and `keep`.

        `other_spellings` are names that the study uses for the other file. This file's columns adopt their letter case.
        """
        options = self.options
        keys, derive, keep = steps.keys, steps.derive, steps.keep
        wanted = (options.named_columns - derive.keys()) | steps.columns
        with advice_as_flags(role):
            table = read_table(keys, wanted, role)
            # The user's expressions go into the study as they are, so their spelling comes before that of the flags.
            respell_columns(table, steps.columns)
            # The flags may tell a sample's response `y` from the register's auxiliary `Y`, so the response is fixed.
            responses = {options.response, *options.other_responses} if role == "sample" else set()
            respell_columns(table, other_spellings, fixed=steps.columns | responses)
            table.code_columns = {matching_column(options.domain, {*table.columns, *derive})}
            response = matching_column(options.response, table.columns)
            totals = None if keys.totals_row == "keep" else row_structure.find_totals_row(table, response)
            if totals:
                table.drop(table.rows == totals.number, "totals_row")
                message = (
                    f"{table.source}: row {totals.number} is the sum of the other rows in "
                    f"{listing(map(repr, totals.sums))}, so it is left out as a total. If it is a unit, give init "
                    f"{set_flag(f'{role}.totals_row', 'keep')}."
                )
                self._warnings.add(RerunWarning(message))
            for name, expression in derive.items():
                if role == "population" or expression.columns <= table.columns.keys():
                    apply_derive(table, {name: expression}, lambda key: f"--set {role}.{key}")
            if keep:
                apply_keep(table, keep, f"--set {role}.keep", role)
        return InputFile(keys.file, table, totals)

    def _check_response(self) -> None:
        """Raise an error unless the response column exists, holds numbers, and has a positive value."""
        response = self.options.response
        role = "sample" if self.options.sample else "population"
        require(self.observed, response, "--response", role, MissingResponseError)
        self.observed.number_columns.add(response)
        with advice_as_flags(role):
            if not (self.observed.numbers(response) > 0).any():
                raise DataError(f"{self.observed.source}: '{response}' has no positive value.")

    def _find_id(self) -> str | None:
        """Return the id column: the one given with --id, or else the first that identifies the register's rows, if any.

        Such a column either counts the rows, or is named like an id and has no missing or repeated value. A sample must
        have it too.
        """
        options = self.options
        table = self.register
        if options.id:
            if options.id != NONE:
                require(self.observed, options.id, "--id", "sample")
            return None if options.id == NONE else options.id
        excluded = {options.response, options.domain, options.auxiliary, options.size, *table.origin.repeated}
        for name in table.readable():
            if name in excluded or name not in self.observed:
                continue
            values = table.numbers_if_clean(name)
            counts_rows = values is not None and (np.diff(values) == 1).all()
            if counts_rows or (is_named_like_an_id(name) and table.count_distinct(name) == len(table)):
                return name
        return None

    def _find_weights(self) -> str:
        """Return the sample's column of design weights: the one given with --weights, or else the only one named so."""
        sample_only = [name for name in self.observed.readable() if name not in self.register]
        named = [name for name in sample_only if _LIKE_DESIGN_WEIGHTS.search(name) and name != self.options.response]
        if not self.options.weights and len(named) != 1:
            raise ConfigError(
                f"Name the sample's design weights with --weights. It has {listing(self.observed.columns, 12)}."
            )
        name = self.options.weights or named[0]
        require(self.observed, name, "--weights", "sample")
        with advice_as_flags("sample"):
            self.observed.numbers(name)
        return name

    def _check_periods(self) -> None:
        """Refuse a panel in long form, and warn of any other file that has rows for several periods.

        A study of such a file would estimate the sum over all its periods.
        """
        options = self.options
        for role, source in self.sources.items():
            table = source.table
            if options.domain not in table:
                continue
            for period in row_structure.period_columns(table, {options.response, options.domain}):
                unit = row_structure.unit_of_panel(table, period, options.domain, options.response)
                if unit and options.id != NONE:
                    raise DataError(self._panel_message(table, role, unit, period))
                if unit or row_structure.is_named_like_a_period(period):
                    message = (
                        f"{table.source} has rows of several periods in '{period}' "
                        f"({listing(table.codes(period).labels)}), and the study sums over them all. For one period, "
                        f"give init {_last_period_flag(table, role, period)}."
                    )
                    self._warnings.add(RerunWarning(message))

    def _panel_message(self, table: Table, role: str, unit: str, period: str) -> str:
        """Return the error message for a panel in long form, whose units and periods are in the named columns."""
        response = self.options.response
        message = (
            f"{table.source} looks like a panel in long form: each '{unit}' has one row for each '{period}' "
            f"({listing(table.codes(period).labels)}). A study needs one row for each unit. Reshape the file so that "
            f"each period has its own column of '{response}'; an earlier one then serves as the auxiliary."
        )
        others = set(table.readable()) - {unit, period, response, self.options.domain}
        if any(table.is_numeric(name) for name in others):
            message += (
                f" Or study the last period alone, with {_last_period_flag(table, role, period)}. If each row is a "
                "unit of its own, give --id none."
            )
        return message

    def _check_domains(self) -> None:
        """Warn of suspicious domain codes, and offer a flag that merges codes which differ only in letter case."""
        domain = self.options.domain
        trial = self.register.copy()
        data_warnings.warn_of_suspicious_codes(trial, domain)
        for note in trial.notes:
            self._warnings.add(note)
        labels = self.register.codes(domain).labels
        merged_count = len({label.upper() for label in labels})
        if merged_count < len(labels):
            expression = f"upper({as_written(domain)})"
            flag = set_flag(f"population.derive.{domain}", inline_yaml(expression))
            if "=" in domain or not domain.isprintable():
                flag = set_flag("population.derive", inline_yaml({domain: expression}))
            message = (
                f"The design is for {len(labels):,} domains, but there are only {merged_count:,} if letter case is "
                f"ignored. To merge them, give init {flag}."
            )
            self._warnings.add(RerunWarning(message))

    def _check_clusters(self) -> None:
        """Warn if a linked sample looks like a cluster sample, and the user has not declared its clusters."""
        if not self.options.sample or self.rows is None or "clusters" in self.options.keys_of("sample"):
            return
        clusters = row_structure.cluster_column(self.register, self.rows[self.rows >= 0], {self.options.response})
        if clusters:
            name, reached, count = clusters
            self._warnings.warn(
                f"The sample holds only {reached:,} of the {count:,} values of '{name}', so it looks like a sample "
                "of clusters. This study takes its units as drawn one by one, and its errors will look too small. "
                "Name the column in `sample.clusters`, and for `run` describe the two stages under `design`."
            )


def _last_period_flag(table: Table, role: str, period: str) -> str:
    """Return the `--set` flag that keeps only the rows of the last period in the column `period`."""
    last = json.dumps(table.codes(period).labels[-1], ensure_ascii=False)
    return set_flag(f"{role}.keep", inline_yaml(f"{as_written(period)} == {last}"))


def require(
    table: Table, name: str, flag: str, role: str = "population", error_class: type[ConfigError] = ConfigError
) -> None:
    """Raise an error of the class `error_class` if the table lacks the column that `flag` names."""
    with advice_as_flags(role):
        if name not in table:
            raise error_class(f"{flag}: {table.no_column_message(name)}")


@contextmanager
def advice_as_flags(role: str) -> Iterator[None]:
    """Extend any InputError that recommends a config key with the equivalent `--set` flag.

    The user has no config to edit yet. `role` is the block that the key belongs to, "population" or "sample".
    """
    try:
        yield
    except InputError as error:
        flag = offered_flag(str(error), role)
        if not flag:
            raise
        raise type(error)(f"{error}\nGive init that key as {flag}") from error
