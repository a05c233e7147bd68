"""The section on how well the MSE estimators and their intervals describe the true errors."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from simstudy.report.figures import distributions
from simstudy.report.measures.mse_quality import MseQuality
from simstudy.report.measures.performance import Performance
from simstudy.report.parts import Chart, Part, Table
from simstudy.report.sections.study_view import IndicatorView, StudyView

_MOST_PANELS = 12
_MOST_BOXES = 200
RELATIVE = {
    "mse": ("Estimated / empirical MSE", 1.0),
    "variance": ("Estimated / empirical variance", 1.0),
    "bias": ("Estimated bias (% of truth)", 0.0),
}


def mse_estimation(view: StudyView) -> list[Part]:
    qualities = {performance.subject: MseQuality(performance) for performance in view.performances}
    if not any(quality.estimates for quality in qualities.values()):
        return []
    caption = (
        "MSE estimators, averaged over the domains: root mean estimated MSE over empirical RMSE, coverage (%), "
        f"width and score (% of the truth; lower is better) of {view.study.about.report.level:g}% intervals, "
        "the same ratio for a bootstrap's variance alone, and the number of negative estimates."
    )

    def rows_of(performance: Performance) -> pd.DataFrame:
        quality = qualities[performance.subject]
        return quality.by_domain if quality.estimates else pd.DataFrame()

    return [
        *view.tables("summary_mse", caption, lambda performance: qualities[performance.subject].summary()),
        *(chart for item in view.indicators for chart in _charts(item, qualities[item.performance.subject])),
        Table(
            "mse_quality", "The quality of the MSE estimators in each domain.", view.stacked(rows_of), is_detail=True
        ),
    ]


def _charts(indicator: IndicatorView, quality: MseQuality) -> list[Chart]:
    names = [name for name, mse in quality.estimates.items() if not np.isnan(mse).all()][:_MOST_PANELS]
    if not names:
        return []
    suffix, of = indicator.suffix, indicator.of
    by_domain = {name: quality.by_domain[quality.by_domain["estimator"] == name] for name in names}
    charts = [
        Chart(
            f"mse_against_empirical{suffix}",
            f"Mean estimated against empirical MSE, a dot for each domain.{of}",
            partial(distributions.estimated_against_empirical, by_domain),
        ),
        mse_boxes(f"mse_boxes{suffix}", f"MSE estimates in each domain.{of}", quality, names, "mse"),
    ]
    if resampled := [name for name in names if quality.bootstrap(name, "bias")]:
        for column in ("variance", "bias"):
            caption = f"The bootstrap's {column} alone, by number of draws.{of}"
            charts.append(mse_boxes(f"bootstrap_{column}{suffix}", caption, quality, resampled, column, by_draws=True))
    return charts


def mse_boxes(
    name: str, caption: str, quality: MseQuality, estimators: Sequence[str], column: str, by_draws: bool = False
) -> Chart:
    tables = {}
    for estimator in estimators:
        stages = quality.relative(estimator, column)
        kept = sorted(stages) if by_draws else [max(stages)]
        if len(kept) * stages[kept[0]].shape[1] > _MOST_BOXES:
            kept = sorted({kept[0], kept[-1]})
        tables[estimator] = {f"{draws} draws": stages[draws].dropna(how="all") for draws in kept}
    return Chart(
        name, f"{caption} {distributions.BOX_PLOT_CAPTION}", partial(distributions.box_plots, tables, *RELATIVE[column])
    )
