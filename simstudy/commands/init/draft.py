"""The study that the choices make, as a commented document."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.commands.init.choices import Choices
from simstudy.commands.init.commented_yaml import Entry, block
from simstudy.commands.init.derived_columns import Derived, number
from simstudy.commands.init.predictors import ASKED
from simstudy.commands.init.sampling import MINIMUM
from simstudy.expressions.syntax import as_written

_MOST_STEPS_UP = 2
"""A file that lies further from the study than so many folders up is named by its whole path."""


class Draft:
    def __init__(self, choices: Choices, folder: Path) -> None:
        self.choices = choices
        self._wishes = choices.wishes
        self._folder = folder
        self._derived = Derived(choices)
        named = [self._derived.classes if name is None else name for name in choices.plan.strata]
        self._strata = [name for name in named if name]
        self._losses = self._find_losses()

    def findings(self) -> Iterator[str]:
        """Yield the sentences that `init` prints."""
        plan = self.choices.plan
        yield from self._predictor_findings()
        yield from self._derived.repairs
        yield from self._losses.values()
        if plan.sample_size:
            yield f"The sample has {plan.sample_size:,} units: {plan.reason}."
        else:
            yield f"The sample's strata are {', '.join(self._strata) or 'none'}: {plan.reason}."

    def entries(self) -> tuple[Entry, ...]:
        title = f"A study of {self._wishes.file.name}. Each choice comes with its reason; change what you know better."
        entries = [
            Entry("seed", 1, (title, *self.choices.warnings.lines())),
            Entry("replicates", 100 if self._wishes.sample else 200, beside="more samples give more precise figures"),
            self._population(),
        ]
        if self._wishes.sample:
            reason = "`run` builds populations from the sample, by these columns."
            entries += [self._sample(), Entry("pseudo_population", (Entry("match", self._derived.match),), (reason,))]
        else:
            entries.append(self._design())
        report = (
            Entry("baseline", "HT"),
            Entry("target_rrmse", 10, beside="the report counts the domains that are this precise (%)"),
            Entry("byte_order_mark", True, beside="so that Excel shows the accents in the CSV files"),
        )
        return (*entries, self._models(), Entry("estimators", tuple(self._estimators())), Entry("report", report))

    def _predictor_findings(self) -> Iterator[str]:
        predictors = self.choices.predictors
        auxiliary = predictors.auxiliary or "left out"
        if predictors.multiplier:
            auxiliary = f"the product of {auxiliary} and {predictors.multiplier}"
        yield f"The auxiliary is {auxiliary}: {predictors.reasons.get('auxiliary', ASKED)}."
        yield f"The size measure is {predictors.size or 'left out'}: {predictors.reasons.get('size', ASKED)}."
        if predictors.covariate:
            yield f"The models use {predictors.covariate}: {predictors.reasons['covariate']}."

    def _find_losses(self) -> dict[str, str]:
        """Say which rows are left out, by the key that does it."""
        choices = self.choices
        response = self._wishes.response
        domain = self._wishes.domain
        losses = {}
        gaps = {
            response: int(np.isnan(choices.y).sum()),
            domain: int((choices.data.register.codes(domain).codes < 0).sum()),
        }
        if self._wishes.sample and (count := gaps.pop(response)):
            losses["sample"] = f"{count:,} sampled rows lack {response}, and are left out."
        if any(gaps.values()):
            counts = " and ".join(f"{count:,} lack {name}" for name, count in gaps.items() if count)
            losses["missing"] = f"Rows with a gap are left out: {counts}."
        if choices.drops_negatives:
            losses["keep"] = (
                f"{(choices.y < 0).sum():,} rows with a negative {response} are left out, since the log and ratio "
                "models cannot use them."
            )
        return losses

    def _population(self) -> Entry:
        wishes = self._wishes
        values: dict[str, Any] = {
            "file": self._path("population"),
            "id": self.choices.data.id,
            "response": wishes.response,
            "domain": wishes.domain,
            "keep": f"{as_written(wishes.response)} >= 0" if "keep" in self._losses else None,
            "missing": "drop" if "missing" in self._losses else None,
        }
        values |= wishes.keys_of("population")
        lines = (*block(values.pop("derive", None) or {}, {}), *self._derived.lines)
        comments = dict(self._losses)
        used = {*self._derived.amounts} if wishes.sample else {*self._derived.amounts, wishes.response}
        self._leave_out_totals("population", used, values, comments)
        return Entry("population", block(values | {"derive": lines or None}, comments))

    def _sample(self) -> Entry:
        values: dict[str, Any] = {
            "file": self._path("sample"),
            "weights": self.choices.data.weights,
            "strata": self._strata or None,
            "missing": "drop" if self._losses else None,
        }
        values |= self._wishes.keys_of("sample")
        comments = {
            "strata": f"{self.choices.plan.reason.capitalize()}.",
            "missing": self._losses.get("sample", "Sampled units that the population leaves out go too."),
        }
        self._leave_out_totals("sample", {self._wishes.response}, values, comments)
        return Entry("sample", block(values, comments))

    def _leave_out_totals(self, role: str, used: set[str], values: dict[str, Any], comments: dict[str, str]) -> None:
        totals = self.choices.data.sources[role].totals
        if not totals:
            return
        values["totals_row"] = "drop"
        comments["totals_row"] = f"Row {totals.number} is the sum of the other rows."
        if totals.is_last and not used.isdisjoint(totals.sums):
            return
        # The study looks for a total only in the columns that it uses, so it might miss this one.
        column, total = next(iter(totals.sums.items()))
        condition = f"fill_missing({as_written(column)}, 0) != {number(total)}"
        values["keep"] = f"({values['keep']}) and {condition}" if values.get("keep") else condition
        comments["keep"] = f"{comments.get('keep', '')} The total in row {totals.number} is left out.".strip()

    def _design(self) -> Entry:
        plan = self.choices.plan
        variable = self._derived.auxiliary or self._derived.size
        values = {
            "strata": self._strata,
            "allocation": "neyman" if variable else "proportional",
            "variable": variable,
            "size": plan.sample_size,
            "minimum": MINIMUM,
        }
        return Entry("design", block(values, {"size": f"The sample: {plan.reason}. Put your survey's own size here."}))

    def _models(self) -> Entry:
        predictors = self.choices.predictors
        derived = self._derived
        crossed = list(dict.fromkeys(filter(None, [predictors.auxiliary, predictors.multiplier or predictors.size])))
        added = [column for column in derived.amounts if column not in crossed]
        others = [derived.covariate] if derived.covariate else []
        if derived.classes:
            others.append(f"C({derived.classes})")

        def formula(terms: dict[str, str]) -> str:
            product = " * ".join(terms[column] for column in crossed)
            return " + ".join(filter(None, [product, *(terms[column] for column in added), *others]))

        logarithms = {column: derived.logarithm(column) for column in derived.amounts}
        models = (
            Entry("linear", formula(derived.amounts)),
            Entry("log", formula(logarithms), beside="each shift is about the column's median" if logarithms else ""),
        )
        return Entry("models", models, tuple(self._predictor_findings()))

    def _estimators(self) -> Iterator[Entry]:
        choices = self.choices
        greg = {"name": "winsorised GREG", "method": "greg", "model": "linear", "outliers": "winsorise"}
        shift = int(choices.shift) if float(choices.shift).is_integer() else choices.shift
        ebp = {"name": "log EBP", "method": "ebp", "model": "log", "transform": "log", "shift": shift}
        if self._wishes.sample and not choices.data.id:
            ebp["census"] = True
        yield Entry(None, {"name": "HT", "method": "ht"}, beside="the design weights alone")
        yield Entry(None, greg, beside="as in many offices")
        yield Entry(None, {"name": "EBLUP", "method": "eblup", "model": "linear"})
        yield Entry(None, ebp, (f"The shift is {choices.shift_reason}.",))
        yield Entry(None, {"name": "weighted M-quantile", "method": "mquantile", "model": "linear", "weighted": True})
        if choices.suits_ratio:
            yield self._recommended()

    def _recommended(self) -> Entry:
        derived = self._derived
        values: dict[str, Any] = {"name": "robust ratio", "method": "robust_ratio", "auxiliary": derived.auxiliary}
        if derived.size:
            values["size"] = derived.size
        comment = "The recommended estimator."
        if self._wishes.sample:
            values["mse"] = {"method": "neighbour_bootstrap", "match": derived.match, "replicates": 2}
            comment += " Its bootstrap gives the intervals of `estimate`."
        return Entry(None, values, (comment,))

    def _path(self, role: str) -> str:
        """Spell the file's path from the study's folder, if it is near."""
        file = self.choices.data.sources[role].path
        try:
            relative = Path(os.path.relpath(file, self._folder))
        except ValueError:  # it is on another drive
            return file.as_posix()
        if relative.parts.count("..") > _MOST_STEPS_UP:
            return file.as_posix()
        return f"./{relative.as_posix()}" if relative.parts[0].startswith("~") else relative.as_posix()
