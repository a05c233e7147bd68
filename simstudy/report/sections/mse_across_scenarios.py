"""The section that compares the MSE estimators and their intervals across scenarios."""

import pandas as pd

from simstudy.report.measures.mse_quality import MseQuality
from simstudy.report.parts import Part, Table
from simstudy.report.sections.scenario_view import ScenarioView
from simstudy.report.sections.study_view import StudyView

_COVERAGE_CAPTION = (
    "The coverage (%) of each estimator's intervals in each scenario, averaged over the domains. The level is the "
    "nominal coverage of that scenario, so coverage minus level is negative if the intervals miss too often. The "
    "relative width is in per cent of the true value."
)
_QUALITY_CAPTION = (
    "The quality of each MSE estimator and of its intervals in each scenario, averaged over the domains. The RMSE "
    "ratio is the root of the mean estimated MSE over the empirical RMSE, and should be 1. The level and the coverage "
    "are in per cent. The relative width and the interval score (lower is better) are in per cent of the true value, "
    "and can be compared only at the same level. Only the domains and replicates with an MSE or an interval count."
)


def mse_summary(view: StudyView) -> pd.DataFrame:
    """Summarise the MSE estimators of one scenario for all its indicators, with the level of its intervals."""
    rows = view.stacked(lambda performance: MseQuality(performance).summary())
    if len(rows):
        rows.insert(list(rows.columns).index("coverage"), "level", view.study.about.report.level)
    return rows


def mse_across_scenarios(view: ScenarioView) -> list[Part]:
    rows = view.stacked(lambda scenario: scenario.mse_summary)
    if rows.empty:
        return []
    rows = rows[[*rows.columns.drop("width"), "width"]]
    coverage = rows.assign(coverage_minus_level=rows["coverage"] - rows["level"]).filter(
        [
            *("scenario", "variable", "breakdown", "indicator", "estimator", "level", "coverage", "coverage_mcse"),
            *("coverage_minus_level", "relative_width", "replicates"),
        ]
    )
    return [
        Table("coverage", _COVERAGE_CAPTION, coverage),
        Table("summary_mse", _QUALITY_CAPTION, rows, is_folded=True, significant=("width", "width_mcse")),
    ]
