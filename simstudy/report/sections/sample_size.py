"""The section on the sample size that each estimator needs, in a study with scenarios over `design.size`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import listing
from simstudy.report.findings.overall import overall_advice
from simstudy.report.findings.recommendation import OnlyCandidate, Recommendation, described_estimator, limits_of_parts
from simstudy.report.findings.sample_size import ErrorHardlyFalls, NoMoreUnits, SizeNeeded, size_in_words
from simstudy.report.measures.overall import Overall
from simstudy.report.measures.part_summary import PartSummary
from simstudy.report.measures.sample_size import RequiredSize, SizeCurve
from simstudy.report.parts import Finding, Table
from simstudy.report.sections.scenario_view import ScenarioSummary, ScenarioView
from simstudy.report.wording.names import SAMPLE_SIZE_KEY, setting_in_words

_MAX_NAMED_DOMAINS = 8


@dataclass(frozen=True)
class Requirement:
    """The sample sizes that one estimator needs for one target, indicator and setting of the other swept keys."""

    estimator: str
    target: float
    setting: dict[str, Any]
    by_size: dict[float, PartSummary]
    curve: SizeCurve | None
    """None if the estimator gives too few estimates at every size."""
    has_given_target: bool

    @property
    def part(self) -> PartSummary:
        return self.by_size[max(self.by_size)]

    @property
    def case(self) -> tuple[Any, ...]:
        """Equal for the requirements that one sample must meet together. Default targets differ between indicators."""
        return (*self.setting.values(), self.target if self.has_given_target else None)

    @cached_property
    def for_mean(self) -> RequiredSize:
        # The default target is itself a simulated RRMSE, with the same small bias as the curve.
        return self.curve.for_mean(self.target, self.has_given_target) if self.curve else self._unknown

    @cached_property
    def for_every_domain(self) -> RequiredSize:
        return self.curve.for_every_domain(self.target) if self.curve else self._unknown

    @property
    def _unknown(self) -> RequiredSize:
        return RequiredSize(np.nan, "too few estimates", largest_simulated=max(self.by_size))

    def stuck_domains(self) -> tuple[list[str], list[str]]:
        """List the domains above the target that get no more units, and those whose error hardly falls, worst first."""
        if (curve := self.curve) is None or len(curve.sizes) < 2:
            return [], []
        rrmse, labels = np.sqrt(curve.mse[-1].value), self.part.domains["domain"].to_numpy()
        order = np.argsort(-rrmse, kind="stable")
        is_above = curve.is_above(self.target)
        same, slow = (
            [f"{labels[place]} ({rrmse[place]:.0f}%)" for place in order[(is_above & mask)[order]]]
            for mask in (curve.has_same_sample, curve.falls_slowly)
        )
        return same, slow


Case = dict[str, list[Requirement]]
"""For one setting and target, each estimator's requirements for the study's indicators, with the hardest first.

The estimators are in the order of the size that they need.
"""


@dataclass(frozen=True)
class SampleSizes:
    """The required sizes of a study, as tables and as an answer."""

    view: ScenarioView

    @cached_property
    def requirements(self) -> list[Requirement]:
        groups: dict[tuple[Any, ...], dict[float, PartSummary]] = {}
        scenario_of: dict[tuple[Any, ...], ScenarioSummary] = {}
        for scenario in self.view.scenarios:
            values = scenario.values
            setting = tuple((key, value) for key, value in values.items() if key != SAMPLE_SIZE_KEY)
            scenario_of[setting] = scenario
            for part in scenario.parts:
                groups.setdefault((setting, part.subject), {})[float(values[SAMPLE_SIZE_KEY])] = part
        requirements = []
        for (setting, _), by_size in groups.items():
            scenario = scenario_of[setting]
            targets = scenario.about.report.target_rrmse
            curves = {name: SizeCurve.of(name, by_size) for name in self.view.estimators if name in scenario.estimators}
            for target in targets or self._default_target(by_size, scenario.about.baseline):
                requirements += [
                    Requirement(name, float(target), dict(setting), by_size, curve, bool(targets))
                    for name, curve in curves.items()
                ]
        return requirements

    @staticmethod
    def _default_target(by_size: dict[float, PartSummary], baseline: str) -> list[float]:
        """Return the baseline's mean RRMSE at the largest size, or nothing if it has none or is exact."""
        mse = by_size[max(by_size)].relative_mse.get(baseline)
        target = float(mse.root().mean().value) if mse else np.nan
        return [target] if target > 0 else []

    def tables(self) -> list[Table]:
        if not self.requirements:
            return []
        target = "the target RRMSE (%)"
        if not any(item.has_given_target for item in self.requirements):
            baselines = {scenario.about.baseline for scenario in self.view.scenarios}
            baseline = baselines.pop() if len(baselines) == 1 else "the scenario's baseline"
            target += f", which is what {baseline} reaches at the largest simulated size"
        ending = (
            "Lower and upper are a 95% Monte Carlo interval. An end is blank if it is below the smallest simulated "
            "size, or beyond three times the largest."
        )
        for_mean = pd.DataFrame(self._row(item, item.for_mean, {}) for item in self.requirements)
        for_all = pd.DataFrame(
            self._row(item, item.for_every_domain, _domains_above(item)) for item in self.requirements
        )
        keys = list(for_mean.columns[: for_mean.columns.get_loc("estimator")])
        order = for_mean.sort_values(
            [*keys[:-1], *self.requirements[0].part.labels, keys[-1], "sample_size"], kind="stable"
        ).index
        whole_numbers = dict.fromkeys(["sample_size", "lower", "upper"], "Int64")
        for_mean, for_all = (
            table.loc[order].astype(whole_numbers).reset_index(drop=True) for table in (for_mean, for_all)
        )
        return [
            Table(
                "required_sample_size",
                f"The sample size at which each estimator's mean RRMSE over the domains reaches {target}. {ending}",
                for_mean,
            ),
            Table(
                "required_size_for_every_domain",
                f"The sample size at which each estimator's RRMSE in every domain reaches {target}. {ending} The "
                "domains above the target are counted at the largest size. Those listed as not falling get no more "
                "units from the allocation, or have an error that hardly falls with their sample.",
                for_all,
            ),
        ]

    @staticmethod
    def _row(item: Requirement, required: RequiredSize, more: dict[str, Any]) -> dict[str, Any]:
        size, lower, upper = np.round([required.size, required.lower, required.upper])
        keys = {
            "indicator": item.part.indicator,
            **item.setting,
            "target_rrmse": item.target,
            "estimator": item.estimator,
        }
        return keys | {
            "sample_size": size,
            "how": required.how,
            **more,
            **item.part.labels,
            "lower": lower,
            "upper": upper,
        }

    def answer(self) -> tuple[list[Finding], Table | None]:
        """Say which estimator to use at which size, for the first target and the first setting of the other keys.

        An estimator's size is the largest that any of the study's indicators needs. The estimators are compared at
        the simulated size that is nearest to the smallest of those.
        """
        if not (cases := list(self._cases())):
            return [], None
        findings, advised = self._advice(cases[0])
        if advised is None:
            return findings, None
        if len(cases) == 1:
            rows = [{"estimator": name, **_sizes_in_words(items)} for name, items in cases[0].items() if items[0].curve]
        else:
            chosen = [case[name] for case in cases if (name := self._advice(case)[1])]
            rows = [
                {**items[0].setting, "target_rrmse": items[0].target, "leader": items[0].estimator}
                | _sizes_in_words(items)
                for items in chosen
            ]
        caption = "The sample size that is needed for the target, with its 95% Monte Carlo interval."
        return findings, Table("", caption, pd.DataFrame(rows))

    def _cases(self) -> Iterator[Case]:
        groups: dict[tuple[Any, ...], Case] = {}
        for item in sorted(self.requirements, key=lambda item: -_size_or_infinity(item.for_mean)):
            if not item.part.has_truth_near_zero:
                groups.setdefault(item.case, {}).setdefault(item.estimator, []).append(item)
        for key in dict.fromkeys(item.case for item in self.requirements if item.case in groups):
            yield dict(sorted(groups[key].items(), key=lambda pair: _size_or_infinity(pair[1][0].for_mean)))

    def _advice(self, case: Case) -> tuple[list[Finding], str | None]:
        """Return the findings for one setting and target, and the estimator that they describe."""
        cheapest = next((items for name, items in case.items() if name not in self.view.oracles), None)
        if cheapest is None:
            return [], None
        simulated = list(cheapest[0].by_size)
        needed = min(_size_or_infinity(cheapest[0].for_mean), max(simulated))
        nearest = min(simulated, key=lambda size: abs(np.log(size / needed)))
        # An estimator that lacks estimates at some sizes may lead at this one, and yet need a larger sample.
        passed_over = {
            name
            for name, items in case.items()
            if not all(item.curve and len(item.curve.sizes) == len(simulated) for item in items)
            and not items[0].for_mean.size <= cheapest[0].for_mean.size
            and items is not cheapest
        }
        overall = Overall([item.by_size[nearest].without(passed_over) for item in cheapest])
        name = described_estimator(overall.contest, overall.common) if overall.contest else None
        size = case[name][0].for_mean.size if name else np.nan
        scope = f"{self.view.scope}, " + (
            f"at the size of {nearest:,.0f}" if np.isnan(size) else f"with a sample of about {size:,.0f}"
        )
        if cheapest[0].setting:
            scope += f", where {' and '.join(setting_in_words(*pair) for pair in cheapest[0].setting.items())}"
        findings = overall_advice(overall, scope, "parts of the table") if len(case) > 1 or not name else []
        if name and passed_over and isinstance(findings[0], OnlyCandidate):
            findings[0] = Recommendation(name, scope)
        if name:
            items = case[name]
            target = items[0].target if items[0].has_given_target else None
            each = " in each indicator" if len(items) > 1 else ""
            findings.insert(1, SizeNeeded(name, target, items[0].for_mean, _for_every_domain(items), each))
            findings += stuck_findings(items)
        return findings + limits_of_parts(self.view.parts), name


def _size_or_infinity(required: RequiredSize) -> float:
    return np.inf if np.isnan(required.size) else required.size


def _for_every_domain(items: Sequence[Requirement]) -> RequiredSize:
    return max((item.for_every_domain for item in items), key=_size_or_infinity)


def _sizes_in_words(items: Sequence[Requirement]) -> dict[str, str]:
    return {
        "for_the_mean": size_in_words(items[0].for_mean),
        "for_every_domain": size_in_words(_for_every_domain(items)),
    }


def _domains_above(item: Requirement) -> dict[str, Any]:
    above = ~(item.curve.mse[-1].value <= item.target**2) if item.curve else np.ones(len(item.part.domains))
    same, slow = item.stuck_domains()
    return {"domains_above": int(above.sum()), "not_falling": listing([*same, *slow], _MAX_NAMED_DOMAINS)}


def stuck_findings(items: Sequence[Requirement]) -> list[Finding]:
    """Name the domains that a larger sample did not help, for the first indicator that has any of each kind."""
    findings: dict[type, Finding] = {}
    for item in items:
        for kind, domains in zip((NoMoreUnits, ErrorHardlyFalls), item.stuck_domains(), strict=True):
            if domains and item.curve:
                findings.setdefault(kind, kind(item.estimator, domains, (item.curve.sizes[0], item.curve.sizes[-1])))
    return list(findings.values())
