"""The section that summarises the estimators' performance for each group of domains, as `report.by` asks."""

from collections.abc import Mapping
from functools import partial

import pandas as pd

from simstudy.report.measures.groups import summary_by_group
from simstudy.report.parts import Part, Table, file_stem
from simstudy.report.sections.scenario_view import ScenarioSummary, ScenarioView
from simstudy.report.sections.study_view import StudyView

_MAX_OPEN_ROWS = 40
_SIZE_GROUPS = {"small", "large", "all equal", "unknown"}
_SIZES_IN_WORDS = {"population_size": "population size", "sample_size": "expected sample size"}


def group_summaries(view: StudyView) -> dict[str, pd.DataFrame]:
    """Return the summary for each name in `report.by`, with the rows of all indicators, variables and breakdowns."""
    return {by: view.stacked(partial(summary_by_group, by=by)) for by in view.study.about.report.by or ()}


def by_group(view: StudyView) -> list[Part]:
    return _tables(group_summaries(view), f"the {view.study.about.report.level:g}% intervals")


def groups_across_scenarios(view: ScenarioView) -> list[Part]:
    def rows_of(scenario: ScenarioSummary, by: str) -> pd.DataFrame:
        return scenario.group_summaries.get(by, pd.DataFrame())

    names = dict.fromkeys(by for scenario in view.scenarios for by in scenario.group_summaries)
    summaries = {by: view.stacked(partial(rows_of, by=by)) for by in names}
    return _tables(summaries, "the intervals at each scenario's own level")


def _tables(summaries: Mapping[str, pd.DataFrame], intervals: str) -> list[Part]:
    """Make a table of each summary that has rows. `intervals` says in words which intervals the coverage is of."""
    tables: list[Part] = []
    taken = {"", "sampling"}  # summary_by_sampling is another table of the report
    for number, (by, rows) in enumerate(summaries.items(), 1):
        stem = file_stem(by)
        while stem in taken:
            stem = f"{stem}_{number}".lstrip("_")
        taken.add(stem)
        if len(rows):
            tables.append(
                Table(
                    f"summary_by_{stem}",
                    _caption(by, rows, intervals),
                    rows,
                    is_folded=len(rows) > _MAX_OPEN_ROWS,
                    significant=("mean_mse", "mean_mse_mcse"),
                )
            )
    return tables


def _caption(by: str, rows: pd.DataFrame, intervals: str) -> str:
    is_split = by in _SIZES_IN_WORDS and set(rows["group"]) <= _SIZE_GROUPS
    grouping = f"split at the median of their {_SIZES_IN_WORDS[by]}" if is_split else f"grouped by `{by}`"
    coverage = f" Coverage (%) is that of {intervals}." if rows["coverage"].notna().any() else ""
    return (
        f"Each estimator's RRMSE (%), absolute relative bias (%) and MSE, averaged over the domains of each group. The "
        f"domains are {grouping}.{coverage} A domain without any estimate is left out of that estimator's means, and "
        "one whose true value is 0 has no RRMSE. Replicates is the number with an estimate, in the domain that has "
        "the fewest."
    )
