"""Turning the choices of `init` into the entries of a commented config."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.commands.init.choices import Choices
from simstudy.commands.init.commented_yaml import Entry, block
from simstudy.commands.init.derived_columns import DerivedColumns, format_number
from simstudy.commands.init.predictors import AS_ASKED
from simstudy.commands.init.sampling import MIN_PER_STRATUM
from simstudy.expressions.syntax import as_written

_MAX_PARENT_FOLDERS = 2
"""A data file is named by its absolute path if its relative path would go up more than this many folders."""


class Draft:
    """The config for a study of one response, built from the choices of `init`, to be saved in `folder`."""

    def __init__(self, choices: Choices, folder: Path) -> None:
        self.choices = choices
        self._options = choices.options
        self._folder = folder
        self._derived = DerivedColumns(choices)
        strata = [self._derived.classes if name is None else name for name in choices.plan.strata]
        self._strata = [name for name in strata if name]
        self._exclusions = self._describe_exclusions()

    def findings(self) -> Iterator[str]:
        """Yield the sentences that `init` prints to explain its choices."""
        plan = self.choices.plan
        yield from self._predictor_findings()
        yield from self._derived.repairs
        yield from self._exclusions.values()
        if plan.sample_size:
            yield f"The sample has {plan.sample_size:,} units: {plan.reason}."
        else:
            yield f"The sample's strata are {', '.join(self._strata) or 'none'}: {plan.reason}."

    def entries(self) -> tuple[Entry, ...]:
        """Return the top-level entries of the config, in the order in which they are written."""
        title = f"A study of {self._options.file.name}. Each choice comes with its reason; change what you know better."
        entries = [
            Entry("seed", 1, (title, *self.choices.warnings.lines())),
            Entry("replicates", 100 if self._options.sample else 200, beside="more samples give more precise results"),
            self._population(),
        ]
        if self._options.sample:
            reason = "`run` builds pseudo-populations from the sample, by matching units on these columns."
            entries += [self._sample(), Entry("pseudo_population", (Entry("match", self._derived.match),), (reason,))]
        else:
            entries.append(self._design())
        report = (
            Entry("baseline", "HT"),
            Entry("target_rrmse", 10, beside="the report counts the domains that are this precise (%)"),
            Entry("intervals", "student", beside="Student's t for design variances, which suits small samples"),
            Entry("byte_order_mark", True, beside="so that Excel shows the accents in the CSV files"),
        )
        return (*entries, self._models(), Entry("estimators", tuple(self._estimators())), Entry("report", report))

    def _predictor_findings(self) -> Iterator[str]:
        """Yield one sentence each on the auxiliary, the size measure and any covariate, with the reason for it."""
        predictors = self.choices.predictors
        auxiliary = predictors.auxiliary or "left out"
        if predictors.multiplier:
            auxiliary = f"the product of {auxiliary} and {predictors.multiplier}"
        yield f"The auxiliary is {auxiliary}: {predictors.reasons.get('auxiliary', AS_ASKED)}."
        yield self._size_finding()
        if predictors.covariate:
            yield f"The models use {predictors.covariate}: {predictors.reasons['covariate']}."

    def _size_finding(self) -> str:
        """Return the sentence that names the size measure, with the reason for the choice."""
        predictors = self.choices.predictors
        return f"The size measure is {predictors.size or 'left out'}: {predictors.reasons.get('size', AS_ASKED)}."

    def _describe_exclusions(self) -> dict[str, str]:
        """Return a sentence for each kind of row that the study leaves out, keyed by the config key that does so.

        The keys are "missing" and "keep" for the population, and "sample" for the sample's `missing`.
        """
        choices = self.choices
        response = self._options.response
        domain = self._options.domain
        exclusions = {}
        missing_counts = {
            response: int(np.isnan(choices.y).sum()),
            domain: int((choices.data.register.codes(domain).codes < 0).sum()),
        }
        if self._options.sample and (count := missing_counts.pop(response)):
            exclusions["sample"] = f"{count:,} sampled rows lack {response}, and are left out."
        if any(missing_counts.values()):
            counts = " and ".join(f"{count:,} lack {name}" for name, count in missing_counts.items() if count)
            exclusions["missing"] = f"Rows with a missing value are left out: {counts}."
        if choices.drops_negatives:
            exclusions["keep"] = (
                f"{(choices.y < 0).sum():,} rows with a negative {response} are left out, since the log and ratio "
                "models cannot use them."
            )
        return exclusions

    def _population(self) -> Entry:
        """Return the config's `population` block. Keys given with `--set` override those that `init` chose."""
        options = self._options
        values: dict[str, Any] = {
            "file": self._path("population"),
            "id": self.choices.data.id,
            "response": options.response,
            "domain": options.domain,
            "keep": f"{as_written(options.response)} >= 0" if "keep" in self._exclusions else None,
            "missing": "drop" if "missing" in self._exclusions else None,
        }
        values |= options.keys_of("population")
        derive = (*block(values.pop("derive", None) or {}, {}), *self._derived.entries)
        comments = dict(self._exclusions)
        used = {*self._derived.amounts} if options.sample else {*self._derived.amounts, options.response}
        self._leave_out_totals("population", used, values, comments)
        return Entry("population", block(values | {"derive": derive or None}, comments))

    def _sample(self) -> Entry:
        """Return the config's `sample` block. Keys given with `--set` override those that `init` chose."""
        values: dict[str, Any] = {
            "file": self._path("sample"),
            "weights": self.choices.data.weights,
            "strata": self._strata or None,
            "missing": "each",
        }
        values |= self._options.keys_of("sample")
        comments = {
            "strata": f"{self.choices.plan.reason.capitalize()}.",
            "missing": self._exclusions.get(
                "sample", "A missing value, or a unit that the population leaves out, removes its row."
            ),
        }
        self._leave_out_totals("sample", {self._options.response}, values, comments)
        return Entry("sample", block(values, comments))

    def _leave_out_totals(self, role: str, used: set[str], values: dict[str, Any], comments: dict[str, str]) -> None:
        """Add the keys that drop a file's totals row, if it has one, to the `values` and `comments` of its block.

        `role` is "population" or "sample", and `used` are the numeric columns that the study reads from that file.
        """
        totals = self.choices.data.sources[role].totals
        if not totals:
            return
        values["totals_row"] = "drop"
        comments["totals_row"] = f"Row {totals.number} is the sum of the other rows."
        if totals.is_last and not used.isdisjoint(totals.sums):
            return
        # The study looks for a total only in the columns that it uses, so it might miss this one.
        column, total = next(iter(totals.sums.items()))
        condition = f"fill_missing({as_written(column)}, 0) != {format_number(total)}"
        values["keep"] = f"({values['keep']}) and {condition}" if values.get("keep") else condition
        comments["keep"] = f"{comments.get('keep', '')} The total in row {totals.number} is left out.".strip()

    def _design(self) -> Entry:
        """Return the config's `design` block, with Neyman allocation if there is an auxiliary or a size measure."""
        plan = self.choices.plan
        variable = self._derived.auxiliary or self._derived.size
        values = {
            "strata": self._strata,
            "allocation": "neyman" if variable else "proportional",
            "variable": variable,
            "size": plan.sample_size,
            "minimum": MIN_PER_STRATUM,
        }
        return Entry("design", block(values, {"size": f"The sample: {plan.reason}. Put your survey's own size here."}))

    def _models(self) -> Entry:
        """Return the config's `models` block, with one formula on the original scale and one in logarithms."""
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
        """Yield the estimators that the study compares, ending with the recommended one if it is suitable."""
        choices = self.choices
        greg = {"name": "winsorised GREG", "method": "greg", "model": "linear", "outliers": "winsorise"}
        shift = int(choices.shift) if float(choices.shift).is_integer() else choices.shift
        ebp = {"name": "log EBP", "method": "ebp", "model": "log", "transform": "log", "shift": shift}
        if self._options.sample and not choices.data.id:
            ebp["census"] = True
        yield Entry(None, {"name": "HT", "method": "ht"}, beside="the design weights alone")
        yield Entry(None, greg, beside="as in many offices")
        yield Entry(None, {"name": "EBLUP", "method": "eblup", "model": "linear"})
        yield Entry(None, ebp, (f"The shift is {choices.shift_reason}.",))
        yield Entry(None, {"name": "weighted M-quantile", "method": "mquantile", "model": "linear", "weighted": True})
        if choices.suits_ratio:
            yield self._recommended()

    def _recommended(self) -> Entry:
        """Return the entry for the recommended estimator, `robust_ratio`."""
        derived = self._derived
        values: dict[str, Any] = {"name": "robust ratio", "method": "robust_ratio", "auxiliary": derived.auxiliary}
        if derived.size:
            values["size"] = derived.size
        comment = "The recommended estimator."
        if self._options.sample:
            values["mse"] = {"method": "neighbour_bootstrap", "match": derived.match, "replicates": 2}
            comment += " Its bootstrap gives the intervals of `estimate`."
        return Entry(None, values, (comment,))

    def _path(self, role: str) -> str:
        """Return the path of the population's or the sample's file, relative to the study's folder if it is near."""
        file = self.choices.data.sources[role].path
        try:
            relative = Path(os.path.relpath(file, self._folder))
        except ValueError:  # it is on another drive
            return file.as_posix()
        if relative.parts.count("..") > _MAX_PARENT_FOLDERS:
            return file.as_posix()
        return f"./{relative.as_posix()}" if relative.parts[0].startswith("~") else relative.as_posix()
