"""The section that splits each estimator's error into bias and variance."""

from functools import partial

from simstudy.report.figures import performance as figures
from simstudy.report.measures.performance import Performance
from simstudy.report.parts import Chart, Part, Table
from simstudy.report.sections.distributions import strip_chart, summary_tables
from simstudy.report.sections.study_view import IndicatorView, StudyView

_GRAND_TOTAL_CAPTION = (
    "The relative bias, relative standard error, RRMSE and efficiency (%) of each estimator's sum over all domains. A "
    "row uses the replicates in which the estimator has every domain's estimate. It is blank if more than a tenth of "
    "the replicates in which the estimator did not fail are incomplete."
)
_ABSOLUTE_COLUMNS = tuple(name + ending for name in ("bias", "abs_bias", "mse", "rmse") for ending in ("", "_mcse"))


def bias_and_variance(view: StudyView) -> list[Part]:
    return [
        *(chart for item in view.indicators for chart in (_scatter(item), strip_chart(item, "relative_bias"))),
        *summary_tables(view, "relative_bias"),
        *summary_tables(view, "relative_se"),
        *absolute_tables(view),
        *_grand_total(view),
    ]


def absolute_tables(view: StudyView) -> list[Table]:
    return view.tables(
        "summary_absolute",
        "Each estimator's bias, absolute bias, MSE and RMSE in the response's own units, averaged over the domains.",
        Performance.absolute_summary,
        is_folded=not view.study.about.redraw,
        significant=_ABSOLUTE_COLUMNS,
    )


def _scatter(indicator: IndicatorView) -> Chart:
    bias, spread = (indicator.wide(name).abs().mean(axis=1).to_numpy() for name in ("relative_bias", "relative_se"))
    caption = (
        "Each estimator's absolute relative bias against its relative standard error, both averaged over the domains. "
        f"The numbers are ranks. Above the dashed line, bias is the larger part of the error.{indicator.chart_ending}"
    )
    draw = partial(figures.bias_against_standard_error, indicator.drawn, bias, spread)
    return Chart(f"bias_variance{indicator.suffix}", caption, draw)


def _grand_total(view: StudyView) -> list[Table]:
    """Return the table of `report.overall`. With `breakdowns`, the grand total is the breakdown `all` instead."""
    if view.has_parts or not view.study.about.report.overall:
        return []
    return [
        Table("overall", _GRAND_TOTAL_CAPTION, performance.overall().drop(columns="truth"))
        for performance in view.performances
        if performance.indicator == "total"
    ]
