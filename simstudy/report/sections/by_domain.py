"""The section that shows in which domains each estimator does well or badly."""

from functools import partial

import pandas as pd

from simstudy.report.figures import performance as figures
from simstudy.report.measures.performance import Performance
from simstudy.report.parts import Chart, Part, Table
from simstudy.report.sections.distributions import summary_tables
from simstudy.report.sections.study_view import IndicatorView, StudyView
from simstudy.report.wording.names import MEASURE_LABELS

_WORST_CAPTION = (
    "The domain in which each estimator has its largest RRMSE, with the relative bias and the RRMSE there (%). The "
    "largest of many simulated values tends to be too high."
)
_ORDERINGS = {"sample_size": "sample size", "standard_error": "direct standard error"}
"""The charts order the domains by the first of these columns that is known for all of them."""


def by_domain(view: StudyView) -> list[Part]:
    everything = pd.concat([performance.by_domain for performance in view.performances])
    return [
        *view.tables("worst_domains", _WORST_CAPTION, Performance.worst_domains),
        *(chart for indicator in view.indicators for chart in _charts(indicator)),
        *summary_tables(view, "efficiency"),
        Table("performance", "Every measure by domain, with its Monte Carlo error.", everything, is_detail=True),
    ]


def _charts(indicator: IndicatorView) -> list[Chart]:
    study, ending = indicator.performance.study, indicator.chart_ending
    baseline = study.about.baseline
    column = next((name for name in _ORDERINGS if name in study.domains and study.domains[name].notna().all()), None)
    rrmse, order = indicator.wide("rrmse"), "Domains"
    if column:
        rrmse = rrmse.iloc[:, study.domains[column].argsort(kind="stable").to_numpy()]
        order = f"Domains, from the smallest {_ORDERINGS[column]} to the largest"
    heat_map = partial(figures.heat_map, rrmse, MEASURE_LABELS["rrmse"], order)
    caption = f"Each estimator's RRMSE (%) in each domain. A white cell has no value.{ending}"
    charts = [Chart(f"heat_map{indicator.suffix}", caption, heat_map)]
    if column and len(efficiency := indicator.wide("efficiency").drop(index=baseline, errors="ignore")):
        caption = (
            f"Each estimator's MSE in per cent of that of {baseline}, against the domain's {_ORDERINGS[column]}. Below "
            f"the line, an estimator is better than {baseline}.{ending}"
        )
        label = _ORDERINGS[column].capitalize()
        draw = partial(figures.efficiency_by_size, efficiency, study.domains[column].to_numpy(), baseline, label)
        charts.append(Chart(f"efficiency{indicator.suffix}", caption, draw))
    return charts
