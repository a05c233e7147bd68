"""The section on how well the MSE estimators and their intervals describe the true errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from simstudy.base.arrays import ratio
from simstudy.errors import listing
from simstudy.report.figures import distributions
from simstudy.report.figures.performance import strip_plot
from simstudy.report.figures.zip_plot import Zip, zip_plot
from simstudy.report.measures.mse_quality import MseQuality
from simstudy.report.measures.performance import Performance
from simstudy.report.parts import Chart, Finding, Part, Table
from simstudy.report.sections.distributions import INTERVALS_CAPTION
from simstudy.report.sections.study_view import IndicatorView, StudyView

_MAX_PANELS = 12
_MAX_ZIP_INTERVALS = 400
_MAX_BOXES = 200
RELATIVE = {
    "mse": ("Estimated / empirical MSE", 1.0),
    "variance": ("Estimated / empirical variance", 1.0),
    "bias": ("Estimated bias (% of truth)", 0.0),
}


@dataclass(frozen=True)
class IntervalsMissing(Finding):
    shares: dict[str, float]
    """The share of each estimator's estimates that have an interval, of those that should have one."""

    def sentence(self) -> str:
        shares = listing(f"{name} for {min(share, 0.99):.0%}" for name, share in self.shares.items())
        return (
            f"Some estimators give an MSE or an interval for only part of their estimates: {shares}. Their measures "
            "rest on that part, and are not comparable with those of the others."
        )


def _missing_intervals(qualities: Sequence[MseQuality]) -> list[Finding]:
    shares: dict[str, float] = {}
    for quality in qualities:
        for name in quality.estimates:
            if (share := quality.share_with_interval(name)) < 1:
                shares[name] = min(share, shares.get(name, 1))
    return [IntervalsMissing(shares)] if shares else []


def mse_estimation(view: StudyView) -> list[Part]:
    qualities = {performance.subject: MseQuality(performance) for performance in view.performances}
    if not any(quality.estimates for quality in qualities.values()):
        return []
    caption = (
        f"The quality of each MSE estimator and of its {view.study.about.report.level:g}% intervals, averaged over the "
        "domains. The RMSE ratio is the root of the mean estimated MSE over the empirical RMSE, and the SE ratio is "
        "the same for a bootstrap's variance alone; both should be 1. Coverage is in per cent. The relative width and "
        "the interval score (lower is better) are in per cent of the true value. Negative counts the MSE estimates "
        "below 0. Width is the mean length of the interval, from its lower to its upper limit, in the same units as "
        "the estimates. Only the domains and replicates that have an MSE or an interval count."
    )

    def rows_of(performance: Performance) -> pd.DataFrame:
        quality = qualities[performance.subject]
        return quality.by_domain if quality.estimates else pd.DataFrame()

    summaries = view.tables("summary_mse", caption, lambda performance: qualities[performance.subject].summary())
    details = Table(
        "mse_quality", "The quality of the MSE estimators in each domain.", view.stacked(rows_of), is_detail=True
    )
    return [
        *_missing_intervals(list(qualities.values())),
        *map(_with_width_last, summaries),
        *(chart for item in view.indicators for chart in _charts(item, qualities[item.performance.subject])),
        _with_width_last(details),
    ]


def _with_width_last(table: Table) -> Table:
    """Put `width` after the columns that earlier releases wrote, and show it with significant digits."""
    return replace(table, data=table.data[[*table.data.columns.drop("width"), "width"]], significant=("width",))


def _interval_charts(indicator: IndicatorView, quality: MseQuality) -> list[Chart]:
    """Draw the coverage in each domain, and the zip plot, for the estimators that have intervals."""
    level = 100 * quality.level
    coverages = {name: quality.measures(name)["coverage"] for name in quality.estimates}
    names = [name for name, coverage in coverages.items() if not np.isnan(coverage.value).all()][:_MAX_PANELS]
    if not names:
        return []
    table = pd.DataFrame([coverages[name].value for name in names], names, quality.performance.study.domains["domain"])
    errors = pd.DataFrame([[*coverages[name].mcse, float(coverages[name].mean().mcse)] for name in names], names)
    zips = {
        name: Zip(_zip_intervals(quality, name), float(mean.value), float(mean.mcse))
        for name in names
        for mean in [coverages[name].mean()]
    }
    return [
        Chart(
            f"coverage{indicator.suffix}",
            f"The coverage of each estimator's {level:g}% intervals in each domain, and its mean over the domains. "
            f"{INTERVALS_CAPTION}{indicator.of}",
            partial(strip_plot, {"": table}, "Coverage (%)", errors={"": errors}, reference=level),
        ),
        Chart(
            f"zip{indicator.suffix}",
            f"Zip plot of each estimator's {level:g}% intervals from all domains and replicates, ranked by the "
            f"distance of their centre from the true value relative to their width. At most {_MAX_ZIP_INTERVALS} "
            "evenly spaced ranks are drawn. The solid line is the nominal coverage, and the dashed lines are a 95% "
            f"Monte Carlo interval for the coverage in the title.{indicator.of}",
            partial(zip_plot, zips, level),
        ),
    ]


def _zip_intervals(quality: MseQuality, name: str) -> pd.DataFrame:
    """Rank an estimator's intervals, and return an evenly spaced selection of them in units of each domain's RMSE."""
    lower, upper = ratio(quality.interval(name), np.sqrt(quality.empirical(name).value), np.nan)
    replicates, domains = np.nonzero(np.isfinite(lower + upper))
    lower, upper = lower[replicates, domains], upper[replicates, domains]
    order = np.argsort(ratio(np.abs(lower + upper), upper - lower, np.inf), kind="stable")
    count = min(len(order), _MAX_ZIP_INTERVALS)
    shares = (np.arange(count) + 0.5) / count
    chosen = order[(shares * len(order)).astype(int)]
    labels = quality.performance.study.domains["domain"].to_numpy()
    return pd.DataFrame(
        {
            "centile": 100 * shares,
            "lower": lower[chosen],
            "upper": upper[chosen],
            "label": [f"{labels[domains[place]]}, replicate {replicates[place] + 1}" for place in chosen],
        }
    )


def _charts(indicator: IndicatorView, quality: MseQuality) -> list[Chart]:
    names = [name for name, mse in quality.estimates.items() if not np.isnan(mse).all()][:_MAX_PANELS]
    if not names:
        return _interval_charts(indicator, quality)
    suffix, of = indicator.suffix, indicator.of
    by_domain = {name: quality.by_domain[quality.by_domain["estimator"] == name] for name in names}
    charts = [
        *_interval_charts(indicator, quality),
        Chart(
            f"mse_against_empirical{suffix}",
            "The mean of each estimator's MSE estimates against its empirical MSE, with a dot for each domain. An "
            f"unbiased MSE estimator lies on the line.{of}",
            partial(distributions.estimated_against_empirical, by_domain),
        ),
        mse_boxes(
            f"mse_boxes{suffix}",
            f"Each domain's MSE estimates over the replicates, relative to its empirical MSE.{of}",
            quality,
            names,
            "mse",
        ),
    ]
    if resampled := [name for name in names if quality.bootstrap(name, "bias")]:
        for column in ("variance", "bias"):
            caption = f"The bootstrap's estimates of the {column} in each domain, by its number of draws.{of}"
            charts.append(mse_boxes(f"bootstrap_{column}{suffix}", caption, quality, resampled, column, by_draws=True))
    return charts


def mse_boxes(
    name: str, caption: str, quality: MseQuality, estimators: Sequence[str], column: str, by_draws: bool = False
) -> Chart:
    tables = {}
    for estimator in estimators:
        stages = quality.relative(estimator, column)
        kept = sorted(stages) if by_draws else [max(stages)]
        if len(kept) * stages[kept[0]].shape[1] > _MAX_BOXES:
            kept = sorted({kept[0], kept[-1]})
        tables[estimator] = {f"{draws} draws": stages[draws].dropna(how="all") for draws in kept}
    return Chart(
        name, f"{caption} {distributions.BOX_PLOT_CAPTION}", partial(distributions.box_plots, tables, *RELATIVE[column])
    )
