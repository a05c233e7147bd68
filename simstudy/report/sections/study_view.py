"""A study as the sections of its report see it, whether it has one variable or several variables and breakdowns."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from simstudy.config.schema import DOMAIN
from simstudy.report.findings.advice import caveats
from simstudy.report.findings.overall import OneEstimatorAddsUp, overall_advice
from simstudy.report.findings.recommendation import limits_of_parts
from simstudy.report.measures.overall import Overall
from simstudy.report.measures.part_summary import summarise_part
from simstudy.report.measures.performance import Performance
from simstudy.report.parts import MAX_DRAWN, Finding, Table, file_stem
from simstudy.report.wording.names import indicator_in_words
from simstudy.store.reader import StoredStudy

_MAX_OPEN_ROWS = 24
_MAX_CHARTED = 4
"""With several variables, only this many indicators get their full set of charts, which keeps the page small."""


@dataclass(frozen=True)
class IndicatorView:
    """One indicator's performance, with what tells its files and captions from those of the other indicators."""

    performance: Performance
    suffix: str
    """Ends the names of its files."""
    of: str
    """A sentence for its captions, which names the indicator."""

    @property
    def drawn(self) -> list[str]:
        """The estimators that its charts show, from the best down."""
        return self.performance.ranking["estimator"].tolist()[:MAX_DRAWN]

    @property
    def chart_ending(self) -> str:
        """The end of a chart's caption, which also says whether estimators were left out."""
        return self.of + (f" The best {MAX_DRAWN} are shown." if len(self.performance.errors) > MAX_DRAWN else "")

    def wide(self, measure: str) -> pd.DataFrame:
        """Return a measure with a row for each drawn estimator and a column for each domain."""
        return self.performance.wide(measure).loc[self.drawn]


@dataclass(frozen=True)
class StudyView:
    study: StoredStudy
    performances: Sequence[Performance]
    """One for each indicator; with several variables or breakdowns, one for each combination."""

    @property
    def has_parts(self) -> bool:
        """Whether the study has `variables`, `ratios` or `breakdowns`."""
        return self.study.about.rows is not None

    @cached_property
    def indicators(self) -> list[IndicatorView]:
        """The indicators that get charts and findings of their own. Breakdowns other than the domains get none."""
        if self.has_parts:
            by_domain = [item for item in self.performances if item.study.labels["breakdown"] == DOMAIN]
            return [
                IndicatorView(
                    item,
                    f"_{number}_{file_stem(item.study.labels['variable'])}",
                    f" Indicator: {indicator_in_words(item.subject)}.",
                )
                for number, item in enumerate(by_domain[:_MAX_CHARTED], 1)
            ]
        if len(self.performances) == 1:
            return [
                IndicatorView(
                    self.performances[0], "", f" Indicator: {indicator_in_words(self.performances[0].indicator)}."
                )
            ]
        return [
            IndicatorView(
                item,
                f"_{item.indicator}" if re.fullmatch(r"[a-z0-9_]+", item.indicator) else f"_indicator_{number}",
                f" Indicator: {indicator_in_words(item.indicator)}.",
            )
            for number, item in enumerate(self.performances, 1)
        ]

    @cached_property
    def overall(self) -> Overall:
        return Overall([summarise_part(performance) for performance in self.performances])

    @cached_property
    def overall_findings(self) -> list[Finding]:
        """The recommendation over all the indicators, variables and breakdowns, with what qualifies it."""
        scope, noun = ("the whole table", "parts") if self.has_parts else ("all the indicators together", "indicators")
        findings = overall_advice(self.overall, scope, noun)
        findings += limits_of_parts(self.overall.parts)
        if self.has_parts:
            findings.append(OneEstimatorAddsUp())
        return findings + caveats(self.study.about, self.overall.parts)

    def tables(
        self,
        name: str,
        caption: str,
        read: Callable[[Performance], pd.DataFrame],
        **options: Any,
    ) -> list[Table]:
        """Make a table for each indicator, or one stacked table if the study has several variables or breakdowns.

        A table without rows is left out. `options` are further fields of `Table`.
        """
        if self.has_parts:
            contents = [(name, caption, self.stacked(read))]
            options["is_folded"] = options.get("is_folded", len(contents[0][2]) > _MAX_OPEN_ROWS)
        else:
            contents = [(name + item.suffix, caption + item.of, read(item.performance)) for item in self.indicators]
        return [Table(stem, text, data, **options) for stem, text, data in contents if len(data)]

    def stacked(self, read: Callable[[Performance], pd.DataFrame]) -> pd.DataFrame:
        """Stack the rows of every performance, with columns that say which indicator, variable and breakdown."""
        parts = [(item, read(item)) for item in self.performances]
        labelled = [rows.assign(indicator=item.indicator, **item.study.labels) for item, rows in parts if len(rows)]
        return pd.concat(labelled, ignore_index=True) if labelled else pd.DataFrame()
