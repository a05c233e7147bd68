"""The chart and the table that show how one measure is distributed over the domains."""

from functools import partial

from simstudy.report.figures import performance as figures
from simstudy.report.parts import Chart, Table
from simstudy.report.sections.study_view import IndicatorView, StudyView
from simstudy.report.wording.names import MEASURE_LABELS


def strip_chart(indicator: IndicatorView, measure: str) -> Chart:
    draw = partial(figures.strip_plot, {"": indicator.wide(measure)}, MEASURE_LABELS[measure])
    return Chart(
        f"{measure}{indicator.suffix}", f"{MEASURE_LABELS[measure]} in each domain.{indicator.chart_ending}", draw
    )


def summary_tables(view: StudyView, measure: str) -> list[Table]:
    caption = f"{MEASURE_LABELS[measure]}: its distribution over the domains."
    return view.tables(f"summary_{measure}", caption, lambda performance: performance.summary(measure), is_folded=True)
