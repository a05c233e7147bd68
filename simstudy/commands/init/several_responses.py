"""Drafting a study of several responses, each paired with an auxiliary such as its value in an earlier year."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.base.notes import Notes
from simstudy.commands.init.choices import Choices
from simstudy.commands.init.commented_yaml import Entry
from simstudy.commands.init.draft import Draft
from simstudy.commands.init.input_files import InputData
from simstudy.commands.init.options import InitOptions
from simstudy.errors import DataError, InputError
from simstudy.expressions.syntax import as_written
from simstudy.readers.header import normalised_name


def draft_several_responses(options: InitOptions, folder: Path) -> "SeveralResponsesDraft":
    """Make the choices for each of several responses, and combine them in one draft, to be saved in `folder`."""
    if options.auxiliary or options.shift is not None:
        raise InputError("--auxiliary and --shift are for one response. With several, edit `variables` in the study.")
    names = {options.response, *options.other_responses}
    if len(set(map(normalised_name, names))) < len(
        names
    ):  # only the file shows whether `y` and `Y` are one column or two
        options = InputData(options, Notes()).options
    responses = list(dict.fromkeys([options.response, *options.other_responses]))
    by_response = {}
    for response in responses:
        others = tuple(name for name in responses if name != response)
        choices = Choices(replace(options, response=response, other_responses=others))
        by_response[choices.options.response] = choices
        if not choices.suits_ratio:
            raise DataError(
                f"'{response}' is often negative or has no auxiliary, so it cannot be one of several responses. Run "
                "init for it separately."
            )
    return SeveralResponsesDraft(by_response, folder)


class SeveralResponsesDraft(Draft):
    """The config for a study of several responses. The design and the size classes are those chosen for the first."""

    def __init__(self, by_response: dict[str, Choices], folder: Path) -> None:
        self._by_response = by_response
        first = next(iter(by_response.values()))
        first.drops_negatives = False  # one variable must not change the others' population
        for other in by_response.values():
            for warning in list(other.warnings):
                first.warnings.add(warning)
        super().__init__(first, folder)
        self._auxiliaries = {
            name: self._derived.auxiliary
            if choices is first
            else self._derived.times(
                self._derived.amount(choices.predictors.auxiliary, "earlier"), choices.predictors.multiplier
            )
            for name, choices in by_response.items()
        }
        self._alias = "previous"
        while self._alias in map(normalised_name, first.data.register.columns):
            self._alias += "_"
        if incomplete := [name for name, choices in by_response.items() if np.isnan(choices.y).any()]:
            key, scope = ("sample", "that variable alone") if self._options.sample else ("missing", "every variable")
            self._exclusions[key] = f"A row with a missing value in {', '.join(incomplete)} is left out, for {scope}."

    def entries(self) -> tuple[Entry, ...]:
        """Return the config's entries: those for one response, with `variables` replacing `response` and `models`."""
        entries = {entry.key: entry for entry in super().entries()}
        population = entries["population"]
        entries["population"] = replace(
            population, value=tuple(entry for entry in population.value if entry.key != "response")
        )
        left_out = {"models", "pseudo_population", "replicates" if self._options.sample else ""}
        *leading, estimators, report = (entry for key, entry in entries.items() if key not in left_out)
        if self._options.sample:
            limit = Entry("cv_limit", 20, beside="an estimate with a larger CV (%) is marked as unreliable")
            report = replace(report, value=(limit, *report.value[-2:]))
        return (*leading, *self._variable_entries(), estimators, report)

    def _variable_entries(self) -> Iterator[Entry]:
        """Yield the config's blocks `variables`, `ratios` (the growth rates, if any) and `breakdowns`."""
        variables = [Entry(name, {"response": name, self._alias: column}) for name, column in self._auxiliaries.items()]
        yield Entry("variables", tuple(variables), tuple(self._predictor_findings()))
        growth = [
            Entry(f"growth of {name}", f"{as_written(name)} / {self._auxiliaries[name]}")
            for name, choices in self._by_response.items()
            if choices.is_paired_by_name
        ]
        if growth:
            yield Entry("ratios", tuple(growth), ("Each total over the known total of its earlier value.",))
        classes = [Entry("size", [self._derived.classes])] if self._derived.classes else []
        yield Entry("breakdowns", (*classes, Entry("all", [])), ("The table's margins, beside the domains.",))

    def _predictor_findings(self) -> Iterator[str]:
        """Yield a sentence on the auxiliary of each response, and one on the size measure that they share."""
        for name, choices in self._by_response.items():
            reason = (
                "it has the same name, with an earlier year"
                if choices.is_paired_by_name
                else choices.predictors.reasons["auxiliary"]
            )
            yield f"The auxiliary of {name} is {choices.predictors.auxiliary}: {reason}."
        yield self._size_finding()

    def _estimators(self) -> Iterator[Entry]:
        """Yield the estimators that the study compares, starting with the recommended one."""
        size = [self._derived.size] if self._derived.size else []
        model = " + ".join([self._alias, *size])
        direct: dict[str, Any] = {"mse": "analytic"} if self._options.sample else {}
        recommended: dict[str, Any] = {"name": "robust ratio", "method": "robust_ratio", "auxiliary": self._alias}
        recommended |= {"size": size[0]} if size else {}
        if self._options.sample:
            recommended["mse"] = {"method": "neighbour_bootstrap", "match": [self._alias, *size]}
        yield Entry(None, recommended, ("The recommended estimator.",))
        yield Entry(None, {"name": "GREG", "method": "greg", "model": model, **direct})
        yield Entry(None, {"name": "HT", "method": "ht", **direct}, beside="the design weights alone")
        if not self._options.sample:
            yield Entry(None, {"name": "weighted M-quantile", "method": "mquantile", "model": model, "weighted": True})
