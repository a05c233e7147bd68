"""The user's files, read as the study will read them."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from simstudy.base.arrays import Array
from simstudy.base.notes import Notes
from simstudy.commands.init import row_structure
from simstudy.commands.init.candidates import is_named_like_an_id
from simstudy.commands.init.options import NONE, Wishes, offered_flag, set_flag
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
from simstudy.readers.table import Table
from simstudy.survey_data.rows import positions_in

_MANY_REPLICATES = 10
_LIKE_DESIGN_WEIGHTS = re.compile(r"weight|^(w|wt|wgt|pw)$", re.IGNORECASE)


class _Keys(FileConfig):
    """The keys of `--set` that change what `init` sees."""

    derive: dict[Text, Text] | None = None
    keep: Text | None = None


@dataclass(frozen=True)
class Source:
    """One file, without its totals row and after the `derive` and `keep` that the user has set."""

    path: Path
    table: Table
    totals: row_structure.TotalsRow | None


class Data:
    """The register, and the `observed` table that has the response: the sample, or else the register itself."""

    def __init__(self, wishes: Wishes, warnings: Notes) -> None:
        self._wishes = wishes
        self._warnings = warnings
        self.sources = {"population": self._read(wishes.file, "population")}
        if wishes.sample:
            self.sources["sample"] = self._read(wishes.sample, "sample")
        self.register = self.sources["population"].table
        self.observed = self.sources["sample"].table if wishes.sample else self.register
        require(self.register, wishes.domain, "--domain")
        for flag, name in (("--auxiliary", wishes.auxiliary), ("--size", wishes.size), ("--id", wishes.id)):
            if name and (name != NONE or flag == "--auxiliary"):
                require(self.register, name, flag)
        self._check_response()
        self.id = self._find_id()
        self.weights = self._find_weights() if wishes.sample else None
        self._check_periods()
        self._check_domains()
        self._check_clusters()
        self._check_replicates()

    def _check_replicates(self) -> None:
        own = self.observed.columns.keys() - self.register.columns.keys()
        stems = Counter(stem for name in own if (stem := name.rstrip("0123456789")) != name)
        for stem, count in stems.most_common(1):
            if count >= _MANY_REPLICATES:
                self._warnings.warn(
                    f"the sample's {count} columns '{stem}*' look like replicate weights, "
                    "which the study does not use. "
                    "For their design variances, name them under `sample.replicate_weights`, with `ht` or `greg`."
                )

    @cached_property
    def rows(self) -> Array | None:
        """Each observed unit's row in the register, or -1. It is None for a sample that no id links."""
        if self.observed is self.register:
            return np.arange(len(self.register))
        if not self.id:
            return None
        return positions_in(self.register, self.observed, self.id)

    @property
    def design_weights(self) -> Array:
        if not self.weights:
            return np.ones(len(self.observed))
        return np.asarray(np.nan_to_num(self.observed.numbers(self.weights)))

    def _read(self, file: Path, role: str) -> Source:
        wishes = self._wishes
        own = {key: value for key, value in wishes.keys_of(role).items() if key in _Keys.model_fields}
        lines = wishes.keys_of("population").get("derive")
        keys = validate(_Keys, own | {"file": file, "derive": lines}, "--set", role)
        if re.search(r"[\ud800-\udfff]", str(keys.file)):  # this is how Python holds bytes that are not UTF-8
            raise DataError(f"{printable(str(keys.file))}: the path has bytes that a study cannot spell. Rename it.")
        derive = {
            name: Expression(line, f"--set population.derive.{name}") for name, line in (keys.derive or {}).items()
        }
        keep = Expression(keys.keep, f"--set {role}.keep") if keys.keep else None
        flagged = (wishes.response, wishes.domain, wishes.auxiliary, wishes.size, wishes.id, wishes.weights)
        wanted = {name for name in flagged if name and name not in derive}
        wanted = wanted.union(*(line.columns for line in [*derive.values(), keep] if line))
        with advice_as_flags(role):
            table = read_table(keys, wanted, role)
            table.code_columns = {wishes.domain}
            totals = None if keys.totals_row == "keep" else row_structure.find_totals_row(table, wishes.response)
            if totals:
                table.drop(table.rows == totals.number, "totals_row")
                self._warnings.warn(
                    f"{table.source}: row {totals.number} is the sum of the other rows in "
                    f"{listing(map(repr, totals.sums))}, so it is left out as a total. If it is a unit, give init "
                    f"{set_flag(f'{role}.totals_row', 'keep')}."
                )
            for name, line in derive.items():
                if role == "population" or line.columns <= table.columns.keys():
                    apply_derive(table, {name: line}, lambda key: f"--set {role}.{key}")
            if keep:
                apply_keep(table, keep, f"--set {role}.keep", role)
        return Source(keys.file, table, totals)

    def _check_response(self) -> None:
        response = self._wishes.response
        role = "sample" if self._wishes.sample else "population"
        require(self.observed, response, "--response", role)
        self.observed.number_columns.add(response)
        with advice_as_flags(role):
            if not (self.observed.numbers(response) > 0).any():
                raise DataError(f"{self.observed.source}: '{response}' has no positive value.")

    def _find_id(self) -> str | None:
        """Find a complete column without repeats, that is named like an id or counts the rows."""
        wishes = self._wishes
        table = self.register
        if wishes.id:
            if wishes.id != NONE:
                require(self.observed, wishes.id, "--id", "sample")
            return None if wishes.id == NONE else wishes.id
        taken = {wishes.response, wishes.domain, wishes.auxiliary, wishes.size, *table.origin.repeated}
        for name in table.readable():
            if name in taken or name not in self.observed:
                continue
            values = table.numbers_if_clean(name)
            counts_rows = values is not None and (np.diff(values) == 1).all()
            if counts_rows or (is_named_like_an_id(name) and table.count_distinct(name) == len(table)):
                return name
        return None

    def _find_weights(self) -> str:
        own = [name for name in self.observed.readable() if name not in self.register]
        named = [name for name in own if _LIKE_DESIGN_WEIGHTS.search(name) and name != self._wishes.response]
        if not self._wishes.weights and len(named) != 1:
            raise ConfigError(
                f"Name the sample's design weights with --weights. It has {listing(self.observed.columns, 12)}."
            )
        name = self._wishes.weights or named[0]
        require(self.observed, name, "--weights", "sample")
        with advice_as_flags("sample"):
            self.observed.numbers(name)
        return name

    def _check_periods(self) -> None:
        """A study of a panel in long form would estimate the sum over all its periods."""
        wishes = self._wishes
        for role, source in self.sources.items():
            table = source.table
            if wishes.domain not in table:
                continue
            for period in row_structure.period_columns(table, {wishes.response, wishes.domain}):
                unit = row_structure.unit_of_panel(table, period, wishes.domain, wishes.response)
                if unit and wishes.id != NONE:
                    raise DataError(self._panel_message(table, role, unit, period))
                if unit or row_structure.is_named_like_a_period(period):
                    self._warnings.warn(
                        f"{table.source} has rows of several periods in '{period}' "
                        f"({listing(table.codes(period).labels)}), and the study sums over them all. For one period, "
                        f"give init {_last_period_flag(table, role, period)}."
                    )

    def _panel_message(self, table: Table, role: str, unit: str, period: str) -> str:
        response = self._wishes.response
        message = (
            f"{table.source} looks like a panel in long form: each '{unit}' has one row for each '{period}' "
            f"({listing(table.codes(period).labels)}). A study needs one row for each unit. Reshape the file so that "
            f"each period has its own column of '{response}'; an earlier one then serves as the auxiliary."
        )
        others = set(table.readable()) - {unit, period, response, self._wishes.domain}
        if any(table.is_numeric(name) for name in others):
            message += (
                f" Or study the last period alone, with {_last_period_flag(table, role, period)}. If each row is a "
                "unit of its own, give --id none."
            )
        return message

    def _check_domains(self) -> None:
        domain = self._wishes.domain
        trial = self.register.copy()
        data_warnings.note_odd_codes(trial, domain)
        for note in trial.notes:
            self._warnings.add(note)
        labels = self.register.codes(domain).labels
        merged = len({label.upper() for label in labels})
        if merged < len(labels):
            line = f"upper({as_written(domain)})"
            flag = set_flag(f"population.derive.{domain}", inline_yaml(line))
            if "=" in domain or not domain.isprintable():
                flag = set_flag("population.derive", inline_yaml({domain: line}))
            self._warnings.warn(
                f"The design is for {len(labels):,} domains, but without letter case they are {merged:,}. To merge "
                f"them, give init {flag}."
            )

    def _check_clusters(self) -> None:
        if not self._wishes.sample or self.rows is None or "clusters" in self._wishes.keys_of("sample"):
            return
        found = row_structure.cluster_column(self.register, self.rows[self.rows >= 0], {self._wishes.response})
        if found:
            name, reached, count = found
            self._warnings.warn(
                f"The sample holds only {reached:,} of the {count:,} values of '{name}', so it looks like a sample "
                "of clusters. This study takes its units as drawn one by one, and its errors will look too small. "
                "Name the column in `sample.clusters`, and for `run` describe the two stages under `design`."
            )


def _last_period_flag(table: Table, role: str, period: str) -> str:
    last = json.dumps(table.codes(period).labels[-1], ensure_ascii=False)
    return set_flag(f"{role}.keep", inline_yaml(f"{as_written(period)} == {last}"))


def require(table: Table, name: str, flag: str, role: str = "population") -> None:
    with advice_as_flags(role):
        if name not in table:
            raise ConfigError(f"{flag}: {table.absence(name)}")


@contextmanager
def advice_as_flags(role: str) -> Iterator[None]:
    """There is no config yet, so a key that a refusal offers has to be given as a flag."""
    try:
        yield
    except InputError as error:
        flag = offered_flag(str(error), role)
        if not flag:
            raise
        raise type(error)(f"{error}\nGive init that key as {flag}") from error
