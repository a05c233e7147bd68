"""The chart and the table that show how one measure is distributed over the domains."""

from functools import partial

import numpy as np
import pandas as pd

from simstudy.report.figures import performance as figures
from simstudy.report.measures.performance import Performance
from simstudy.report.parts import Chart, Table
from simstudy.report.sections.study_view import IndicatorView, StudyView
from simstudy.report.wording.names import MEASURE_LABELS

INTERVALS_CAPTION = "Bars are 95% Monte Carlo intervals. With more than 40 domains, only the mean has one."
_MEASURES = {
    "rrmse": "RRMSE (%)",
    "relative_bias": "relative bias (%)",
    "relative_se": "relative standard error (%)",
    "efficiency": "MSE in per cent of the baseline's",
}


def strip_chart(indicator: IndicatorView, measure: str) -> Chart:
    errors = standard_errors(indicator.performance, measure, indicator.drawn)
    draw = partial(figures.strip_plot, {"": indicator.wide(measure)}, MEASURE_LABELS[measure], errors={"": errors})
    caption = (
        f"Each estimator's {_MEASURES[measure]} in each domain, and its mean over the domains. {INTERVALS_CAPTION}"
    )
    return Chart(f"{measure}{indicator.suffix}", caption + indicator.chart_ending, draw)


def standard_errors(performance: Performance, measure: str, names: list[str]) -> pd.DataFrame:
    """Return a measure's Monte Carlo errors, with a row for each estimator, for the domains and then for their mean."""
    of_means = [float(performance.mean(name, measure).mcse) for name in names]
    return pd.DataFrame(np.column_stack([performance.wide(f"{measure}_mcse").loc[names], of_means]), names)


def summary_tables(view: StudyView, measure: str) -> list[Table]:
    caption = (
        f"The distribution over the domains of each estimator's {_MEASURES[measure]}. Replicates is the number with an "
        "estimate, in the domain that has the fewest."
    )
    return view.tables(f"summary_{measure}", caption, lambda performance: performance.summary(measure), is_folded=True)
