"""The section that shows in which domains each estimator does well or badly."""

from functools import partial

import pandas as pd

from simstudy.report.figures import performance as figures
from simstudy.report.measures.performance import Performance
from simstudy.report.parts import Chart, Part, Table
from simstudy.report.sections.distributions import summary_tables
from simstudy.report.sections.study_view import IndicatorView, StudyView
from simstudy.report.wording.names import MEASURE_LABELS


def by_domain(view: StudyView) -> list[Part]:
    everything = pd.concat([performance.by_domain for performance in view.performances])
    return [
        *view.tables("worst_domains", "Each estimator's worst domain (%).", Performance.worst_domains),
        *(chart for indicator in view.indicators for chart in _charts(indicator)),
        *summary_tables(view, "efficiency"),
        Table("performance", "Every measure by domain, with its Monte Carlo error.", everything, is_detail=True),
    ]


def _charts(indicator: IndicatorView) -> list[Chart]:
    study, ending = indicator.performance.study, indicator.chart_ending
    sizes = study.domains["sample_size"]
    baseline = study.about.baseline
    rrmse = indicator.wide("rrmse").iloc[:, sizes.argsort(kind="stable").to_numpy()]
    heat_map = partial(
        figures.heat_map, rrmse, MEASURE_LABELS["rrmse"], "Domains, from the smallest sample to the largest"
    )
    charts = [Chart(f"heat_map{indicator.suffix}", f"RRMSE of each estimator in each domain.{ending}", heat_map)]
    if len(efficiency := indicator.wide("efficiency").drop(index=baseline, errors="ignore")):
        caption = f"Efficiency against sample size. Below the line, an estimator beats {baseline}.{ending}"
        draw = partial(figures.efficiency_by_size, efficiency, sizes.to_numpy(), baseline)
        charts.append(Chart(f"efficiency{indicator.suffix}", caption, draw))
    return charts
