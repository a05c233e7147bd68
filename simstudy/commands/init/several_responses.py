"""A first study of several responses, each paired with its earlier value."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.commands.init.choices import Choices
from simstudy.commands.init.commented_yaml import Entry
from simstudy.commands.init.draft import Draft
from simstudy.commands.init.options import Wishes
from simstudy.errors import DataError, InputError
from simstudy.expressions.syntax import as_written


def table_draft(wishes: Wishes, folder: Path) -> "TableDraft":
    if wishes.auxiliary or wishes.shift is not None:
        raise InputError("--auxiliary and --shift are for one response. With several, edit `variables` in the study.")
    responses = list(dict.fromkeys([wishes.response, *wishes.other_responses]))
    each = {}
    for response in responses:
        own = replace(wishes, response=response, other_responses=tuple(name for name in responses if name != response))
        each[response] = Choices(own)
        if not each[response].suits_ratio:
            raise DataError(f"'{response}' is no amount with an auxiliary, so it needs a study of its own.")
    return TableDraft(each, folder)


class TableDraft(Draft):
    """The design and the size classes are those of the first response."""

    def __init__(self, each: dict[str, Choices], folder: Path) -> None:
        self._each = each
        first = next(iter(each.values()))
        first.drops_negatives = False  # one variable must not change the others' population
        for other in each.values():
            for warning in list(other.warnings):
                first.warnings.add(warning)
        super().__init__(first, folder)
        self._auxiliaries = {
            name: self._derived.amount(item.predictors.auxiliary, "earlier") for name, item in each.items()
        }
        self._alias = "previous"
        while self._alias in first.data.register:
            self._alias += "_"
        if gaps := [name for name, item in each.items() if np.isnan(item.y).any()]:
            key = "sample" if self._wishes.sample else "missing"
            self._losses[key] = f"A row with a gap in {', '.join(gaps)} is left out, for every variable."

    def entries(self) -> tuple[Entry, ...]:
        entries = {entry.key: entry for entry in super().entries()}
        population = entries["population"]
        entries["population"] = replace(
            population, value=tuple(item for item in population.value if item.key != "response")
        )
        left_out = {"models", "pseudo_population", "replicates" if self._wishes.sample else ""}
        *first, estimators, report = (entry for key, entry in entries.items() if key not in left_out)
        if self._wishes.sample:
            limit = Entry("cv_limit", 20, beside="an estimate with a larger CV (%) is marked as unreliable")
            report = replace(report, value=(limit, report.value[-1]))
        return (*first, *self._table(), estimators, report)

    def _table(self) -> Iterator[Entry]:
        variables = [Entry(name, {"response": name, self._alias: column}) for name, column in self._auxiliaries.items()]
        yield Entry("variables", tuple(variables), tuple(self._predictor_findings()))
        growth = [
            Entry(f"growth of {name}", f"{as_written(name)} / {self._auxiliaries[name]}")
            for name, item in self._each.items()
            if item.is_paired_by_name
        ]
        if growth:
            yield Entry("ratios", tuple(growth), ("Each total over the known total of its earlier value.",))
        classes = [Entry("size", [self._derived.classes])] if self._derived.classes else []
        yield Entry("breakdowns", (*classes, Entry("all", [])), ("The table's margins, beside the domains.",))

    def _predictor_findings(self) -> Iterator[str]:
        for name, item in self._each.items():
            reason = (
                "it has the same name, with an earlier year"
                if item.is_paired_by_name
                else item.predictors.reasons["auxiliary"]
            )
            yield f"The auxiliary of {name} is {item.predictors.auxiliary}: {reason}."
        yield next(line for line in super()._predictor_findings() if line.startswith("The size measure"))

    def _estimators(self) -> Iterator[Entry]:
        size = [self._derived.size] if self._derived.size else []
        model = " + ".join([self._alias, *size])
        direct: dict[str, Any] = {"mse": "analytic"} if self._wishes.sample else {}
        recommended: dict[str, Any] = {"name": "robust ratio", "method": "robust_ratio", "auxiliary": self._alias}
        recommended |= {"size": size[0]} if size else {}
        if self._wishes.sample:
            recommended["mse"] = {"method": "neighbour_bootstrap", "match": [self._alias, *size]}
        yield Entry(None, recommended, ("The recommended estimator.",))
        yield Entry(None, {"name": "GREG", "method": "greg", "model": model, **direct})
        yield Entry(None, {"name": "HT", "method": "ht", **direct}, beside="the design weights alone")
        if not self._wishes.sample:
            yield Entry(None, {"name": "weighted M-quantile", "method": "mquantile", "model": model, "weighted": True})
